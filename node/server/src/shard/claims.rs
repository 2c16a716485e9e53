//! The keys of a shard whose values are being produced, by their origin or by a client with a lease, and those that
//! their origin does not have.
//!
//! A value is stored only under the token of a claim that still stands. Any write, deletion or invalidation of the key
//! ends the claim, and so does a change of owner. That is why a slow producer never overwrites anything newer.

use std::collections::BTreeMap;

use epsilon_control::PartitionId;
use epsilon_store::{Key, Rulebook, Selector, Target};
use tokio::sync::watch;
use xxhash_rust::xxh3::xxh3_64;

use crate::origins::{Loading, Tags};

const CLAIM_OVERHEAD_BYTES: usize = 160;
/// A load has a task and a request besides.
const LOAD_BYTES: usize = 2048;
const MAX_BARRED_TAGS: usize = 256;
const SWEEP_INTERVAL_MS: u64 = 1000;

/// Two keys with one name can only end each other's claims.
type Name = (PartitionId, u64, u8);

#[derive(Default)]
pub struct Claims {
    held: BTreeMap<Name, Claim>,
    bytes: usize,
    swept_ms: u64,
}

pub struct Claim {
    pub state: State,
    pub until_ms: u64,
    key: Box<[u8]>,
    token: u64,
}

pub enum State {
    Loading {
        loading: Loading,
        /// Those that the value will have.
        tags: Tags,
    },
    Leased {
        /// Those who wait for the holder hear this being dropped.
        holder: watch::Sender<()>,
        /// Hashes of those invalidated since it began. Nobody knows yet which tags the value will have.
        barred_tags: Vec<u64>,
    },
    NotFound,
    /// The origin was asked in the background a moment ago, and is not to be asked so again yet.
    Resting,
}

impl State {
    /// It is only remembered: nobody waits for it.
    fn is_memo(&self) -> bool {
        matches!(self, Self::NotFound | Self::Resting)
    }
}

impl Claim {
    fn bytes(&self) -> usize {
        self.key.len() + CLAIM_OVERHEAD_BYTES + if matches!(self.state, State::Loading { .. }) { LOAD_BYTES } else { 0 }
    }
}

impl Claims {
    #[inline]
    pub fn get(&self, key: &Key<'_>, now_ms: u64) -> Option<&Claim> {
        self.held.get(&name(key)).filter(|claim| now_ms < claim.until_ms && *claim.key == *key.bytes)
    }

    /// Replaces the key's claim, and returns the new one's token. `None`: there is no room.
    pub fn make(&mut self, key: &Key<'_>, state: State, until_ms: u64, max_bytes: usize) -> Option<u64> {
        self.end(key);
        let claim = Claim { state, until_ms, key: key.bytes.into(), token: fastrand::u64(..) };
        if self.bytes + claim.bytes() > max_bytes {
            // Half at a stroke, so that the next many claims find room.
            self.retain(|_, claim| !claim.state.is_memo() || fastrand::bool());
        }
        if self.bytes + claim.bytes() > if claim.state.is_memo() { max_bytes / 2 } else { max_bytes } {
            return None;
        }
        self.bytes += claim.bytes();
        Some(self.held.entry(name(key)).or_insert(claim).token)
    }

    #[inline]
    pub fn end(&mut self, key: &Key<'_>) {
        if !self.held.is_empty() {
            self.remove(key);
        }
    }

    /// Ends the claim with this token, and returns whether it was still good for a value with these tags.
    pub fn release(&mut self, key: &Key<'_>, token: u64, tags: &[&[u8]], now_ms: u64) -> bool {
        let Some(claim) = self.get(key, now_ms).filter(|claim| claim.token == token) else { return false };
        let is_good = match &claim.state {
            State::Leased { barred_tags, .. } => !tags.iter().any(|tag| barred_tags.contains(&xxh3_64(tag))),
            _ => true,
        };
        self.remove(key);
        is_good
    }

    pub fn invalidate(&mut self, partition: PartitionId, selector: &Selector, rules: &Rulebook) {
        let is_ended = |&(.., database): &Name, claim: &mut Claim| match (&selector.target, &mut claim.state) {
            _ if !selector.reaches(rules, database, &claim.key) => false,
            (Target::Tag(_), State::NotFound | State::Resting) => false,
            (Target::Tag(tag), State::Loading { tags, .. }) => tags.contains(tag),
            (Target::Tag(tag), State::Leased { barred_tags, .. }) if barred_tags.len() < MAX_BARRED_TAGS => {
                barred_tags.push(xxh3_64(tag));
                false
            }
            _ => true,
        };
        let ended = self.held.extract_if((partition, 0, 0)..(partition + 1, 0, 0), is_ended);
        self.bytes -= ended.map(|(_, claim)| claim.bytes()).sum::<usize>();
    }

    pub fn forget(&mut self, is_forgotten: impl Fn(PartitionId) -> bool) {
        self.retain(|&(partition, ..), _| !is_forgotten(partition));
    }

    /// Ends the claims on keys that now have another policy, or whose policy has other prefixes, origin or mode.
    pub fn follow_rules(&mut self, before: &Rulebook, after: &Rulebook) {
        let mut verdicts = BTreeMap::new();
        self.retain(|&(.., database), claim| {
            let classes = (before.classify(database, &claim.key), after.classify(database, &claim.key));
            *verdicts.entry(classes).or_insert_with(|| {
                let (old, new) = (&before.rule(classes.0).policy, &after.rule(classes.1).policy);
                old.name == new.name && old.prefixes == new.prefixes && old.mode == new.mode && old.origin == new.origin
            })
        });
    }

    pub fn sweep(&mut self, now_ms: u64) {
        if now_ms.abs_diff(self.swept_ms) >= SWEEP_INTERVAL_MS {
            self.swept_ms = now_ms;
            self.retain(|_, claim| now_ms < claim.until_ms);
        }
    }

    #[inline(never)]
    fn remove(&mut self, key: &Key<'_>) {
        self.bytes -= self.held.remove(&name(key)).map_or(0, |claim| claim.bytes());
    }

    fn retain(&mut self, mut stays: impl FnMut(&Name, &Claim) -> bool) {
        let gone = self.held.extract_if(.., |name, claim| !stays(name, claim));
        self.bytes -= gone.map(|(_, claim)| claim.bytes()).sum::<usize>();
    }
}

#[inline]
fn name(key: &Key<'_>) -> Name {
    (key.place.partition, key.place.identity(), key.database)
}
