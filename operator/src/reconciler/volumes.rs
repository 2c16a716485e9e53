//! What the nodes' volumes need in order to match `spec.l3`, and how far they do.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use epsilon_control::Ordinal;
use epsilon_crds::{ValidCluster, ValidL3};
use tokio::time::Instant;

use crate::claims::ClaimFacts;
use crate::conditions::{Activity, Health};
use crate::figures;
use crate::pods::PodFacts;

/// A storage class or a quota may have been changed by then, and neither is watched.
const RETRY_REFUSED_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Volumes {
    /// Of the pods that mount one.
    claims: BTreeMap<Ordinal, ClaimFacts>,
    /// By the claim's UID.
    refusals: HashMap<String, Refusal>,
}

struct Refusal {
    size_bytes: u64,
    cause: String,
    at: Instant,
}

impl Volumes {
    pub fn observe(&mut self, claims: BTreeMap<Ordinal, ClaimFacts>) {
        self.refusals.retain(|uid, refusal| {
            claims.values().any(|claim| claim.uid == *uid && claim.requested_bytes < refusal.size_bytes)
        });
        self.claims = claims;
    }

    /// The claims to ask for more. Kubernetes expands only those that are bound.
    pub fn to_expand(&self, l3: &ValidL3, now: Instant) -> Vec<ClaimFacts> {
        let is_due = |claim: &&ClaimFacts| {
            let worth_repeating = |refusal: &Refusal| is_short(claim, l3) && now >= refusal.at + RETRY_REFUSED_AFTER;
            claim.capacity_bytes.is_some()
                && claim.requested_bytes < l3.size_bytes
                && self.refusal(claim, l3).is_none_or(worth_repeating)
        };
        self.claims.values().filter(is_due).cloned().collect()
    }

    pub fn note_refusal(&mut self, claim: &ClaimFacts, l3: &ValidL3, cause: String, now: Instant) {
        self.refusals.insert(claim.uid.clone(), Refusal { size_bytes: l3.size_bytes, cause, at: now });
    }

    /// What the node may use of its volume: the spec's size, once the volume has it.
    pub fn disk_bytes(&self, cluster: &ValidCluster, pod: &PodFacts) -> Option<u64> {
        let claim = self.claims.get(&pod.ordinal);
        // After `l3` has been removed, a pod keeps its volume until its turn to restart.
        let wanted_bytes = cluster.l3.as_ref().map(|l3| l3.size_bytes).or(claim.map(|claim| claim.requested_bytes));
        let real_bytes = claim.map_or(u64::MAX, |claim| claim.capacity_bytes.unwrap_or(claim.requested_bytes));
        Some(wanted_bytes?.min(real_bytes)).filter(|_| pod.has_volume)
    }

    /// `None` if every volume is as the spec asks.
    pub fn health(&self, cluster: &ValidCluster) -> Option<Health> {
        let l3 = cluster.l3.as_ref()?;
        let troubles = self.claims.values().filter_map(|claim| self.trouble(claim, l3));
        troubles.min_by_key(|health| health.activity != Activity::Stalled)
    }

    fn trouble(&self, claim: &ClaimFacts, l3: &ValidL3) -> Option<Health> {
        const WAY_OUT: &str = "To replace it, delete the claim and then its pod";
        let name = &claim.name;
        if let Some(wanted) = l3.storage_class_name.as_ref().filter(|_| claim.storage_class != l3.storage_class_name) {
            let message =
                format!("The claim {name} was kept from earlier, and is not of the class {wanted}. {WAY_OUT}");
            return Some(Health::stalled("WrongStorageClass", message));
        }
        let capacity = figures::size(claim.capacity_bytes.filter(|_| is_short(claim, l3))?);
        let growth = format!("from {capacity} to {}", l3.size.0);
        Some(match self.refusal(claim, l3).map(|refusal| &refusal.cause).or(claim.expansion_error.as_ref()) {
            Some(cause) => Health::stalled(
                "VolumeNotExpanded",
                format!("The claim {name} cannot grow {growth}: {cause}. {WAY_OUT}"),
            ),
            None => Health::reconciling("ExpandingVolumes", format!("Waiting for the claim {name} to grow {growth}")),
        })
    }

    fn refusal(&self, claim: &ClaimFacts, l3: &ValidL3) -> Option<&Refusal> {
        self.refusals.get(&claim.uid).filter(|refusal| refusal.size_bytes == l3.size_bytes)
    }
}

fn is_short(claim: &ClaimFacts, l3: &ValidL3) -> bool {
    claim.capacity_bytes.is_some_and(|bytes| bytes < l3.size_bytes)
}

/// The pod that is next to get a volume, while `l3` is being added to a running cluster.
///
/// A StatefulSet's controller goes through its pods from the lowest ordinal up, and gives up at the first that lacks
/// the volume of a claim template. So the pods must be replaced in that order.
pub fn first_without_volume(pods: &[PodFacts], size: u16) -> Option<Ordinal> {
    pods.iter().filter(|pod| !pod.has_volume && pod.ordinal < size).map(|pod| pod.ordinal).min()
}

/// Whether a pod has to be made or removed beyond [`first_without_volume`]. The StatefulSet must then do without its
/// claim template until that is done, or a lost pod and the rollout would wait for each other for ever.
pub fn claims_would_block(pods: &[PodFacts], size: u16) -> bool {
    let runs = |ordinal| pods.iter().any(|pod| pod.ordinal == ordinal && !pod.ended);
    let is_surplus = |pod: &PodFacts| pod.ordinal >= size && !pod.terminating;
    first_without_volume(pods, size).is_some_and(|first| !(first + 1..size).all(runs) || pods.iter().any(is_surplus))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::children::shop;
    use crate::reconciler::fixtures::{GIB, pod, pod_with_volume};

    fn cluster() -> (ValidCluster, ValidL3) {
        let cluster = shop(json!({"l3": {"size": "2Gi"}}));
        (cluster.clone(), cluster.l3.unwrap())
    }

    fn claim(requested_gib: u64, capacity_gib: Option<u64>) -> ClaimFacts {
        ClaimFacts {
            name: "data-shop-0".to_owned(),
            requested_bytes: requested_gib * GIB,
            capacity_bytes: capacity_gib.map(|gib| gib * GIB),
            ..ClaimFacts::default()
        }
    }

    fn volumes(claim: ClaimFacts) -> Volumes {
        Volumes { claims: [(0, claim)].into(), ..Volumes::default() }
    }

    #[test]
    fn only_a_bound_claim_that_asks_for_too_little_is_expanded() {
        let is_expanded = |claim| !volumes(claim).to_expand(&cluster().1, Instant::now()).is_empty();
        let claims = [claim(1, Some(1)), claim(1, None), claim(2, Some(1)), claim(3, Some(3))];
        assert_eq!(claims.map(is_expanded), [true, false, false, false]);
    }

    #[test]
    fn a_node_uses_no_more_than_the_spec_gives_or_its_volume_has() {
        let gib =
            |claim, cluster: &ValidCluster| volumes(claim).disk_bytes(cluster, &pod_with_volume(0)).unwrap() / GIB;
        let claims = [claim(2, Some(1)), claim(2, Some(100)), claim(1, None)];
        assert_eq!(claims.map(|claim| gib(claim, &cluster().0)), [1, 2, 1]);
        assert_eq!(gib(claim(3, Some(100)), &shop(json!({}))), 3);
        assert_eq!(Volumes::default().disk_bytes(&cluster().0, &pod(0)), None);
    }

    #[test]
    fn a_refusal_stalls_the_cluster_and_is_tried_again_later() {
        let ((cluster, l3), now, mut volumes) = (cluster(), Instant::now(), volumes(claim(1, Some(1))));
        volumes.note_refusal(&claim(1, Some(1)), &l3, "the class forbids it".to_owned(), now);
        let health = volumes.health(&cluster).unwrap();
        assert_eq!(health.reason, "VolumeNotExpanded");
        assert!(health.message.contains("data-shop-0 cannot grow from 1Gi to 2Gi: the class forbids it"));
        assert_eq!([now, now + RETRY_REFUSED_AFTER].map(|at| volumes.to_expand(&l3, at).len()), [0, 1]);

        volumes.observe([(0, claim(2, Some(1)))].into());
        assert_eq!(volumes.health(&cluster).unwrap().reason, "ExpandingVolumes");
        volumes.observe([(0, claim(2, Some(2)))].into());
        assert_eq!(volumes.health(&cluster), None);
    }

    #[test]
    fn a_refusal_is_of_no_account_where_the_volume_is_large_enough() {
        let ((cluster, l3), now, mut volumes) = (cluster(), Instant::now(), volumes(claim(1, Some(100))));
        volumes.note_refusal(&claim(1, Some(100)), &l3, "the class forbids it".to_owned(), now);
        assert_eq!((volumes.health(&cluster), volumes.to_expand(&l3, now + RETRY_REFUSED_AFTER)), (None, Vec::new()));
    }

    #[test]
    fn a_kept_claim_of_another_class_is_pointed_out() {
        let volumes = volumes(ClaimFacts { storage_class: Some("slow".to_owned()), ..claim(2, None) });
        let fast = shop(json!({"l3": {"size": "2Gi", "storageClassName": "fast"}}));
        assert_eq!(volumes.health(&fast).unwrap().reason, "WrongStorageClass");
        assert_eq!(volumes.health(&cluster().0), None);
    }

    #[test]
    fn claims_wait_only_while_the_statefulset_has_work_beyond_a_pod_without_a_volume() {
        let evicted = PodFacts { ended: true, ..pod(2) };
        for (pods, blocks) in [
            (vec![], false),
            (vec![pod(0), pod(1), pod(2)], false),
            (vec![pod_with_volume(0), pod(2)], false),
            (vec![pod_with_volume(0), pod_with_volume(1), pod(3)], false),
            (vec![pod(0), pod(1)], true),
            (vec![pod(0), pod(1), evicted], true),
            (vec![pod(0), pod(1), pod(2), pod(3)], true),
        ] {
            assert_eq!(claims_would_block(&pods, 3), blocks, "{pods:#?}");
        }
    }
}
