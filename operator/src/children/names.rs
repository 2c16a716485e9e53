//! The names of a cluster's children, and of the labels and annotations on them. The StatefulSet, the clients' Service,
//! the disruption budget and the NetworkPolicy have the cluster's own name.

use epsilon_control::Ordinal;
pub use epsilon_crds::cluster::{CLUSTER_LABEL, COMPONENT_LABEL, NODE_COMPONENT, NODE_CONTAINER};

use crate::digest::short_digest;

pub const NAME_LABEL: &str = "app.kubernetes.io/name";
pub const MANAGED_BY_LABEL: &str = "app.kubernetes.io/managed-by";
/// On a warm-up's CronJob, Jobs and pods. A policy's name may be too long for a label.
pub const POLICY_UID_LABEL: &str = "cache.epsilon.dev/policy-uid";
/// On a warm-up's pods, with the cluster's name. [`CLUSTER_LABEL`] would put them among the nodes for whoever selects
/// by it, as an anti-affinity or `kubectl wait` does.
pub const WARMS_LABEL: &str = "cache.epsilon.dev/warms";
pub const WARMUP_COMPONENT: &str = "warm-up";
pub const WARMUP_CONTAINER: &str = "warm";
/// On a pod: when a Secret that it mounts last changed.
pub const REMOUNT_ANNOTATION: &str = "cache.epsilon.dev/secrets-changed";
/// On a pod: everything about it that only a restart can change.
pub const TEMPLATE_HASH_ANNOTATION: &str = "cache.epsilon.dev/template-hash";
/// The claim template, and the volume that it gives each pod.
pub const DATA_VOLUME: &str = "data";
pub const CLUSTER_UID_VARIABLE: &str = "CACHE_CLUSTER_UID";
/// The operator, as a field manager and a source of Events.
pub const OPERATOR: &str = "epsilon-operator";
const HEADLESS_SUFFIX: &str = "-nodes";
/// Its Jobs get 11 characters more, and their names go in a label.
const MAX_CRON_JOB_LENGTH: usize = 52;

pub fn headless_service(cluster: &str) -> String {
    format!("{cluster}{HEADLESS_SUFFIX}")
}

pub fn cluster_of_headless_service(service: &str) -> Option<&str> {
    service.strip_suffix(HEADLESS_SUFFIX)
}

pub fn connection_secret(cluster: &str) -> String {
    format!("{cluster}-connection")
}

pub fn authority_secret(cluster: &str) -> String {
    format!("{cluster}-internal-ca")
}

pub fn node_secret(cluster: &str) -> String {
    format!("{cluster}-internal-tls")
}

pub fn issued_authority_secret(cluster: &str) -> String {
    format!("{cluster}-issued-ca")
}

pub fn issued_secret(cluster: &str) -> String {
    format!("{cluster}-issued-tls")
}

/// A policy's name that is too long, or has dots, which a pod's host name may not, gets a hash in place of its end.
pub fn warmup_cron_job(policy: &str) -> String {
    let plain = format!("{policy}-warmup");
    if plain.len() <= MAX_CRON_JOB_LENGTH && !plain.contains('.') {
        return plain;
    }
    let suffix = format!("-warmup-{}", &short_digest(&policy)[..10]);
    let stem: String = policy.replace('.', "-").chars().take(MAX_CRON_JOB_LENGTH - suffix.len()).collect();
    stem + &suffix
}

/// `occasion` is a digest.
pub fn warmup_job(policy: &str, occasion: &str) -> String {
    format!("{}-{}", warmup_cron_job(policy), &occasion[..10])
}

pub fn map(cluster: &str) -> String {
    format!("{cluster}-map")
}

pub fn pod(cluster: &str, ordinal: Ordinal) -> String {
    format!("{cluster}-{ordinal}")
}

pub fn claim(pod: &str) -> String {
    format!("{DATA_VOLUME}-{pod}")
}

pub fn ordinal_of(cluster: &str, pod: &str) -> Option<Ordinal> {
    let ordinal = pod.strip_prefix(cluster)?.strip_prefix('-')?.parse().ok()?;
    (self::pod(cluster, ordinal) == pod).then_some(ordinal)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn policies_of_any_name_get_warm_ups_of_legal_and_distinct_names() {
        let long = "a".repeat(252);
        let policies =
            [format!("{long}1"), format!("{long}2"), "a".repeat(45), "a".repeat(46), "a.b".into(), "a-b".into()];
        let jobs = policies.each_ref().map(|policy| warmup_job(policy, &short_digest(&0)));
        assert!(jobs.iter().all(|job| job.len() <= 63 && !job.contains('.')), "{jobs:?}");
        assert_eq!(std::collections::BTreeSet::from(jobs).len(), policies.len());
        assert_eq!(warmup_cron_job("products"), "products-warmup");
    }

    #[test]
    fn only_a_name_that_the_statefulset_gives_has_an_ordinal() {
        assert_eq!(ordinal_of("shop-2", "shop-2-11"), Some(11));
        for pod in ["shop-2-11", "shop-01", "shop-+1", "shop-debug", "shop", "cart-1"] {
            assert_eq!(ordinal_of("shop", pod), None, "{pod}");
        }
    }
}
