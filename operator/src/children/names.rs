//! The names of a cluster's children, and of the labels and annotations on them. The StatefulSet, the clients' Service
//! and the disruption budget have the cluster's own name.

use epsilon_control::Ordinal;
pub use epsilon_crds::cluster::{CLUSTER_LABEL, COMPONENT_LABEL, NODE_COMPONENT, NODE_CONTAINER};

/// On a pod: everything about it that only a restart can change.
pub const TEMPLATE_HASH_ANNOTATION: &str = "cache.epsilon.dev/template-hash";
/// The claim template, and the volume that it gives each pod.
pub const DATA_VOLUME: &str = "data";
pub const CLUSTER_UID_VARIABLE: &str = "CACHE_CLUSTER_UID";
/// The operator, as a field manager and a source of Events.
pub const OPERATOR: &str = "epsilon-operator";
const HEADLESS_SUFFIX: &str = "-nodes";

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
    fn only_a_name_that_the_statefulset_gives_has_an_ordinal() {
        assert_eq!(ordinal_of("shop-2", "shop-2-11"), Some(11));
        for pod in ["shop-2-11", "shop-01", "shop-+1", "shop-debug", "shop", "cart-1"] {
            assert_eq!(ordinal_of("shop", pod), None, "{pod}");
        }
    }
}
