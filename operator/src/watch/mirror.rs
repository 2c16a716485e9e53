//! Following one kind of object.

use std::fmt::Debug;
use std::pin::pin;
use std::time::Duration;

use futures::{Stream, StreamExt, stream};
use kube::runtime::WatchStreamExt;
use kube::runtime::reflector::ObjectRef;
use kube::runtime::reflector::store::Writer;
use kube::runtime::watcher::{self, Event};
use kube::{Api, Resource};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep};
use tracing::warn;

/// Also how long a connection that has died in silence goes unnoticed.
const WATCH_SECONDS: u32 = 60;
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

pub trait Watched: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static {}

impl<K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static> Watched for K {}

/// Never ends. An error has been logged, and is followed by another try.
pub fn events<K: Watched>(api: Api<K>, labels: Option<&str>) -> impl Stream<Item = watcher::Result<Event<K>>> + use<K> {
    let url = api.resource_url().to_owned();
    let config = watcher::Config { label_selector: labels.map(str::to_owned), ..watcher::Config::default() };
    let mut retries = Retries::default();
    let events = watcher::watcher(api, config.timeout(WATCH_SECONDS));
    events.modify(|object| object.meta_mut().managed_fields = None).flat_map(move |event| {
        let pause = retries.pause_after(&event, Instant::now());
        if let Err(error) = &event {
            warn!(url, %error, "cannot watch");
        }
        let waiting = stream::iter(pause).filter_map(async |pause| {
            sleep(pause).await;
            None
        });
        stream::iter([event]).chain(waiting)
    })
}

/// kube's own back-off starts over at the `Init` that precedes each failing list, and so never grows.
#[derive(Default)]
struct Retries {
    /// When the watch last failed, and the pause that it got.
    last: Option<(Instant, Duration)>,
}

impl Retries {
    fn pause_after<K>(&mut self, event: &watcher::Result<Event<K>>, now: Instant) -> Option<Duration> {
        match event {
            Ok(Event::Apply(_) | Event::Delete(_)) => self.last = None,
            // A list may succeed each time, and the watch after it fail.
            Ok(Event::Init | Event::InitApply(_) | Event::InitDone) => {}
            Err(_) => {
                let recent = self.last.filter(|(failed_at, _)| now < *failed_at + 2 * LONGEST_PAUSE);
                let pause = recent.map_or(FIRST_PAUSE, |(_, pause)| LONGEST_PAUSE.min(2 * pause));
                self.last = Some((now, pause));
                return Some(pause);
            }
        }
        None
    }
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
        mirror(stream::iter(events).map(Ok), writer, tell).await;
        told.take().into_iter().collect()
    }

    #[test]
    fn a_list_that_keeps_failing_is_tried_ever_less_often_until_the_watch_works() {
        let (mut retries, now) = (Retries::default(), Instant::now());
        let mut fail_after = |event| {
            assert_eq!(retries.pause_after(&Ok(event), now), None);
            retries.pause_after::<Secret>(&Err(watcher::Error::NoResourceVersion), now).unwrap().as_millis()
        };
        assert_eq!([(); 8].map(|()| fail_after(Event::Init)), [500, 1000, 2000, 4000, 8000, 16_000, 30_000, 30_000]);
        assert_eq!(fail_after(Event::Apply(secret_of("shop"))), 500);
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
