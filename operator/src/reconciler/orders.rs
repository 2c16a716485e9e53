//! What the spec asks of the coordinator and of the nodes.

use std::hash::{DefaultHasher, Hash, Hasher};

use epsilon_control::Policy;
use epsilon_control::message::Settings;
use epsilon_crds::ValidCluster;
use epsilon_planner::coordinator::Goal;

use crate::passwords::Passwords;
use crate::pods::PodFacts;

/// `replicas` is the spec's, or the autoscaler's.
pub fn goal(cluster: &ValidCluster, replicas: u16) -> Goal {
    Goal {
        replicas,
        replication_factor: cluster.replication_factor,
        partitions: cluster.partitions,
        paused: cluster.paused,
        durable: cluster.l3.is_some(),
        failover_after_ms: cluster.failover_after.as_millis() as u64,
        replace_after_ms: cluster.replace_after.as_millis() as u64,
    }
}

/// What all the nodes have in common. The conductor adds each one's memory and disk. Of `access`, the users, the
/// audit level and the sources of events are taken.
pub fn settings(
    cluster: &ValidCluster,
    passwords: &Passwords,
    access: &Settings,
    mut policies: Vec<Policy>,
    pods: &[PodFacts],
) -> Settings {
    // While `l3` is being removed, keys that are only on disk must stay readable until they have been handed off.
    if cluster.l3.is_none() && !pods.iter().any(|pod| pod.has_volume) {
        policies.iter_mut().for_each(|policy| (policy.l2, policy.l3) = (true, None));
    }
    let mut settings = Settings {
        fingerprint: 0,
        memory_bytes: None,
        disk_bytes: None,
        l1_bytes: cluster.l1_bytes,
        l1_max_entries: cluster.l1_max_entries,
        copy_bytes_per_second: cluster.copy_bytes_per_second,
        failover_after_ms: cluster.failover_after.as_millis() as u64,
        password: cluster.auth_required.then(|| passwords.present.clone()),
        previous_password: passwords.previous().filter(|_| cluster.auth_required).cloned(),
        users: access.users.clone(),
        audit: access.audit,
        events: access.events.clone(),
        policies,
    };
    let mut hasher = DefaultHasher::new();
    serde_json::to_vec(&settings).ok().hash(&mut hasher);
    settings.fingerprint = hasher.finish();
    settings
}

#[cfg(test)]
mod tests {
    use epsilon_control::message::Password;
    use epsilon_crds::CachePolicy;
    use serde_json::{Value, json};

    use super::*;
    use crate::children::shop;
    use crate::passwords::Previous;
    use crate::reconciler::fixtures::{pod, pod_with_volume};

    fn settings_of(spec: Value, pod: PodFacts) -> Settings {
        let on_disk = serde_json::from_value(json!({"cluster": "shop", "prefixes": [""], "tiers": ["L3"]})).unwrap();
        let policy = CachePolicy::new("archive", on_disk).validate().unwrap().policy;
        let passwords = Passwords { present: Password("secret".to_owned()), previous: Previous::None };
        settings(&shop(spec), &passwords, &Settings::default(), vec![policy], &[pod])
    }

    #[test]
    fn memory_stands_in_for_the_disk_once_no_node_has_or_is_to_get_one() {
        let tiers = |settings: Settings| (settings.policies[0].l2, settings.policies[0].l3.is_some());
        assert_eq!(tiers(settings_of(json!({}), pod(0))), (true, false));
        assert_eq!(tiers(settings_of(json!({}), pod_with_volume(0))), (false, true));
        assert_eq!(tiers(settings_of(json!({"l3": {"size": "1Gi"}}), pod(0))), (false, true));
    }

    #[test]
    fn the_room_for_l1_reaches_the_nodes_under_a_new_fingerprint() {
        let settings = settings_of(json!({"l1": {"size": "1Mi", "maxEntries": 9}}), pod(0));
        assert_eq!((settings.l1_bytes, settings.l1_max_entries), (Some(1 << 20), 9));
        assert_ne!(settings.fingerprint, settings_of(json!({}), pod(0)).fingerprint);
    }
}
