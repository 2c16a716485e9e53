//! L1: copies of hot keys on the node that receives their reads, so that they cost no hop and do not melt their owner.
//!
//! A copy is the reply to a `GET`. The read that fills it names this node as a reader, so the owner says when the key
//! changes (see `stale_copies`), and a `PTTL` sent with it keeps the copy from outliving the key.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use epsilon_control::Policy;
use epsilon_control::report::Usage;
use epsilon_resp::Reply;
use epsilon_store::{Ledger, Place};
use indexmap::IndexMap;
use parking_lot::Mutex;

use crate::figures::TierFigures;
use crate::node::Configuration;

const DEFAULT_MEMORY_SHARE: u64 = 20;
/// L1 takes at most one part in so many of what unevictable data leaves of the budget.
const SPARE_SHARE: u64 = 4;
const COPY_OVERHEAD_BYTES: u64 = 128;
/// The reads that count towards `promoteAfterHits` are halved this often, and when so many keys have some.
const HEAT_WINDOW_MS: u64 = 10_000;
const MAX_WARM_KEYS: usize = 14_000;
/// A read that has not filled its copy by then never will.
const FILL_PATIENCE_MS: u64 = 5000;
const SAMPLE_COPIES: usize = 8;
const SWEEP_COPIES: usize = 4096;
/// Added to the database of a copy that is the answer for `EPSILON.GET`. A key has one copy, of either kind.
pub const DESCRIBED: u8 = 1 << 7;

pub struct HotKeys {
    state: Mutex<State>,
    /// Spares the writes of a node without L1 the lock.
    in_use: AtomicBool,
}

struct State {
    ledger: Arc<Ledger>,
    /// As for invalidation, a key is one key in all databases.
    copies: IndexMap<Box<[u8]>, KeyCopy>,
    bytes: u64,
    max_bytes: u64,
    max_entries: usize,
    heat: HashMap<u64, u32>,
    heat_since_ms: u64,
    last_fill: u64,
    next_swept: usize,
    /// By policy.
    figures: IndexMap<String, TierFigures>,
}

struct KeyCopy {
    database: u8,
    identity: u64,
    /// Its place among the figures.
    policy: usize,
    /// `None` while the read numbered `fill` is under way.
    reply: Option<Box<[u8]>>,
    fill: u64,
    expires_ms: u64,
    used_ms: u64,
    idle_ms: u64,
}

pub enum Lookup {
    /// The reply has been written.
    Hit,
    Miss,
    /// The key is hot: send this read as a reader, and [`fill`](HotKeys::fill) with its reply.
    Promote(Fill),
}

#[derive(Clone, Copy)]
pub struct Fill {
    number: u64,
    asked_ms: u64,
    ttl_ms: u64,
    /// The owner must see a hit in good time, to restart a sliding TTL or to refresh the value.
    owner_acts_on_hits: bool,
}

impl HotKeys {
    pub fn new(ledger: Arc<Ledger>) -> Self {
        let (copies, heat, figures) = Default::default();
        let (bytes, max_bytes, max_entries, heat_since_ms, last_fill, next_swept) = Default::default();
        let state = State {
            ledger,
            copies,
            bytes,
            max_bytes,
            max_entries,
            heat,
            heat_since_ms,
            last_fill,
            next_swept,
            figures,
        };
        Self { state: Mutex::new(state), in_use: false.into() }
    }

    #[inline]
    pub fn is_in_use(&self) -> bool {
        self.in_use.load(SeqCst)
    }

    pub fn get(
        &self,
        policy: &Policy,
        (database, key, place): (u8, &[u8], Place),
        may_promote: bool,
        now_ms: u64,
        reply: &mut Reply,
    ) -> Lookup {
        let Some(l1) = policy.l1 else { return Lookup::Miss };
        let state = &mut *self.state.lock();
        let known = state.figures.get_index_of(&policy.name);
        let number = known.unwrap_or_else(|| state.figures.insert_full(policy.name.clone(), TierFigures::default()).0);
        let mut is_filling = false;
        if let Some((index, _, copy)) = state.copies.get_full_mut(key).filter(|(.., copy)| copy.database == database) {
            match &copy.reply {
                _ if !copy.is_live(now_ms) => state.expire(index, now_ms),
                Some(bytes) => {
                    reply.bytes.extend_from_slice(bytes);
                    copy.used_ms = now_ms;
                    state.figures[number].hits += 1;
                    return Lookup::Hit;
                }
                None => is_filling = true,
            }
        }
        state.figures[number].misses += 1;
        if is_filling || !may_promote || state.warm(place, now_ms) < l1.promote_after_hits {
            return Lookup::Miss;
        }
        self.in_use.store(true, SeqCst);
        state.last_fill += 1;
        let (fill, expires_ms, idle_ms) = (state.last_fill, now_ms + FILL_PATIENCE_MS, l1.demote_after_idle_ms);
        let identity = place.identity();
        state.insert(
            key,
            KeyCopy { database, identity, policy: number, reply: None, fill, expires_ms, used_ms: now_ms, idle_ms },
        );
        let refreshes = policy.origin.as_ref().is_some_and(|origin| origin.refresh_ahead_percent.is_some());
        let owner_acts_on_hits = policy.ttl.sliding || refreshes;
        Lookup::Promote(Fill { number: fill, asked_ms: now_ms, ttl_ms: l1.ttl_ms, owner_acts_on_hits })
    }

    /// `key_ttl_ms` is what `PTTL` said. Nothing is kept if the key has been invalidated since the read was sent.
    pub fn fill(&self, fill: Fill, key: &[u8], reply: &[u8], key_ttl_ms: Option<i64>) {
        let mut state = self.state.lock();
        if state.copies.get(key).is_none_or(|copy| copy.fill != fill.number) {
            return;
        }
        let Some(mut copy) = state.remove(key) else { return };
        let life_ms = match key_ttl_ms {
            Some(-1) => fill.ttl_ms,
            Some(left_ms @ 1..) => fill.ttl_ms.min(if fill.owner_acts_on_hits { left_ms / 2 } else { left_ms } as u64),
            _ => 0,
        };
        let is_value = reply.starts_with(b"$") && !reply.starts_with(b"$-");
        if life_ms > 0 && is_value && reply.len() as u64 <= state.max_bytes / 4 {
            (copy.reply, copy.expires_ms) = (Some(reply.into()), fill.asked_ms + life_ms);
            state.figures[copy.policy].writes += 1;
            state.insert(key, copy);
        } else {
            // Or each read of a key that cannot be copied would cost its owner two.
            state.heat.remove(&copy.identity);
        }
    }

    pub fn holds(&self, database: u8, key: &[u8]) -> bool {
        let is_it = |copy: &KeyCopy| copy.database & !DESCRIBED == database && copy.reply.is_some();
        self.state.lock().copies.get(key).is_some_and(|copy| is_it(copy) && copy.is_live(crate::clock::uptime_ms()))
    }

    pub fn forget(&self, key: &[u8]) {
        if self.is_in_use() {
            self.state.lock().remove(key);
        }
    }

    pub fn clear(&self) {
        let mut state = self.state.lock();
        state.copies = IndexMap::new();
        state.figures.values_mut().for_each(|figures| (figures.entries, figures.bytes) = (0, 0));
        let bytes = std::mem::take(&mut state.bytes);
        state.ledger.repay(bytes);
    }

    /// Demotes what has expired or gone idle, and yields to memory pressure.
    pub fn tend(&self, configuration: &Configuration, now_ms: u64) {
        let (state, settings) = (&mut *self.state.lock(), &configuration.settings);
        let spare_bytes = state.ledger.budget_bytes().saturating_sub(state.ledger.pinned_bytes()) / SPARE_SHARE;
        state.max_bytes =
            settings.l1_bytes.unwrap_or(configuration.memory_bytes / DEFAULT_MEMORY_SHARE).min(spare_bytes);
        state.max_entries = settings.l1_max_entries as usize;
        for _ in 0..SWEEP_COPIES.min(state.copies.len()) {
            state.next_swept = (state.next_swept + 1) % state.copies.len();
            if !state.copies[state.next_swept].is_live(now_ms) {
                state.expire(state.next_swept, now_ms);
            }
        }
        state.shrink();
    }

    /// Without the latency.
    pub fn figures(&self, policy: &str) -> TierFigures {
        self.state.lock().figures.get(policy).copied().unwrap_or_default()
    }

    pub fn add_usage(&self, usage: &mut Usage) {
        let state = self.state.lock();
        usage.used_bytes += state.bytes;
        for (policy, &TierFigures { hits, .. }) in &state.figures {
            if let Some(total) = usage.policies.get_mut(policy) {
                (total.hits, total.l1_hits) = (total.hits + hits, hits);
            }
        }
    }
}

impl State {
    /// Counts a read that had to go to the owner, and returns how many there have been lately.
    fn warm(&mut self, place: Place, now_ms: u64) -> u32 {
        let windows = now_ms.saturating_sub(self.heat_since_ms) / HEAT_WINDOW_MS;
        if self.heat.len() >= MAX_WARM_KEYS || windows > 0 {
            self.heat_since_ms = now_ms;
            self.heat.retain(|_, reads| {
                *reads >>= windows.clamp(1, 31);
                *reads > 0
            });
        }
        let reads = self.heat.entry(place.identity()).or_default();
        *reads = reads.saturating_add(1);
        *reads
    }

    fn insert(&mut self, key: &[u8], copy: KeyCopy) {
        self.remove(key);
        self.bytes += copy.cost(key);
        self.ledger.borrow(copy.cost(key));
        let figures = &mut self.figures[copy.policy];
        figures.entries += u64::from(copy.reply.is_some());
        figures.bytes += copy.cost(key);
        self.copies.insert(key.into(), copy);
        self.shrink();
    }

    fn remove(&mut self, key: &[u8]) -> Option<KeyCopy> {
        self.remove_at(self.copies.get_index_of(key)?)
    }

    fn remove_at(&mut self, index: usize) -> Option<KeyCopy> {
        let (key, copy) = self.copies.swap_remove_index(index)?;
        self.bytes -= copy.cost(&key);
        self.ledger.repay(copy.cost(&key));
        let figures = &mut self.figures[copy.policy];
        figures.entries -= u64::from(copy.reply.is_some());
        figures.bytes -= copy.cost(&key);
        Some(copy)
    }

    /// A key that went idle has to become hot again. One whose copy merely grew old is still hot.
    fn expire(&mut self, index: usize, now_ms: u64) {
        let Some(copy) = self.remove_at(index) else { return };
        self.figures[copy.policy].expirations += u64::from(copy.reply.is_some());
        if now_ms >= copy.used_ms + copy.idle_ms {
            self.heat.remove(&copy.identity);
        }
    }

    /// The least recently used of a few goes first.
    fn shrink(&mut self) {
        while self.bytes > self.max_bytes || self.copies.len() > self.max_entries {
            let sample = std::iter::repeat_with(|| fastrand::usize(..self.copies.len())).take(SAMPLE_COPIES);
            let oldest = sample.min_by_key(|&index| self.copies[index].used_ms);
            if let Some(copy) = oldest.and_then(|index| self.remove_at(index)) {
                self.figures[copy.policy].evictions += u64::from(copy.reply.is_some());
            }
        }
    }
}

impl KeyCopy {
    fn is_live(&self, now_ms: u64) -> bool {
        now_ms < self.expires_ms.min(self.used_ms + self.idle_ms)
    }

    fn cost(&self, key: &[u8]) -> u64 {
        (key.len() + self.reply.as_ref().map_or(0, |reply| reply.len())) as u64 + COPY_OVERHEAD_BYTES
    }
}
