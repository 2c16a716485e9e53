//! One partition's part in an invalidation.
//!
//! ```text
//! epsilon.fence  id u64 | selector | "settle", if the answer is to wait for every L1
//! epsilon.swept  id u64
//! ```
//!
//! Both answer with an integer: how many keys went, or a negative number while the sweep goes on.

use epsilon_commands::{Action, CommandError, NodeCommand};
use epsilon_control::PartitionId;
use epsilon_resp::Reply;
use epsilon_store::{Selector, Sweeping, Target};

use super::Job;
use super::locks::Locks;
use crate::route::spread::integer_reply;

const IN_MEMORY: i64 = -1;
const ON_DISK: i64 = -2;

/// `None` for an error reply.
pub fn decode_sweeping(reply: &[u8]) -> Option<Sweeping> {
    Some(match integer_reply(reply)? {
        IN_MEMORY => Sweeping::InMemory,
        removed @ 0.. => Sweeping::Done { removed: removed as u64 },
        _ => Sweeping::OnDisk,
    })
}

/// Whether the job has to wait for the partition's sweep.
pub fn must_wait(job: &Job<'_>, partition: PartitionId, locks: &Locks<'_>) -> bool {
    let store = &locks.shard_of(partition).store;
    let is_for_one_key = || Selector::decode(job.request.arg(2)).is_some_and(|it| matches!(it.target, Target::Key(_)));
    match job.command.action {
        Action::Node(NodeCommand::Fence) => !store.has_room_for_fence(partition) && !is_for_one_key(),
        Action::Node(NodeCommand::FlushDb | NodeCommand::FlushAll) => {
            job.asker.tenant != 0 && !store.has_room_for_fence(partition)
        }
        Action::Node(NodeCommand::Swept) => !matches!(store.sweeping(partition, id(job)), Sweeping::Done { .. }),
        _ => false,
    }
}

pub fn settles(job: &Job<'_>) -> bool {
    matches!(job.command.action, Action::Node(NodeCommand::Fence)) && !job.request.arg(3).is_empty()
}

pub fn put_up(job: &Job<'_>, partition: PartitionId, locks: &mut Locks<'_>, reply: &mut Reply) {
    let Some(selector) = Selector::decode(job.request.arg(2)) else { return reply.error(CommandError::Syntax) };
    invalidate(partition, id(job), &selector, locks);
    tell_progress(job, partition, locks, reply);
}

pub fn invalidate(partition: PartitionId, id: u64, selector: &Selector, locks: &mut Locks<'_>) {
    locks.has_flushed |= selector.is_whole_databases();
    let node = locks.node;
    let (store, recorder) = locks.shard_of_mut(partition).halves();
    recorder.claims.invalidate(partition, selector, store.rules());
    store.invalidate(partition, id, selector, recorder);
    match (store.sweeping(partition, id), &selector.target) {
        // A client may have kept the null of a key that its origin did not have.
        (Sweeping::Done { removed: 0 }, Target::Key(key)) => recorder.readers.changed(node, key, 0),
        (Sweeping::Done { .. }, _) => {}
        (Sweeping::InMemory | Sweeping::OnDisk, _) => {
            recorder.has_new_fences = true;
            node.chores.notify_waiters();
        }
    }
}

pub fn tell_progress(job: &Job<'_>, partition: PartitionId, locks: &Locks<'_>, reply: &mut Reply) {
    reply.integer(match locks.shard_of(partition).store.sweeping(partition, id(job)) {
        Sweeping::Done { removed } => removed as i64,
        Sweeping::InMemory => IN_MEMORY,
        Sweeping::OnDisk => ON_DISK,
    });
}

fn id(job: &Job<'_>) -> u64 {
    job.request.arg(1).try_into().map_or(0, u64::from_le_bytes)
}
