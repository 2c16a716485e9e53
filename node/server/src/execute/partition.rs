//! One partition's part in a command that spans the keyspace.

use epsilon_commands::{CommandError, NodeCommand, ScanOptions};
use epsilon_resp::Reply;
use epsilon_values::DATABASES;

use super::Job;
use super::locks::Locks;

/// What a partition answers to `SCAN`. Only the node that asked reads it, so it is not RESP: `+`, three `u64`s, and the
/// keys as the bulk strings that the client will get.
pub struct ScanPage<'a> {
    /// `None` at the end of the partition.
    pub next: Option<u32>,
    /// The keys that were looked at, matching or not.
    pub steps: usize,
    pub key_count: usize,
    pub keys: &'a [u8],
}

pub fn run(command: NodeCommand, job: &Job<'_>, locks: &mut Locks<'_>, reply: &mut Reply) {
    let Some(partition) = job.partition else { return reply.error(CommandError::unknown_command(job.request)) };
    let (store, journal) = locks.shard_of_mut(partition).halves();
    match command {
        NodeCommand::DbSize => reply.count(store.key_count(partition, job.database) as usize),
        NodeCommand::FlushDb => {
            store.flush(partition, job.database, journal);
            reply.ok();
        }
        NodeCommand::FlushAll => {
            (0..DATABASES).rev().for_each(|database| store.flush(partition, database, journal));
            reply.ok();
        }
        NodeCommand::Scan => match ScanOptions::parse(job.request) {
            Ok(options) => {
                let (mut keys, mut key_count, mut steps_left) = (Reply::default(), 0, options.count);
                let next = store.scan(partition, job.database, options.cursor as u32, &mut steps_left, |key, value| {
                    if options.matches(key, value.kind()) {
                        keys.bulk(key);
                        key_count += 1;
                    }
                });
                ScanPage { next, steps: options.count - steps_left, key_count, keys: &keys.bytes }
                    .encode(&mut reply.bytes);
            }
            Err(error) => reply.error(error),
        },
        _ => reply.error(CommandError::unknown_command(job.request)),
    }
}

impl<'a> ScanPage<'a> {
    /// `None` for an error reply.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (header, keys) = bytes.strip_prefix(b"+")?.split_first_chunk::<24>()?;
        let number = |index: usize| u64::from_le_bytes(header.as_chunks().0[index]);
        Some(Self { next: number(0).try_into().ok(), steps: number(1) as usize, key_count: number(2) as usize, keys })
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.push(b'+');
        for number in [self.next.map_or(u64::MAX, u64::from), self.steps as u64, self.key_count as u64] {
            out.extend_from_slice(&number.to_le_bytes());
        }
        out.extend_from_slice(self.keys);
    }
}
