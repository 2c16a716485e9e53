//! The certificates of a cluster's internal port, and their renewal. Pure, but for the randomness in new keys.
//!
//! Nodes learn of a change only when the kubelet refreshes their mounted Secret, each in its own time. So an authority
//! is replaced in three steps, [`OVERLAP`] apart: the new one is trusted, then it signs, then the old one is dropped.
//! Each step follows from the dates in the stored certificates; nothing else is remembered.

use std::time::{Duration, SystemTime};

use epsilon_crds::ValidCluster;
use epsilon_link::issue::{Authority, Identity, IssueError, Validity};
use epsilon_link::{AUTHORITIES_FILE, CERTIFICATE_FILE, KEY_FILE, node_name, operator_name};
use epsilon_link::{Credentials, CredentialsError};
use k8s_openapi::api::core::v1::Secret;

use crate::children::names;
use crate::children::secret::{secret, text};

const DAY: Duration = Duration::from_secs(86_400);
const AUTHORITY_LIFETIME: Duration = DAY.saturating_mul(3650);
/// Longer than a certificate's lifetime, so that none outlives its authority.
const AUTHORITY_RENEWAL_MARGIN: Duration = DAY.saturating_mul(730);
const CERTIFICATE_LIFETIME: Duration = DAY.saturating_mul(365);
/// Also the longest that the operator may be down without a certificate expiring.
const CERTIFICATE_RENEWAL_MARGIN: Duration = DAY.saturating_mul(120);
pub const OVERLAP: Duration = DAY.saturating_mul(7);

/// The names under which a certificate and its key are stored.
type Entries = [&'static str; 2];
const CURRENT: Entries = ["authority.crt", "authority.key"];
const PREVIOUS: Entries = ["previous.crt", "previous.key"];
const OPERATOR: Entries = ["operator.crt", "operator.key"];
const NODE: Entries = [CERTIFICATE_FILE, KEY_FILE];

pub struct Certificates {
    /// The authorities' keys and the operator's certificate; no pod mounts it. Store it first, so that nodes are
    /// never given a certificate whose authority was lost.
    pub authority_secret: Secret,
    /// What the nodes mount.
    pub node_secret: Secret,
    pub operator: Credentials,
}

#[derive(Debug, thiserror::Error)]
pub enum CertificateError {
    #[error(transparent)]
    Issue(#[from] IssueError),
    #[error(transparent)]
    Credentials(#[from] CredentialsError),
}

/// What the two Secrets should hold at `now`: what they hold already, as far as that is still good.
///
/// `None` must mean that the Secret does not exist, not that a watch has yet to see it, or good keys are replaced.
pub fn certificates(
    cluster: &ValidCluster,
    authority_secret: Option<&Secret>,
    node_secret: Option<&Secret>,
    now: SystemTime,
) -> Result<Certificates, CertificateError> {
    let uid = &cluster.uid;
    let mut trust = Trust::restore(uid, authority_secret, node_secret, now)?;
    let node = match stored(node_secret, NODE) {
        Some(node) if trust.may_keep(&node, &node_name(uid)) => node,
        _ => trust.signer().issue_node(Validity::starting(now, CERTIFICATE_LIFETIME))?,
    };
    let operator = match stored(authority_secret, OPERATOR) {
        Some(operator) if trust.may_keep(&operator, &operator_name(uid)) => operator,
        _ => trust.signer().issue_operator(Validity::starting(now, CERTIFICATE_LIFETIME))?,
    };
    trust.drop_previous_once_unused(&node);

    let bundle = trust.bundle();
    let current = Identity {
        certificate_pem: trust.current.certificate_pem().to_owned(),
        key_pem: trust.current.key_pem().to_owned(),
    };
    let authority_data = entries(CURRENT, &current)
        .chain(entries(OPERATOR, &operator))
        .chain(trust.previous.iter().flat_map(|previous| entries(PREVIOUS, previous)));
    let node_data = entries(NODE, &node).chain([(AUTHORITIES_FILE, bundle.as_str())]);
    Ok(Certificates {
        authority_secret: secret(cluster, names::authority_secret(&cluster.name), authority_data),
        node_secret: secret(cluster, names::node_secret(&cluster.name), node_data),
        operator: operator.credentials(uid, &bundle)?,
    })
}

/// The authorities of a cluster at one moment.
struct Trust<'a> {
    cluster_uid: &'a str,
    now: SystemTime,
    current: Authority,
    /// What `current` is replacing. Its key is empty if that was lost.
    previous: Option<Identity>,
    /// `previous`, if it can still sign.
    previous_signer: Option<Authority>,
}

impl<'a> Trust<'a> {
    fn restore(
        cluster_uid: &'a str,
        authority_secret: Option<&Secret>,
        node_secret: Option<&Secret>,
        now: SystemTime,
    ) -> Result<Self, IssueError> {
        let load = |stored: &Identity| Authority::from_pem(cluster_uid, &stored.certificate_pem, &stored.key_pem).ok();
        let generate = || Authority::generate(cluster_uid, Validity::starting(now, AUTHORITY_LIFETIME));
        let stored_current = stored(authority_secret, CURRENT);
        let (current, previous) = match stored_current.as_ref().and_then(load) {
            Some(current) if now + AUTHORITY_RENEWAL_MARGIN < current.validity().not_after => {
                // Damage here must not make the nodes' whole bundle unreadable.
                let is_readable = |previous: &Identity| {
                    let (certificate, key) = (current.certificate_pem(), current.key_pem());
                    Credentials::from_pem(cluster_uid, &previous.certificate_pem, certificate, key).is_ok()
                };
                let previous = stored(authority_secret, PREVIOUS).filter(is_readable);
                (current, previous)
            }
            Some(_expiring) => (generate()?, stored_current),
            None => (generate()?, trusted_by_nodes(cluster_uid, node_secret, now)),
        };
        Ok(Self { cluster_uid, now, current, previous_signer: previous.as_ref().and_then(load), previous })
    }

    fn bundle(&self) -> String {
        let previous = self.previous.as_ref().map_or("", |previous| &previous.certificate_pem);
        format!("{}\n{previous}", self.current.certificate_pem().trim_end())
    }

    /// Whether every node has had time to load something issued with this validity.
    fn has_spread(&self, validity: Validity) -> bool {
        validity.not_before + Validity::CLOCK_SKEW + OVERLAP <= self.now
    }

    fn signer(&self) -> &Authority {
        self.previous_signer.as_ref().filter(|_| !self.has_spread(self.current.validity())).unwrap_or(&self.current)
    }

    fn may_keep(&self, identity: &Identity, name: &str) -> bool {
        let authorities = match self.has_spread(self.current.validity()) {
            true => self.current.certificate_pem().to_owned(),
            false => self.bundle(),
        };
        identity.credentials(self.cluster_uid, &authorities).is_ok_and(|credentials| {
            [self.now, self.now + CERTIFICATE_RENEWAL_MARGIN].iter().all(|&time| credentials.is_valid_for(name, time))
        })
    }

    /// Once the current authority has spread, `node` is signed by it; once `node` has too, nobody shows an older one.
    fn drop_previous_once_unused(&mut self, node: &Identity) {
        let node_validity = Validity::of_certificate(&node.certificate_pem);
        if self.has_spread(self.current.validity()) && node_validity.is_some_and(|validity| self.has_spread(validity)) {
            (self.previous, self.previous_signer) = (None, None);
        }
    }
}

/// With the authority's key lost, the nodes' certificate stays good, and so they go on reaching each other.
fn trusted_by_nodes(cluster_uid: &str, node_secret: Option<&Secret>, now: SystemTime) -> Option<Identity> {
    let bundle = text(node_secret?, AUTHORITIES_FILE)?;
    let node = stored(node_secret, NODE)?.credentials(cluster_uid, bundle).ok()?;
    node.is_valid_for(&node_name(cluster_uid), now)
        .then(|| Identity { certificate_pem: bundle.to_owned(), key_pem: String::new() })
}

fn stored(secret: Option<&Secret>, [certificate, key]: Entries) -> Option<Identity> {
    let certificate_pem = text(secret?, certificate)?.to_owned();
    Some(Identity { certificate_pem, key_pem: text(secret?, key).unwrap_or_default().to_owned() })
}

fn entries([certificate, key]: Entries, identity: &Identity) -> impl Iterator<Item = (&str, &str)> {
    [(certificate, &*identity.certificate_pem), (key, &*identity.key_pem)].into_iter()
}

#[cfg(test)]
mod tests;
