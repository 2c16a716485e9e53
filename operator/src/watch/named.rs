//! The Secrets and ConfigMaps that one cluster and its policies name.
//!
//! Only those are fetched and held. Word of a change comes from a watch on the metadata of the namespace's objects of
//! that kind, of which nothing is kept, so a cluster costs two watches at most however many objects it names.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::sync::Arc;

use epsilon_crds::GROUP;
use epsilon_crds::references::{Entries, Kind, Lookup, Reference, Unavailable};
use futures::{StreamExt, stream};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::core::{ObjectMeta, PartialObjectMeta};
use kube::runtime::watcher::Event;
use kube::{Api, Client, ResourceExt};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::JoinSet;

use super::mirror::{Watched, events};
use crate::api_call::{CallError, call};
use crate::children::names::{MANAGED_BY_LABEL, OPERATOR};

const MAX_CONCURRENT_FETCHES: usize = 16;
const MAX_HELD_BYTES: usize = 32 << 20;
/// No field has a use for one of these, and an origin's Secret is sent to wherever its URL points.
const FOREIGN_TYPES: [&str; 6] = [
    "kubernetes.io/service-account-token",
    "kubernetes.io/dockercfg",
    "kubernetes.io/dockerconfigjson",
    "kubernetes.io/ssh-auth",
    "bootstrap.kubernetes.io/token",
    "helm.sh/release.v1",
];

type Found = Result<Arc<Entries>, Unavailable>;

pub struct NamedObjects {
    client: Client,
    namespace: String,
    held: BTreeMap<Reference, Found>,
    /// The sizes of those that there was no room for.
    turned_away: BTreeMap<Reference, usize>,
    changes: Arc<Changes>,
    /// Dropping one ends its watch.
    watches: BTreeMap<Kind, JoinSet<()>>,
}

struct Changes {
    /// Whether each wanted object may differ from what is held.
    is_stale: Mutex<BTreeMap<Reference, bool>>,
    waker: Arc<Notify>,
}

impl NamedObjects {
    /// `waker` is notified when a wanted object changes.
    pub fn new(client: Client, namespace: String, waker: Arc<Notify>) -> Self {
        let changes = Arc::new(Changes { is_stale: Mutex::default(), waker });
        Self {
            client,
            namespace,
            held: BTreeMap::new(),
            turned_away: BTreeMap::new(),
            changes,
            watches: BTreeMap::new(),
        }
    }

    /// Fetches what is new or has changed, and forgets what is not wanted. What cannot be fetched stays as it was.
    pub async fn refresh(&mut self, wanted: &BTreeSet<Reference>) -> Result<(), CallError> {
        self.held.retain(|reference, _| wanted.contains(reference));
        self.turned_away.retain(|reference, _| wanted.contains(reference));
        let due = self.changes.take_due(wanted);
        self.watch(wanted.iter().map(|reference| reference.kind).collect());

        let (client, namespace) = (self.client.clone(), self.namespace.clone());
        let fetches = stream::iter(due).map(|reference| fetch(&client, &namespace, reference));
        let (mut fetches, mut result) = (pin!(fetches.buffered(MAX_CONCURRENT_FETCHES)), Ok(()));
        while let Some((reference, fetched)) = fetches.next().await {
            match fetched {
                Ok(found) => self.hold(reference, found),
                Err(error) => {
                    self.changes.is_stale.lock().insert(reference, true);
                    result = Err(error);
                }
            }
        }
        self.recall_what_fits();
        result
    }

    fn hold(&mut self, reference: Reference, found: Found) {
        self.held.remove(&reference);
        self.turned_away.remove(&reference);
        let bytes = size_bytes(&found);
        if bytes <= self.room_bytes() {
            self.held.insert(reference, found);
            return;
        }
        let refusal =
            format!("does not fit in the {} MiB that a cluster and its policies may name", MAX_HELD_BYTES >> 20);
        self.turned_away.insert(reference.clone(), bytes);
        self.held.insert(reference, Err(Unavailable::Unusable(refusal)));
    }

    fn recall_what_fits(&mut self) {
        let room_bytes = self.room_bytes();
        for (reference, _) in self.turned_away.extract_if(.., |_, bytes| *bytes <= room_bytes) {
            self.changes.is_stale.lock().insert(reference, true);
            self.changes.waker.notify_one();
        }
    }

    fn room_bytes(&self) -> usize {
        MAX_HELD_BYTES - self.held.values().map(size_bytes).sum::<usize>()
    }

    fn watch(&mut self, kinds: BTreeSet<Kind>) {
        self.watches.retain(|kind, _| kinds.contains(kind));
        for kind in kinds {
            let (client, namespace, changes) = (&self.client, &self.namespace, &self.changes);
            self.watches.entry(kind).or_insert_with(|| {
                let (mut task, client, changes) = (JoinSet::new(), client.clone(), changes.clone());
                match kind {
                    Kind::Secret => task
                        .spawn(changes.follow::<PartialObjectMeta<Secret>>(kind, Api::namespaced(client, namespace))),
                    Kind::ConfigMap => task.spawn(
                        changes.follow::<PartialObjectMeta<ConfigMap>>(kind, Api::namespaced(client, namespace)),
                    ),
                };
                task
            });
        }
    }
}

impl Lookup for NamedObjects {
    fn find(&self, reference: &Reference) -> Found {
        self.held.get(reference).cloned().unwrap_or_else(|| Err(unusable("cannot be read just now")))
    }
}

impl Changes {
    /// They count as fresh from now, so that a change during the fetch is not lost.
    fn take_due(&self, wanted: &BTreeSet<Reference>) -> Vec<Reference> {
        let fresh = wanted.iter().map(|reference| (reference.clone(), false)).collect();
        let before = std::mem::replace(&mut *self.is_stale.lock(), fresh);
        wanted.iter().filter(|reference| before.get(reference) != Some(&false)).cloned().collect()
    }

    async fn follow<K: Watched>(self: Arc<Self>, kind: Kind, api: Api<K>) {
        let mut events = pin!(events(api, None));
        while let Some(event) = events.next().await {
            let name = match event {
                Ok(Event::Apply(object) | Event::Delete(object)) => Some(object.name_any()),
                // Anything may have happened while there was no watch.
                Ok(Event::InitDone) => None,
                Ok(Event::Init | Event::InitApply(_)) | Err(_) => continue,
            };
            for (reference, is_stale) in self.is_stale.lock().iter_mut() {
                if reference.kind == kind && name.as_ref().is_none_or(|name| *name == reference.name) {
                    *is_stale = true;
                    self.waker.notify_one();
                }
            }
        }
    }
}

async fn fetch(client: &Client, namespace: &str, reference: Reference) -> (Reference, Result<Found, CallError>) {
    let (client, name) = (client.clone(), &reference.name);
    let fetched = match reference.kind {
        Kind::Secret => call(Api::namespaced(client, namespace).get(name)).await.map(of_secret),
        Kind::ConfigMap => call(Api::namespaced(client, namespace).get(name)).await.map(of_config_map),
    };
    let found = match fetched {
        Err(CallError::Refused(status)) if status.is_not_found() => Ok(Err(Unavailable::Missing)),
        Err(CallError::Refused(status)) if status.is_forbidden() => {
            Ok(Err(unusable("may not be read by the operator")))
        }
        other => other,
    };
    (reference, found)
}

fn size_bytes(found: &Found) -> usize {
    found.iter().flat_map(|entries| entries.values()).map(Vec::len).sum()
}

fn of_secret(secret: Secret) -> Found {
    if let Some(kind) = secret.type_.as_deref().filter(|kind| FOREIGN_TYPES.contains(kind)) {
        return Err(unusable(&format!("is of the type {kind}, which no resource may name")));
    }
    entries(&secret.metadata, bytes(secret.data))
}

fn of_config_map(map: ConfigMap) -> Found {
    let text = map.data.into_iter().flatten().map(|(key, text)| (key, text.into_bytes()));
    entries(&map.metadata, text.chain(bytes(map.binary_data)))
}

fn bytes(data: Option<BTreeMap<String, ByteString>>) -> impl Iterator<Item = (String, Vec<u8>)> {
    data.into_iter().flatten().map(|(key, bytes)| (key, bytes.0))
}

/// An origin's Secret is sent to wherever its URL points, so it must not be a cluster's password or authority.
fn entries(metadata: &ObjectMeta, data: impl Iterator<Item = (String, Vec<u8>)>) -> Found {
    let is_owned = metadata.owner_references.iter().flatten().any(|owner| owner.api_version.starts_with(GROUP));
    let manager = metadata.labels.as_ref().and_then(|labels| labels.get(MANAGED_BY_LABEL));
    if is_owned || manager.is_some_and(|manager| manager == OPERATOR) {
        return Err(unusable("is the operator's own, which no resource may name"));
    }
    Ok(Arc::new(data.collect()))
}

fn unusable(reason: &str) -> Unavailable {
    Unavailable::Unusable(reason.to_owned())
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use futures::FutureExt;
    use kube::Config;
    use serde_json::json;

    use super::*;
    use crate::children::secret::secret;
    use crate::children::shop;

    #[test]
    fn neither_the_operators_own_secret_nor_a_token_can_be_named() {
        let own = secret(&shop(json!({})), "any".to_owned(), [("password", "hush")]);
        let (mut unlabelled, mut disowned) = (own.clone(), own.clone());
        (unlabelled.metadata.labels, disowned.metadata.owner_references) = (None, None);
        let plain = Secret { metadata: ObjectMeta::default(), ..own.clone() };
        let token = Secret { type_: Some(FOREIGN_TYPES[0].to_owned()), ..plain.clone() };
        let verdicts = [own, unlabelled, disowned, token, plain].map(|secret| of_secret(secret).is_ok());
        assert_eq!(verdicts, [false, false, false, false, true]);
    }

    #[tokio::test]
    async fn an_object_that_was_too_much_is_fetched_again_once_there_is_room() {
        _ = epsilon_link::crypto_provider().install_default();
        let silent_server = TcpListener::bind("127.0.0.1:0").unwrap();
        let config = Config::new(format!("http://{}", silent_server.local_addr().unwrap()).parse().unwrap());
        let waker = Arc::new(Notify::new());
        let mut objects = NamedObjects::new(config.try_into().unwrap(), "retail".to_owned(), waker.clone());
        let [first, second] = ["first", "second"].map(Reference::secret);
        let (both, alone) = (BTreeSet::from([first, second.clone()]), BTreeSet::from([second.clone()]));
        let large = Arc::new(Entries::from([("key".to_owned(), vec![0; MAX_HELD_BYTES / 2 + 1])]));
        for reference in objects.changes.take_due(&both) {
            objects.hold(reference, Ok(large.clone()));
        }
        assert!(objects.find(&second).is_err());

        for (wanted, due) in [(both, vec![]), (alone, vec![second])] {
            objects.refresh(&wanted).await.unwrap();
            let woken = waker.notified().now_or_never().is_some();
            assert_eq!((woken, objects.changes.take_due(&wanted)), (!due.is_empty(), due));
        }
    }
}
