//! The certificates that the operator issues, and their renewal: those of a cluster's internal port and, under another
//! authority, that of its client ports. Pure, but for the randomness in new keys.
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
    let mut trust = Trust::restore(uid, authority_secret, node_secret, &node_name(uid), now)?;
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
    let authority_data = trust.entries().chain(entries(OPERATOR, &operator));
    let node_data = entries(NODE, &node).chain([(AUTHORITIES_FILE, bundle.as_str())]);
    Ok(Certificates {
        authority_secret: secret(cluster, names::authority_secret(&cluster.name), authority_data),
        node_secret: secret(cluster, names::node_secret(&cluster.name), node_data),
        operator: operator.credentials(uid, &bundle)?,
    })
}

/// As [`certificates`], for the client ports: the Secret of the authorities, and that which the nodes mount.
pub fn client_port_certificates(
    cluster: &ValidCluster,
    authority_secret: Option<&Secret>,
    server_secret: Option<&Secret>,
    now: SystemTime,
) -> Result<[Secret; 2], CertificateError> {
    let server_names = server_names(cluster);
    let mut trust = Trust::restore(&cluster.uid, authority_secret, server_secret, &server_names[0], now)?;
    let server = match stored(server_secret, NODE) {
        Some(server) if trust.may_keep(&server, &server_names[0]) => server,
        _ => trust.signer().issue_server(server_names, Validity::starting(now, CERTIFICATE_LIFETIME))?,
    };
    trust.drop_previous_once_unused(&server);
    let bundle = trust.bundle();
    let server_data = entries(NODE, &server).chain([(AUTHORITIES_FILE, bundle.as_str())]);
    Ok([
        secret(cluster, names::issued_authority_secret(&cluster.name), trust.entries()),
        secret(cluster, names::issued_secret(&cluster.name), server_data),
    ])
}

/// Both Services, every pod under the headless one, and what a port-forward is reached at.
fn server_names(ValidCluster { name, namespace, .. }: &ValidCluster) -> Vec<String> {
    let headless = names::headless_service(name);
    let qualified = [name, &headless, &format!("*.{headless}")]
        .map(|host| [".svc", ".svc.cluster.local", ""].map(|domain| format!("{host}.{namespace}{domain}")));
    let short = [name, &headless, "localhost", "127.0.0.1", "::1"].map(str::to_owned);
    qualified.into_iter().flatten().chain(short).collect()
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
        name: &str,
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
            None => (generate()?, trusted_by_nodes(cluster_uid, node_secret, name, now)),
        };
        Ok(Self { cluster_uid, now, current, previous_signer: previous.as_ref().and_then(load), previous })
    }

    fn entries(&self) -> impl Iterator<Item = (&str, &str)> {
        let current = CURRENT.into_iter().zip([self.current.certificate_pem(), self.current.key_pem()]);
        current.chain(self.previous.iter().flat_map(|previous| entries(PREVIOUS, previous)))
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
fn trusted_by_nodes(cluster_uid: &str, node_secret: Option<&Secret>, name: &str, now: SystemTime) -> Option<Identity> {
    let bundle = text(node_secret?, AUTHORITIES_FILE)?;
    let node = stored(node_secret, NODE)?.credentials(cluster_uid, bundle).ok()?;
    node.is_valid_for(name, now).then(|| Identity { certificate_pem: bundle.to_owned(), key_pem: String::new() })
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
