//! A cluster's last valid spec. While the present one is invalid it is kept in status, for the next operator.

use std::sync::Arc;

use epsilon_crds::{CacheCluster, ValidCluster};

use super::failure::Failure;
use super::upkeep::TemplateHashes;
use crate::children;
use crate::platform::Platform;

/// A valid spec, and what follows from it alone.
pub struct Accepted {
    pub cluster: ValidCluster,
    pub resource: Arc<CacheCluster>,
    pub hashes: TemplateHashes,
}

impl Accepted {
    pub fn new(resource: &CacheCluster, platform: &Platform) -> Result<Self, String> {
        let cluster = resource.validate().map_err(|problems| problems.to_string())?;
        let hash = |cluster: &ValidCluster| match children::statefulset(cluster, platform, 0) {
            Ok(statefulset) => Ok(children::template_hash(&statefulset).map(str::to_owned)),
            Err(error) => Err(Failure::from(error).to_string()),
        };
        let without_volume = hash(&ValidCluster { l3: None, ..cluster.clone() })?;
        let hashes = TemplateHashes { wanted: hash(&cluster)?, without_volume };
        Ok(Self { cluster, resource: Arc::new(resource.clone()), hashes })
    }

    /// The spec that an earlier operator left in the status. It is of no generation, so never taken for the present.
    pub fn recall(resource: &CacheCluster, platform: &Platform) -> Option<Self> {
        let spec = serde_json::from_str(resource.status.as_ref()?.last_valid_spec.as_ref()?).ok()?;
        let mut earlier = CacheCluster { spec, ..resource.clone() };
        earlier.metadata.generation = None;
        Self::new(&earlier, platform).ok()
    }

    /// For the status. `None` if this is the spec of the present `generation`.
    pub fn to_remember(&self, generation: i64) -> Option<String> {
        let is_earlier = self.resource.metadata.generation != Some(generation);
        is_earlier.then(|| serde_json::to_string(&self.resource.spec).ok())?
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::children::platform;

    fn resource(generation: i64, spec: Value, last_valid_spec: Option<String>) -> CacheCluster {
        let metadata = json!({"name": "shop", "namespace": "retail", "uid": "uid-1", "generation": generation});
        let status = json!({"lastValidSpec": last_valid_spec});
        serde_json::from_value(json!({"metadata": metadata, "spec": spec, "status": status})).unwrap()
    }

    #[test]
    fn a_new_operator_takes_up_the_last_valid_spec_and_passes_it_on() {
        let platform = platform("epsilon:1");
        let valid = json!({"replicas": 5, "cpu": 0.5, "podTemplate": {"metadata": {"labels": {"team": "web"}}}});
        let first = Accepted::new(&resource(1, valid, None), &platform).unwrap();
        assert_eq!(first.to_remember(1), None);

        let edited = resource(2, json!({"podTemplate": {"spec": {"tolerations": "all"}}}), first.to_remember(2));
        assert!(Accepted::new(&edited, &platform).is_err());
        let second = Accepted::recall(&edited, &platform).unwrap();
        assert_eq!((&second.cluster, &second.hashes.wanted), (&first.cluster, &first.hashes.wanted));
        assert_eq!(second.to_remember(2), first.to_remember(2));
    }
}
