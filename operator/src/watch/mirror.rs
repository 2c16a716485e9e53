//! Following one kind of object.

use std::fmt::Debug;
use std::pin::pin;

use futures::{Stream, StreamExt};
use kube::runtime::WatchStreamExt;
use kube::runtime::reflector::ObjectRef;
use kube::runtime::reflector::store::Writer;
use kube::runtime::watcher::{self, Event};
use kube::{Api, Resource};
use serde::de::DeserializeOwned;
use tracing::warn;

/// Also how long a connection that has died in silence goes unnoticed.
const WATCH_SECONDS: u32 = 60;

pub trait Watched: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static {}

impl<K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static> Watched for K {}

/// Never ends. An error has been logged, and is followed by another try.
pub fn events<K: Watched>(api: Api<K>, labels: Option<&str>) -> impl Stream<Item = watcher::Result<Event<K>>> + use<K> {
    let url = api.resource_url().to_owned();
    let config = watcher::Config { label_selector: labels.map(str::to_owned), ..watcher::Config::default() };
    watcher::watcher(api, config.timeout(WATCH_SECONDS))
        .default_backoff()
        .modify(|object| object.meta_mut().managed_fields = None)
        .inspect(move |event| {
            if let Err(error) = event {
                warn!(url, %error, "cannot watch");
            }
        })
}

/// Keeps the store current. `changed` is then shown each object both as it was and as it is, since an edit can move
/// one from cluster to cluster.
pub async fn mirror<K: Watched>(
    events: impl Stream<Item = watcher::Result<Event<K>>>,
    mut writer: Writer<K>,
    changed: impl Fn(&K),
) {
    let (store, mut events) = (writer.as_reader(), pin!(events));
    while let Some(event) = events.next().await {
        let Ok(event) = event else { continue };
        let affected = || match &event {
            Event::Apply(object) | Event::Delete(object) => Vec::from_iter(store.get(&ObjectRef::from_obj(object))),
            // What was deleted while the watch was broken gets no event of its own.
            Event::InitDone => store.state(),
            Event::Init | Event::InitApply(_) => Vec::new(),
        };
        let before = affected();
        writer.apply_watcher_event(&event);
        before.iter().chain(&affected()).for_each(|object| changed(object));
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::collections::BTreeSet;

    use k8s_openapi::api::core::v1::Secret;
    use serde_json::json;

    use super::*;
    use crate::children::names::CLUSTER_LABEL;
    use crate::watch::scope::cluster_of_child;

    fn secret_of(cluster: &str) -> Secret {
        serde_json::from_value(json!({"metadata": {"name": "one", "labels": {CLUSTER_LABEL: cluster}}})).unwrap()
    }

    /// The clusters that hear of `events`, when the store starts with a Secret of `shop`.
    async fn told_of(events: Vec<Event<Secret>>) -> Vec<String> {
        let (mut writer, told) = (Writer::default(), RefCell::new(BTreeSet::new()));
        writer.apply_watcher_event(&Event::Apply(secret_of("shop")));
        let tell = |secret: &Secret| _ = told.borrow_mut().insert(cluster_of_child(secret).to_owned());
        mirror(futures::stream::iter(events).map(Ok), writer, tell).await;
        told.take().into_iter().collect()
    }

    #[tokio::test]
    async fn a_relabelled_child_is_news_to_both_clusters() {
        assert_eq!(told_of(vec![Event::Apply(secret_of("cart"))]).await, ["cart", "shop"]);
    }

    #[tokio::test]
    async fn a_deletion_that_the_watch_missed_is_noticed_at_the_next_list() {
        assert_eq!(told_of(vec![Event::Init, Event::InitDone]).await, ["shop"]);
    }
}
