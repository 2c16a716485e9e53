//! A cluster's certificate authority, and the certificates that it gives to nodes and to the operator.

use std::time::{Duration, SystemTime};

use rcgen::ExtendedKeyUsagePurpose::{self, ClientAuth, ServerAuth};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose, PKCS_ECDSA_P256_SHA256,
};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use yasna::tags::TAG_UTCTIME;
use yasna::{ASN1Result, BERReader};

use crate::{Credentials, CredentialsError, node_name, operator_name};

#[derive(Debug, thiserror::Error)]
pub enum IssueError {
    #[error("cannot make or read a key or certificate: {0}")]
    Crypto(#[from] rcgen::Error),
    #[error("the certificate is not one of this cluster's authorities, or the key is not its key")]
    NotAnAuthority,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Validity {
    pub not_before: SystemTime,
    pub not_after: SystemTime,
}

impl Validity {
    /// How far behind the issuer's clock a verifier's may be.
    pub const CLOCK_SKEW: Duration = Duration::from_secs(3600);

    /// Until `lifetime` after `now`, and from [`CLOCK_SKEW`](Self::CLOCK_SKEW) before it.
    pub fn starting(now: SystemTime, lifetime: Duration) -> Self {
        Self { not_before: now - Self::CLOCK_SKEW, not_after: now + lifetime }
    }

    /// `None` unless the text holds a certificate.
    pub fn of_certificate(pem: &str) -> Option<Self> {
        let der = CertificateDer::from_pem_slice(pem.as_bytes()).ok()?;
        let signed_part = sequence_element(&der, 0)?;
        // After the version, serial number, signature algorithm and issuer (RFC 5280, section 4.1).
        let period = sequence_element(&signed_part, 4)?;
        let time = |index| yasna::parse_der(&sequence_element(&period, index)?, read_time).ok();
        Some(Self { not_before: time(0)?, not_after: time(1)? })
    }
}

/// A certificate and its private key.
#[derive(Clone, PartialEq, Eq)]
pub struct Identity {
    pub certificate_pem: String,
    pub key_pem: String,
}

impl Identity {
    pub fn credentials(&self, cluster_uid: &str, authorities_pem: &str) -> Result<Credentials, CredentialsError> {
        Credentials::from_pem(cluster_uid, authorities_pem, &self.certificate_pem, &self.key_pem)
    }
}

pub struct Authority {
    cluster_uid: String,
    identity: Identity,
    validity: Validity,
    issuer: Issuer<'static, KeyPair>,
}

impl Authority {
    pub fn generate(cluster_uid: &str, validity: Validity) -> Result<Self, IssueError> {
        let key = new_key()?;
        let certificate = valid_during(authority_params(&key), validity).self_signed(&key)?;
        Self::from_pem(cluster_uid, &certificate.pem(), &key.serialize_pem())
    }

    /// Takes back what [`generate`](Self::generate) made, and nothing else.
    pub fn from_pem(cluster_uid: &str, certificate_pem: &str, key_pem: &str) -> Result<Self, IssueError> {
        let key = KeyPair::from_pem(key_pem).map_err(|_| IssueError::NotAnAuthority)?;
        let authority = Self {
            cluster_uid: cluster_uid.to_owned(),
            identity: Identity { certificate_pem: certificate_pem.to_owned(), key_pem: key_pem.to_owned() },
            validity: Validity::of_certificate(certificate_pem).ok_or(IssueError::NotAnAuthority)?,
            issuer: Issuer::new(authority_params(&key), key),
        };
        // The one sure test of a pair is that what the key signs is trusted under the certificate.
        let trial = authority.issue_node(authority.validity)?.credentials(cluster_uid, certificate_pem);
        let works = trial.is_ok_and(|trial| trial.is_valid_for(&node_name(cluster_uid), authority.validity.not_before));
        if works { Ok(authority) } else { Err(IssueError::NotAnAuthority) }
    }

    pub fn certificate_pem(&self) -> &str {
        &self.identity.certificate_pem
    }

    pub fn key_pem(&self) -> &str {
        &self.identity.key_pem
    }

    pub fn validity(&self) -> Validity {
        self.validity
    }

    pub fn issue_node(&self, validity: Validity) -> Result<Identity, IssueError> {
        self.issue(vec![node_name(&self.cluster_uid)], "Epsilon node", vec![ServerAuth, ClientAuth], validity)
    }

    /// The operator only ever dials, so its certificate cannot serve.
    pub fn issue_operator(&self, validity: Validity) -> Result<Identity, IssueError> {
        self.issue(vec![operator_name(&self.cluster_uid)], "Epsilon operator", vec![ClientAuth], validity)
    }

    /// For the client ports, under an authority other than that of the internal port. A name may be an address.
    pub fn issue_server(&self, names: Vec<String>, validity: Validity) -> Result<Identity, IssueError> {
        self.issue(names, "Epsilon cache", vec![ServerAuth, ClientAuth], validity)
    }

    fn issue(
        &self,
        names: Vec<String>,
        common_name: &str,
        usages: Vec<ExtendedKeyUsagePurpose>,
        validity: Validity,
    ) -> Result<Identity, IssueError> {
        let mut params = valid_during(CertificateParams::new(names)?, validity);
        params.distinguished_name.push(DnType::CommonName, common_name);
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = usages;
        params.use_authority_key_identifier_extension = true;
        let key = new_key()?;
        Ok(Identity { certificate_pem: params.signed_by(&key, &self.issuer)?.pem(), key_pem: key.serialize_pem() })
    }
}

/// A node's data threads make its handshakes, and with rcgen's default of P-384 each would hold one for milliseconds.
fn new_key() -> Result<KeyPair, rcgen::Error> {
    KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)
}

/// The name follows from the key: two authorities in one bundle differ, and the key alone is enough to sign.
fn authority_params(key: &KeyPair) -> CertificateParams {
    let mut params = CertificateParams::default();
    let key_id: String = params.key_identifier(key).iter().take(8).map(|byte| format!("{byte:02x}")).collect();
    params.distinguished_name.push(DnType::CommonName, format!("Epsilon authority {key_id}"));
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    params
}

fn valid_during(mut params: CertificateParams, validity: Validity) -> CertificateParams {
    params.not_before = validity.not_before.into();
    params.not_after = validity.not_after.into();
    params
}

fn sequence_element(der: &[u8], index: usize) -> Option<Vec<u8>> {
    let elements = yasna::parse_der(der, |reader| reader.collect_sequence_of(|element| element.read_der()));
    elements.ok()?.into_iter().nth(index)
}

fn read_time(reader: BERReader<'_, '_>) -> ASN1Result<SystemTime> {
    Ok(if reader.lookahead_tag()? == TAG_UTCTIME {
        (*reader.read_utctime()?.datetime()).into()
    } else {
        (*reader.read_generalized_time()?.datetime()).into()
    })
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use super::*;

    const YEAR: Duration = Duration::from_secs(365 * 86_400);

    fn years(from: u32, to: u32) -> Validity {
        Validity { not_before: UNIX_EPOCH + YEAR * from, not_after: UNIX_EPOCH + YEAR * to }
    }

    #[test]
    fn validity_is_read_back_on_both_sides_of_2050() {
        assert_eq!(Authority::generate("uid", years(60, 90)).unwrap().validity(), years(60, 90));
        assert_eq!(Validity::of_certificate("nonsense"), None);
    }

    #[test]
    fn a_certificate_holds_only_for_its_name_and_its_time() {
        let authority = Authority::generate("uid", years(60, 70)).unwrap();
        let node =
            authority.issue_node(years(60, 62)).unwrap().credentials("uid", authority.certificate_pem()).unwrap();
        assert!(node.is_valid_for(&node_name("uid"), UNIX_EPOCH + YEAR * 61));
        assert!(!node.is_valid_for(&node_name("uid"), UNIX_EPOCH + YEAR * 63));
        assert!(!node.is_valid_for(&operator_name("uid"), UNIX_EPOCH + YEAR * 61));
    }

    #[test]
    fn an_authority_is_not_restored_with_another_key() {
        let [first, second] = [(); 2].map(|()| Authority::generate("uid", years(60, 70)).unwrap());
        assert!(Authority::from_pem("uid", first.certificate_pem(), first.key_pem()).is_ok());
        let mixed = Authority::from_pem("uid", first.certificate_pem(), second.key_pem());
        assert!(matches!(mixed, Err(IssueError::NotAnAuthority)));
    }
}
