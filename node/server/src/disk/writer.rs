//! The one thread that writes. Whatever all stores have ready goes into one batch with one sync, so writers that wait
//! for the disk share the wait.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use epsilon_control::PartitionId;
use epsilon_control::report::StoredCopy;
use epsilon_disk::Batch;
use epsilon_store::{Changes, DiskMark};

use super::keys::KeyKeeper;
use super::{DiskTier, name_of};
use crate::clock;
use crate::node::Node;
use crate::shard::Shard;

/// How often it looks for batches whose interval is over, and for changes of role.
const ROUND: Duration = Duration::from_millis(50);

/// Keeps the volume's word on each partition of a shard true: never newer than the keys that are stored beside it.
#[derive(Default)]
struct Labels {
    /// What the volume says, in the order of the shard's partitions.
    stored: Vec<Option<StoredCopy>>,
    /// What it may say once it has every change up to the mark.
    next: Option<(DiskMark, Vec<Option<StoredCopy>>)>,
    /// The partitions whose keys have changed since it last spoke of them.
    touched: BTreeSet<PartitionId>,
}

pub fn run(tier: &DiskTier, node: &Node) {
    let mut labels: Vec<Labels> = node.shards.iter().map(|_| Labels::default()).collect();
    for copy in tier.disk.copies().into_iter().filter(|copy| copy.partition < node.layout.partitioning.count()) {
        let (labels, index) =
            (&mut labels[node.layout.store_of(copy.partition)], usize::from(copy.partition) / node.shards.len());
        labels.stored.resize(labels.stored.len().max(index + 1), None);
        labels.stored[index] = Some(copy);
    }
    let mut keeper = tier.keys_directory.as_deref().map(|directory| KeyKeeper::new(&tier.disk, directory));
    while tier.failure.get().is_none() {
        let (mut batch, mut taken) = (Batch::new(&tier.disk), Vec::new());
        for (number, labels) in labels.iter_mut().enumerate() {
            let mut shard = node.lock(number, clock::unix_ms());
            shard.store.allow_deltas(node.peers.all_append_deltas());
            let Some((mut changes, copies)) = labels.take(&mut shard, tier.stopping.load(Relaxed)) else { continue };
            drop(shard);
            labels.write(&changes, &copies, &mut batch);
            changes.cleared.iter().for_each(|&partition| batch.clear(partition));
            for record in changes.records.drain(..) {
                match &record.summary {
                    Some(summary) => batch.put(name_of(&record.key), summary, record.value.as_deref()),
                    None => batch.delete(name_of(&record.key)),
                }
                if let Some((offset, deltas)) = &record.deltas {
                    batch.append(name_of(&record.key), *offset, deltas);
                }
            }
            taken.push((number, changes));
        }
        if let Err(error) = batch.commit() {
            return tier.fail(node, &error);
        }
        for (number, changes) in taken {
            node.lock(number, clock::unix_ms()).store.finish_changes(changes);
            node.progress.notify_waiters();
        }
        keeper.iter_mut().for_each(KeyKeeper::tend);
        thread::park_timeout(ROUND);
    }
}

type Copies = Vec<(PartitionId, Option<StoredCopy>)>;

impl Labels {
    /// A change of role does not wait for an interval: it decides whose volume is believed.
    fn take(&mut self, shard: &mut Shard, at_once: bool) -> Option<(Changes, Copies)> {
        let copies: Copies = shard.replicator.whole_copies().collect();
        self.stored.resize(copies.len(), None);
        let roles_changed = copies.iter().zip(&self.stored).any(|(&(_, now), &stored)| role(now) != role(stored));
        let changes = shard.store.take_changes(at_once || roles_changed)?;
        self.next.get_or_insert_with(|| (shard.store.disk_mark(), copies.iter().map(|&(_, copy)| copy).collect()));
        Some((changes, copies))
    }

    fn write(&mut self, changes: &Changes, copies: &Copies, batch: &mut Batch<'_>) {
        self.touched.extend(changes.records.iter().map(|record| record.key.partition));
        let Some((mark, next)) = &mut self.next else { return };
        let is_due = changes.mark >= *mark;
        for ((&(partition, now), next), stored) in copies.iter().zip(next).zip(&mut self.stored) {
            // A partition that was emptied for a full copy is no copy at all until that has reached the disk.
            let broken = now.is_none() || changes.cleared.contains(&partition);
            if broken && *next != now {
                *next = None;
            }
            let label = if is_due { *next } else { stored.filter(|_| !broken) };
            if role(label) != role(*stored) || is_due && self.touched.remove(&partition) {
                batch.set_copy(partition, label);
                *stored = label;
            }
        }
        self.next.take_if(|_| is_due);
    }
}

fn role(copy: Option<StoredCopy>) -> Option<(u64, u64)> {
    copy.map(|copy| (copy.started, copy.term))
}
