//! What the disk tier asks of a job before it runs.

use epsilon_commands::{Durability, Flags, WriteOptions};
use epsilon_control::policy::WriteMode;
use epsilon_store::{Gate, Key, Place};

use super::{Executor, Job, LeaseOptions, Verdict};
use crate::reading::Reach;

/// For a flush, which no policy speaks for.
const FLUSH_TIMEOUT_MS: u64 = 5000;

impl Executor<'_> {
    /// Holds the job while a value that it needs is on disk only, or the disk is behind. Returns whether its reply must
    /// wait for the disk. It then waits for the replicas too, or a failover could undo what the disk has made durable.
    #[inline(never)]
    pub(super) fn check_disk(&mut self, job: &Job<'_>, places: &[Place], keys: &[Key<'_>]) -> Result<bool, Verdict> {
        let (needs_values, grows) = (needs_values(job), job.command.flags.contains(Flags::MAY_GROW));
        let flushes = job.writes_partitions() && !places.is_empty();
        let (mut must_wait, mut timeout_ms) = (false, flushes.then_some(FLUSH_TIMEOUT_MS));
        let earlier_bytes = self.fetched_bytes;
        for key in keys {
            let store = &mut self.locks.shard_of_mut(key.place.partition).store;
            // All are asked for at once, so that their reads overlap.
            if needs_values {
                if let Some(bytes) = store.away_bytes(key) {
                    must_wait = true;
                    if earlier_bytes <= store.read_ahead_bytes() && store.fetch_if_away(key) {
                        self.fetched_bytes += bytes;
                    }
                }
                store.reserve_value(key);
            }
            let rule = store.rules().rule(key.class);
            if let Some(l3) = rule.policy.l3.filter(|_| job.writes() && store.is_tiered(key.class)) {
                must_wait |= !self.is_past_holding && store.disk_gate(key.class, grows) == Gate::Wait;
                // A Sync key must not come back from a volume older than it was.
                let waits = l3.mode != WriteMode::Behind || rule.is_sync() || job.durability() == Durability::Disk;
                timeout_ms = timeout_ms.max(waits.then_some(l3.timeout_ms));
            }
        }
        if must_wait {
            return Err(Verdict::Hold);
        }
        self.disk_timeout_ms = self.disk_timeout_ms.max(timeout_ms);
        Ok(timeout_ms.is_some())
    }
}

/// Whether a key's presence and deadline, which stay in memory, are not enough.
fn needs_values(job: &Job<'_>) -> bool {
    match job.command.name {
        "set" => job.request.args_from(3).any(|option| option.eq_ignore_ascii_case(b"get")),
        "epsilon.set" => WriteOptions::parse(job.request).is_ok_and(|options| options.needs_value()),
        "epsilon.del" => job.request.len() > 2,
        "epsilon.lease" => LeaseOptions::parse(job.request).is_ok_and(|options| options.waits),
        "epsilon.examine" => Reach::of(job.request).has(Reach::FETCH),
        _ => !job.command.flags.contains(Flags::BLIND),
    }
}
