//! The zone of each Kubernetes node. Nothing else about a Node is kept: there may be thousands.

use std::collections::{HashMap, HashSet};
use std::pin::pin;
use std::sync::Arc;

use futures::StreamExt;
use k8s_openapi::api::core::v1::Node;
use kube::core::PartialObjectMeta;
use kube::runtime::watcher::Event;
use kube::{Api, Client, ResourceExt};
use parking_lot::RwLock;
use tokio::sync::SetOnce;

use super::mirror::events;

const ZONE_LABEL: &str = "topology.kubernetes.io/zone";

#[derive(Default)]
pub struct Zones {
    by_host: RwLock<HashMap<String, String>>,
    listed: SetOnce<()>,
}

impl Zones {
    pub fn of(&self, host: &str) -> Option<String> {
        self.by_host.read().get(host).cloned()
    }

    /// Also resolves when the first list fails: an operator that may not read Nodes works without zones.
    pub async fn listed(&self) {
        self.listed.wait().await;
    }

    pub async fn follow(self: Arc<Self>, client: Client, rezoned: impl Fn(&str)) {
        let mut events = pin!(events(Api::<PartialObjectMeta<Node>>::all(client), None));
        let mut unconfirmed = HashSet::new();
        while let Some(event) = events.next().await {
            match event {
                Ok(Event::Init) => unconfirmed = self.by_host.read().keys().cloned().collect(),
                Ok(Event::Apply(node) | Event::InitApply(node)) => {
                    let host = node.name_any();
                    unconfirmed.remove(&host);
                    if self.set(&host, node.labels().get(ZONE_LABEL)) {
                        rezoned(&host);
                    }
                }
                Ok(Event::Delete(node)) => _ = self.set(&node.name_any(), None),
                Ok(Event::InitDone) => {
                    unconfirmed.drain().for_each(|host| _ = self.set(&host, None));
                    _ = self.listed.set(());
                }
                Err(_) => _ = self.listed.set(()),
            }
        }
    }

    /// Returns whether that is a change.
    fn set(&self, host: &str, zone: Option<&String>) -> bool {
        let mut by_host = self.by_host.write();
        let before = match zone {
            Some(zone) => by_host.insert(host.to_owned(), zone.clone()),
            None => by_host.remove(host),
        };
        before.as_ref() != zone
    }
}
