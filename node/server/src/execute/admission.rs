//! Whether a request is within its policy's rate, and finding the room for a write before it runs.

use epsilon_store::{Gate, Key, Room};

use super::{Executor, Job};
use crate::figures::Shortage;

/// Other shards are asked to free memory at most this often for one write.
pub const MAX_ROOM_REQUESTS: usize = 8;

pub enum Admission {
    Granted,
    Refused(String),
    /// Values that are on their way to the disk take the room.
    Wait,
    /// That shard has cheaper keys to evict.
    Ask {
        shard: usize,
        bytes: u64,
    },
}

impl Executor<'_> {
    /// A request counts once, under the policy of its first key.
    #[inline]
    pub(super) fn exceeded_rate(&mut self, keys: &[Key<'_>]) -> Option<String> {
        let key = keys.first()?;
        let store = &mut self.locks.shard_of_mut(key.place.partition).store;
        if store.admit_request(key.class) {
            return None;
        }
        let policy = &store.rules().rule(key.class).policy;
        let rate = policy.limits.requests_per_second?;
        Some(format!("ERR too many requests: limits.requestsPerSecond of policy {} is {rate}", policy.name))
    }

    /// Makes room for about as much as the request brings.
    #[inline]
    pub(super) fn admit(&mut self, job: &Job<'_>, keys: &[Key<'_>]) -> Admission {
        let bytes = job.request.args_from(1).map(<[u8]>::len).sum::<usize>();
        for key in keys {
            let (store, replicator) = self.locks.shard_of_mut(key.place.partition).halves();
            let rule = store.rules().rule(key.class);
            // The command is about to refuse it, so nothing should be evicted for it.
            let is_too_large =
                key.bytes.len().max((bytes / keys.len()).saturating_sub(key.bytes.len())) > self.max_value_bytes;
            if is_too_large || !rule.accepts_key(key.bytes) {
                continue;
            }
            if store.is_tiered(key.class) && store.disk_gate(key.class, true) == Gate::Full {
                self.node.meters.count_refusal(&rule.policy.name, Shortage::Disk);
                let policy = policy_phrase(&rule.policy.name);
                return Admission::Refused(format!(
                    "OOM command not allowed for {policy}: l3.size is full of keys that may not be evicted"
                ));
            }
            let followers_full = rule.pins_keys() && self.node.peers.is_any_full(&self.node.map, key.place.partition);
            let bytes = (bytes / keys.len()).min(rule.policy.limits.entry_bytes as usize + key.bytes.len());
            let room = if followers_full { Room::Exhausted } else { store.make_room(key, bytes, replicator) };
            let refused = |shortage| {
                let policy = &store.rules().rule(key.class).policy.name;
                self.node.meters.count_refusal(policy, shortage);
                policy_phrase(policy)
            };
            return match room {
                Room::Made => continue,
                Room::Wait => Admission::Wait,
                Room::Elsewhere(shard) => Admission::Ask { shard, bytes: 2 * bytes as u64 },
                Room::Exhausted => Admission::Refused(format!(
                    "OOM command not allowed for {}: the memory is full of keys that may not be evicted",
                    refused(Shortage::Memory)
                )),
                Room::OverQuota(limit) => Admission::Refused(format!(
                    "OOM command not allowed for {}: it is at its {limit}, and has no key that may be evicted",
                    refused(Shortage::Quota)
                )),
            };
        }
        Admission::Granted
    }

    /// For a write in the middle of a transaction or a script, which cannot let go of its locks. A shard that it does
    /// not hold pays afterwards.
    pub(super) fn admit_in_place(&mut self, job: &Job<'_>, keys: &[Key<'_>]) -> Result<(), String> {
        for _ in 0..MAX_ROOM_REQUESTS {
            match self.admit(job, keys) {
                // It cannot wait, and the room is on its way.
                Admission::Granted | Admission::Wait => break,
                Admission::Refused(error) => return Err(error),
                Admission::Ask { shard, bytes } if self.locks.holds(shard) => self.give_way(shard, bytes),
                Admission::Ask { shard, bytes } => {
                    self.debts.push((shard, bytes / 2));
                    break;
                }
            }
        }
        Ok(())
    }

    pub(super) fn give_way(&mut self, shard: usize, bytes: u64) {
        let (store, recorder) = self.locks.shard_mut(shard).halves();
        store.give_way(bytes, recorder);
    }
}

fn policy_phrase(name: &str) -> String {
    if name.is_empty() { "a key that no policy matches".to_owned() } else { format!("policy {name}") }
}
