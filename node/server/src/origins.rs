//! The origins of this node's policies, and the loads from them. They run on the main thread.
//!
//! Only a key's owner loads it, under a claim that later readers join, so there is one fetch across the cluster.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwap;
use epsilon_commands::lookup;
use epsilon_control::origin::OriginSource;
use epsilon_control::report::{OriginUsage, Usage};
use epsilon_control::{PartitionMap, Policy};
use epsilon_origin::{FetchError, Fetched, Origin, ReplyBudget, Request, Urgency};
use epsilon_replication::Access;
use epsilon_resp::{OwnedRequest, Reply};
use epsilon_store::{Selector, Target};
use epsilon_values::MAX_NOTE_BYTES;
use tokio::sync::watch;
use xxhash_rust::xxh3::xxh3_64;

use crate::clock;
use crate::execute::{Executor, Job, Verdict};
use crate::health::Category;
use crate::node::Node;
use crate::shard::claims::State;

/// Replies that are being read may take one part in so many of the node's memory.
const REPLY_SHARE: u64 = 8;
/// Between two background fetches of one key.
const REST_MS: u64 = 250;
/// A value is handed to those who wait for it without being stored, if its partition is busy for this long.
const FILL_PATIENCE: Duration = Duration::from_millis(100);

/// `None` until the load has ended.
pub type Loading = watch::Receiver<Option<Arc<Loaded>>>;
pub type Tags = Arc<[Box<[u8]>]>;

pub enum Loaded {
    /// `refusal` is why it was not stored, if that was for any reason but a newer write.
    Value {
        fetched: Fetched,
        is_stored: bool,
        refusal: Option<Vec<u8>>,
    },
    NotFound,
    Failed(FetchError),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Somebody waits for it.
    Miss,
    Refresh,
    /// Under `Shadow`, with a hash of the value that was served.
    Compare(u64),
}

pub struct Origins {
    by_policy: ArcSwap<HashMap<String, Arc<Source>>>,
    budget: ReplyBudget,
}

/// One policy's origin.
pub struct Source {
    policy: Policy,
    origin: Arc<Origin>,
    pub stale_hits: AtomicU64,
    comparisons: AtomicU64,
    mismatches: AtomicU64,
}

pub struct Load {
    pub source: Arc<Source>,
    pub database: u8,
    pub key: Box<[u8]>,
    pub token: u64,
    pub purpose: Purpose,
    /// Those of the value that it replaces, which the new one keeps.
    pub tags: Tags,
    pub done: watch::Sender<Option<Arc<Loaded>>>,
}

impl Origins {
    pub fn new(memory_bytes: u64) -> Self {
        Self { by_policy: ArcSwap::default(), budget: ReplyBudget::new((memory_bytes / REPLY_SHARE) as usize) }
    }

    pub fn of(&self, policy: &Policy) -> Option<Arc<Source>> {
        self.by_policy.load().get(&policy.name).cloned()
    }

    /// An origin that has not changed keeps its connections, its breaker and its counters.
    pub fn revise(&self, policies: &[Policy]) {
        let before = self.by_policy.load_full();
        let revise = |policy: &Policy| {
            let spec = policy.origin.as_ref()?;
            let known = before.get(&policy.name).filter(|known| known.policy.origin == policy.origin);
            let carried = |count: fn(&Source) -> &AtomicU64| known.map_or(0, |known| count(known).load(Relaxed)).into();
            let source = match known {
                Some(known) if known.policy == *policy => known.clone(),
                _ => Arc::new(Source {
                    policy: policy.clone(),
                    origin: known.map_or_else(|| Origin::new(spec, self.budget.clone()).into(), |it| it.origin.clone()),
                    stale_hits: carried(|source| &source.stale_hits),
                    comparisons: carried(|source| &source.comparisons),
                    mismatches: carried(|source| &source.mismatches),
                }),
            };
            Some((policy.name.clone(), source))
        };
        self.by_policy.store(Arc::new(policies.iter().filter_map(revise).collect()));
    }

    /// A node gets the part of each rate cap that goes with the partitions it leads.
    pub fn share_rates(&self, node: &Node, map: &PartitionMap) {
        let led = map.partitions.iter().filter(|assignment| assignment.primary == Some(node.id)).count();
        // One that the map gives none may still be handing its last ones off.
        if led > 0 {
            let share = led as f64 / map.partitions.len() as f64;
            self.by_policy.load().values().for_each(|source| source.origin.set_share(share));
        }
    }

    pub fn add_usage(&self, usage: &mut Usage) {
        for (policy, source) in self.by_policy.load().iter() {
            let [stale_hits, comparisons, mismatches] =
                [&source.stale_hits, &source.comparisons, &source.mismatches].map(|count| count.load(Relaxed));
            let figures = OriginUsage { stale_hits, comparisons, mismatches, ..source.origin.usage() };
            usage.origins.insert(policy.clone(), figures);
        }
    }
}

impl Source {
    pub fn has_spare_rate(&self) -> bool {
        self.origin.has_spare_rate()
    }

    pub async fn fetch(&self, node: &Node, key: &[u8], urgency: Urgency) -> Result<Option<Fetched>, FetchError> {
        let Some(id) = self.id_of(key) else { return Ok(None) };
        let max_bytes = node.max_reply_bytes().max(self.policy.limits.entry_bytes as usize);
        let max_bytes = max_bytes.min(node.configuration.load().max_value_bytes());
        let fetched = self.origin.fetch(Request { key, id, max_bytes, urgency }).await;
        let record = |error: &_| node.health.record(Category::Origin, 1, self.error(error));
        fetched.inspect_err(record)
    }

    /// The whole error reply for a load that failed.
    pub fn error(&self, error: &FetchError) -> String {
        let code = if matches!(error, FetchError::RateCapped) { "TRYAGAIN" } else { "ERR" };
        format!("{code} origin of policy {}: {error}", self.policy.name)
    }

    /// The key less its prefix. A file's rows are for the first prefix only.
    fn id_of<'k>(&self, key: &'k [u8]) -> Option<&'k [u8]> {
        let is_file = matches!(self.policy.origin.as_ref()?.source, OriginSource::File { .. });
        let prefixes = self.policy.prefixes.iter().take(if is_file { 1 } else { usize::MAX });
        prefixes.filter_map(|prefix| key.strip_prefix(prefix.as_bytes())).min_by_key(|id| id.len())
    }
}

impl Load {
    pub async fn run(self, node: Arc<Node>) {
        let urgency = if self.purpose == Purpose::Miss { Urgency::Waiting } else { Urgency::Background };
        let loaded = match self.source.fetch(&node, &self.key, urgency).await {
            Ok(Some(fetched)) if !matches!(self.purpose, Purpose::Compare(_)) => self.fill(&node, fetched).await,
            Ok(Some(fetched)) => Loaded::Value { fetched, is_stored: false, refusal: None },
            Ok(None) => Loaded::NotFound,
            Err(error) => Loaded::Failed(error),
        };
        self.conclude(&node, &loaded);
        self.done.send_replace(Some(Arc::new(loaded)));
    }

    /// It is an ordinary write under the claim's token, and so is admitted, replicated and announced like any other.
    async fn fill(&self, node: &Node, fetched: Fetched) -> Loaded {
        let (request, command) = (self.write_request(&fetched), lookup(b"epsilon.set").expect("a command"));
        let (job, place) = (Job::new(command, request.as_request(), self.database), node.layout.place(&self.key));
        let mut reply = Reply::default();
        let write = || Executor::new(node).run(&job, &[place], &mut reply, Some(&mut Vec::new())) != Verdict::Hold;
        node.wait_until(FILL_PATIENCE, write).await;
        let is_stored = reply.bytes.starts_with(b"$") && !reply.bytes.starts_with(b"$-");
        Loaded::Value { fetched, is_stored, refusal: Some(reply.bytes).filter(|reply| reply.starts_with(b"-")) }
    }

    fn write_request(&self, fetched: &Fetched) -> OwnedRequest {
        let token = format!("{:x}", self.token);
        let mut request =
            OwnedRequest::from_args([b"epsilon.set", &*self.key, &fetched.value, b"lease", token.as_bytes()]);
        let ttl_ms = fetched.ttl_ms.map(|ttl_ms| ttl_ms.max(1).to_string());
        let is_fit = |text: &&str| (1..=MAX_NOTE_BYTES).contains(&text.len()) && !text.contains(char::is_control);
        let options = [("px", ttl_ms.as_deref()), ("type", fetched.content_type.as_deref().filter(is_fit))];
        let options = options.into_iter().filter_map(|(name, value)| Some((name, value?.as_bytes())));
        for (name, value) in options.chain(self.tags.iter().map(|tag| ("tag", &**tag))) {
            request.push(name.as_bytes());
            request.push(value);
        }
        request
    }

    /// Ends the claim, unless a write has, and remembers what is worth it.
    fn conclude(&self, node: &Node, loaded: &Loaded) {
        let (place, now_ms) = (node.layout.place(&self.key), clock::unix_ms());
        let mut shard = node.lock(node.layout.store_of(place.partition), now_ms);
        let (store, recorder) = shard.halves();
        let key = store.key(place, self.database, &self.key);
        let has_stood = recorder.claims.release(&key, self.token, &[], now_ms);
        // A client that keeps a value which the cache does not hold would never hear that it has changed.
        if matches!(loaded, Loaded::Value { is_stored: false, .. }) && self.done.receiver_count() > 0 {
            recorder.readers.changed(node, &self.key, 0);
        }
        if !has_stood || recorder.access(place.partition) != Access::Lead {
            return;
        }
        let (state, for_ms) = match (self.purpose, loaded) {
            (Purpose::Compare(served), Loaded::Value { .. } | Loaded::NotFound) => {
                let is_same = matches!(loaded, Loaded::Value { fetched, .. } if xxh3_64(&fetched.value) == served);
                self.source.comparisons.fetch_add(1, Relaxed);
                self.source.mismatches.fetch_add((!is_same).into(), Relaxed);
                (State::Resting, REST_MS)
            }
            (_, Loaded::NotFound) if !store.rules().rule(key.class).is_bypassed() => {
                let (target, databases) = (Target::Key(self.key.clone()), 1 << self.database);
                store.invalidate(
                    place.partition,
                    0,
                    &Selector { target, databases, ..Selector::everything() },
                    recorder,
                );
                (State::NotFound, self.source.policy.origin.as_ref().map_or(0, |origin| origin.not_found_ttl_ms))
            }
            _ => (State::Resting, REST_MS),
        };
        recorder.claims.make(&key, state, now_ms + for_ms, node.max_claim_bytes());
    }
}
