//! One side's certificate, and the authorities that it trusts.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use rustls::client::{Resumption, verify_server_name};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, ParsedCertificate, WebPkiClientVerifier};
use rustls::version::TLS13;
use rustls::{CipherSuite, ClientConfig, NamedGroup, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::CredentialsError;

/// May hold several authorities, as it does while one replaces another.
pub const AUTHORITIES_FILE: &str = "ca.crt";
pub const CERTIFICATE_FILE: &str = "tls.crt";
pub const KEY_FILE: &str = "tls.key";

/// The DNS name in the certificate that a cluster's nodes share. Nothing resolves it.
pub fn node_name(cluster_uid: &str) -> String {
    format!("node.{cluster_uid}.epsilon.internal")
}

/// The DNS name in the operator's certificate for one cluster.
pub fn operator_name(cluster_uid: &str) -> String {
    format!("operator.{cluster_uid}.epsilon.internal")
}

/// The cryptography behind every TLS connection that Epsilon makes.
#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but is small and quick to build")]
pub fn crypto_provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// A node's data threads make its handshakes and encrypt all that it forwards, while requests wait.
fn with_fastest_choices(mut provider: CryptoProvider) -> CryptoProvider {
    // Whatever the order, a rustls server takes P-384 if it is offered, which is many times slower.
    provider.kx_groups.retain(|group| group.name() == NamedGroup::X25519);
    provider.cipher_suites.sort_by_key(|suite| suite.suite() != CipherSuite::TLS13_AES_128_GCM_SHA256);
    provider
}

/// Cheap to clone. Two are equal if they were made from the same content.
#[derive(Clone)]
pub struct Credentials(pub(crate) Arc<Parts>);

pub(crate) struct Parts {
    pub node_name: ServerName<'static>,
    pub operator_name: ServerName<'static>,
    pub connector: TlsConnector,
    pub acceptor: TlsAcceptor,
    verifier: Arc<dyn ClientCertVerifier>,
    authorities: Vec<CertificateDer<'static>>,
    chain: Vec<CertificateDer<'static>>,
}

impl Credentials {
    pub fn from_pem(
        cluster_uid: &str,
        authorities_pem: impl AsRef<[u8]>,
        certificate_pem: impl AsRef<[u8]>,
        key_pem: impl AsRef<[u8]>,
    ) -> Result<Self, CredentialsError> {
        let server_name =
            |name: String| ServerName::try_from(name).map_err(|_| CredentialsError::ClusterUid(cluster_uid.to_owned()));
        let authorities = certificates(AUTHORITIES_FILE, authorities_pem.as_ref())?;
        let chain = certificates(CERTIFICATE_FILE, certificate_pem.as_ref())?;
        // The parser's own message may quote the file, which is a secret.
        let key = PrivateKeyDer::from_pem_slice(key_pem.as_ref()).map_err(|_| CredentialsError::Pem {
            file: KEY_FILE,
            expected: "a private key",
            reason: "none was found".to_owned(),
        })?;

        let mut roots = RootCertStore::empty();
        for authority in &authorities {
            roots.add(authority.clone())?;
        }
        let roots = Arc::new(roots);
        let provider = Arc::new(with_fastest_choices(crypto_provider()));
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
            .build()
            .map_err(|error| rustls::Error::General(error.to_string()))?;

        // Sessions are never resumed: connections are few and long, and each should show a certificate afresh.
        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain.clone(), key.clone_key())?;
        client.resumption = Resumption::disabled();
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(verifier.clone())
            .with_single_cert(chain.clone(), key)?;
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;

        Ok(Self(Arc::new(Parts {
            node_name: server_name(node_name(cluster_uid))?,
            operator_name: server_name(operator_name(cluster_uid))?,
            connector: Arc::new(client).into(),
            acceptor: Arc::new(server).into(),
            verifier,
            authorities,
            chain,
        })))
    }

    /// Reads `ca.crt`, `tls.crt` and `tls.key`. A read that straddles a renewal finds a key that does not match its
    /// certificate and fails, so a caller that reloads should keep what it has and try again.
    pub fn load(cluster_uid: &str, directory: impl AsRef<Path>) -> Result<Self, CredentialsError> {
        let read = |file| {
            let path = directory.as_ref().join(file);
            std::fs::read(&path).map_err(|error| CredentialsError::Read { path, error })
        };
        Self::from_pem(cluster_uid, read(AUTHORITIES_FILE)?, read(CERTIFICATE_FILE)?, read(KEY_FILE)?)
    }

    /// Whether a peer that trusts the same authorities would, at `time`, take this certificate for `name`.
    pub fn is_valid_for(&self, name: &str, time: SystemTime) -> bool {
        let time = UnixTime::since_unix_epoch(time.duration_since(UNIX_EPOCH).unwrap_or_default());
        let (certificate, intermediates) = (&self.0.chain[0], &self.0.chain[1..]);
        self.0.verifier.verify_client_cert(certificate, intermediates, time).is_ok()
            && ServerName::try_from(name).is_ok_and(|name| bears_name(certificate, &name))
    }
}

impl PartialEq for Credentials {
    /// The key is left out because the certificate determines it.
    fn eq(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.0, &other.0);
        ours.node_name == theirs.node_name && ours.authorities == theirs.authorities && ours.chain == theirs.chain
    }
}

impl Eq for Credentials {}

impl fmt::Debug for Credentials {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Credentials").field("node_name", &self.0.node_name).finish_non_exhaustive()
    }
}

pub(crate) fn bears_name(certificate: &CertificateDer<'_>, name: &ServerName<'_>) -> bool {
    ParsedCertificate::try_from(certificate).and_then(|parsed| verify_server_name(&parsed, name)).is_ok()
}

/// Never empty.
fn certificates(file: &'static str, pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, CredentialsError> {
    let invalid = |reason| CredentialsError::Pem { file, expected: "at least one certificate", reason };
    let found: Vec<_> =
        CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>().map_err(|error| invalid(error.to_string()))?;
    if found.is_empty() { Err(invalid("none was found".to_owned())) } else { Ok(found) }
}
