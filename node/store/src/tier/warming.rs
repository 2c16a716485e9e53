//! Reading a policy's values back from the disk before anybody asks for them.

use epsilon_control::PartitionId;

use crate::Store;
use crate::form::Form;
use crate::store::Spot;

/// Reads that clients wait for must not queue behind more than this.
const MAX_FETCHES: usize = 128;
/// Warming ends once no more than one part in so many of the budget is free. More would only push other values out.
const RESERVE_SHARE: u64 = 8;

/// One step through a partition.
pub struct Warming {
    pub values: u32,
    /// `None`: all are in memory, or memory is full. The same cursor as before: try again shortly.
    pub next: Option<u32>,
}

impl Store {
    /// With `is_dry`, it only counts.
    pub fn warm(&mut self, partition: PartitionId, policy: &str, cursor: u32, is_dry: bool) -> Warming {
        let (index, reserve_bytes) = (self.layout.index_of(partition), self.ledger.budget_bytes() / RESERVE_SHARE);
        let mut step = Warming { values: 0, next: Some(cursor) };
        if cursor == u32::MAX || !is_dry && self.excess_bytes(reserve_bytes) > 0 {
            step.next.take_if(|_| is_dry || !self.tier.fetching.keys().any(|key| key.partition == partition));
            return step;
        }
        let (hashes, next) = self.partitions[index].table.stretch(cursor);
        let (mut wanted, mut bytes) = (Vec::new(), 0);
        for (at, entry) in self.partitions[index].table.within(hashes) {
            let rule = self.rules.rule(self.rules.classify(entry.database(), entry.key()));
            if entry.form() == Form::Away
                && !entry.is_expired(self.now_ms)
                && rule.policy.name == policy
                && rule.policy.l2
            {
                if bytes > reserve_bytes / 8 && !is_dry {
                    step.next = Some(self.partitions[index].table.hash(at));
                    break;
                }
                bytes += u64::from(entry.value_bytes_estimate());
                wanted.push(Spot { partition: index, index: at });
            }
        }
        // Large values go one step at a time, so that what is on its way always fits the reserve.
        let max_fetches = if bytes > reserve_bytes / MAX_FETCHES as u64 { 0 } else { MAX_FETCHES };
        if self.tier.fetching.len() > max_fetches && !is_dry {
            return Warming { values: 0, next: Some(cursor) };
        }
        step.values = wanted.len() as u32;
        step.next = step.next.filter(|&at| at != cursor).or(next).or(Some(u32::MAX));
        wanted.into_iter().filter(|_| !is_dry).for_each(|spot| self.fetch(spot, false));
        step
    }
}
