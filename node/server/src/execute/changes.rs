//! Telling those who watch, cache or follow keys what a command did to them.

use epsilon_commands::{Event, Mutation};
use epsilon_control::PartitionId;

use super::Job;
use super::locks::Locks;

/// Noted only while somebody observes the shard.
pub struct Change {
    pub partition: PartitionId,
    pub database: u8,
    pub key: Box<[u8]>,
    pub is_first_argument: bool,
    pub mutation: Mutation,
}

/// It happens under the command's locks, so that announcements come in the order of the changes.
#[cold]
pub fn announce(job: &Job<'_>, mut changes: Vec<Change>, locks: &mut Locks<'_>) {
    let node = locks.node;
    // What moves is written in its new place before it is removed, but Redis tells of the removal first.
    if matches!(job.command.name, "rename" | "renamenx" | "move" | "smove") {
        changes.reverse();
    }
    let mut previous = None;
    for Change { partition, database, key, is_first_argument, mutation } in &changes {
        let recorder = &mut locks.shard_of_mut(*partition).replicator;
        recorder.announce_lapses(node);
        recorder.watches.changed(*partition, *database, key);
        if previous.is_none_or(|(_, previous_key, _)| previous_key != key) {
            recorder.readers.changed(node, key, job.asker.quiet_client);
        }
        for event in Event::of(job.command, job.request, *is_first_argument, *mutation).into_iter().flatten() {
            if previous.replace((database, key, event)) != Some((database, key, event)) {
                node.topics.notify(node, *database, key, event);
            }
        }
    }
}
