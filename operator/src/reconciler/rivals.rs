//! Two clusters that need the same Service: the clients' one of `shop-nodes` is the headless one of `shop`.

use k8s_openapi::api::core::v1::Service;
use kube::Resource;
use kube::core::ObjectMeta;

use crate::children::metadata::controller_of;
use crate::children::names;
use crate::conditions::Health;
use crate::watch::{Caches, ClusterKey};

/// Why a cluster may not start. It is asked before any child is made, so the loser has no pods and takes nothing.
pub fn name_taken(caches: &Caches, key: &ClusterKey, own: &ObjectMeta) -> Option<Health> {
    let longer = names::headless_service(&key.name);
    let shorter = names::cluster_of_headless_service(&key.name);
    let mut contests = [(&*longer, &longer)].into_iter().chain(shorter.map(|rival| (rival, &key.name)));
    contests.find_map(|(rival_name, service)| {
        let rival = caches.cluster(&ClusterKey::new(&key.namespace, rival_name))?;
        let existing = caches.child::<Service>(&key.namespace, service);
        let holder = existing.as_ref().and_then(|service| controller_of(&service.metadata)).map(|owner| &*owner.uid);
        let message =
            format!("The CacheCluster {rival_name} needs the Service {service}; give this cluster another name");
        yields(own, rival.meta(), holder).then(|| Health::stalled("NameTaken", message))
    })
}

/// The Service stays with the cluster that has it, and otherwise goes to the older.
fn yields(own: &ObjectMeta, rival: &ObjectMeta, holder_uid: Option<&str>) -> bool {
    let holds = |cluster: &ObjectMeta| holder_uid.is_some() && cluster.uid.as_deref() == holder_uid;
    let rank = |cluster: &ObjectMeta| (!holds(cluster), cluster.creation_timestamp.clone(), cluster.name.clone());
    rank(own) > rank(rival)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn cluster(name: &str, year: u16) -> ObjectMeta {
        let created = format!("{year}-01-01T00:00:00Z");
        serde_json::from_value(json!({"name": name, "uid": name, "creationTimestamp": created})).unwrap()
    }

    #[test]
    fn exactly_one_of_two_rivals_yields() {
        for (year, holder, shop_yields) in [(2025, None, true), (2026, None, false), (2025, Some("shop"), false)] {
            let (shop, rival) = (cluster("shop", 2026), cluster("shop-nodes", year));
            assert_eq!((yields(&shop, &rival, holder), yields(&rival, &shop, holder)), (shop_yields, !shop_yields));
        }
    }
}
