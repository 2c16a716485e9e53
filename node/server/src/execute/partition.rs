//! One partition's part in a command that spans the keyspace.

use epsilon_commands::{CommandError, Keyword, NodeCommand, ScanOptions, Spread};
use epsilon_control::PartitionId;
use epsilon_control::policy::ALL_DATABASES;
use epsilon_resp::{Reply, Request};
use epsilon_store::Selector;

use super::locks::Locks;
use super::{Job, fence};
use crate::accounts::Account;
use crate::route::spread;
use crate::warming;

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
    let node = locks.node;
    let account = match node.account_of(job) {
        Ok(account) => account,
        Err(denial) => return reply.error(denial),
    };
    let (store, is_own) = (&mut locks.shard_of_mut(partition).store, |key: &[u8]| is_own(account.as_deref(), key));
    match command {
        NodeCommand::DbSize if account.is_none() => reply.count(store.key_count(partition, job.database) as usize),
        NodeCommand::DbSize => {
            let mut count = 0;
            store.scan(partition, job.database, 0, &mut { usize::MAX }, |key, _| count += usize::from(is_own(key)));
            reply.count(count);
        }
        NodeCommand::FlushDb | NodeCommand::FlushAll => {
            let databases = if command == NodeCommand::FlushDb { 1 << job.database } else { ALL_DATABASES };
            let within = account.as_ref().map_or(Vec::new(), |account| account.prefixes.clone());
            fence::invalidate(partition, 0, &Selector { databases, within, ..Selector::everything() }, locks);
            reply.ok();
        }
        NodeCommand::Wait => reply.count(node.map.load().partitions[usize::from(partition)].in_sync.len()),
        NodeCommand::Fence => fence::put_up(job, partition, locks, reply),
        NodeCommand::Swept => fence::tell_progress(job, partition, locks, reply),
        NodeCommand::Warm => warming::step(job.request, partition, store, reply),
        NodeCommand::Keys => list_keys(partition..partition + 1, job, keys_options(job), locks, reply),
        NodeCommand::Scan => match ScanOptions::parse(job.request) {
            Ok(options) => {
                let (mut keys, mut key_count, mut steps_left) = (Reply::default(), 0, options.count);
                let (place, cursor) = ((partition, job.database), options.cursor as u32);
                let next = store.scan_among(is_own, place, cursor, &mut steps_left, |key, kind| {
                    if options.matches(key, kind) {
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

/// Those that [`run_on_all`] takes.
pub fn spans_keyspace(command: NodeCommand) -> bool {
    use NodeCommand::{DbSize, FlushAll, FlushDb, Keys, Scan};
    matches!(command, DbSize | FlushAll | FlushDb | Keys | Scan)
}

/// For a script, on a node that leads every partition. Nothing else runs meanwhile, so `SCAN` ends in one page.
pub fn run_on_all(
    command: NodeCommand,
    job: &Job<'_>,
    locks: &mut Locks<'_>,
    reply: &mut Reply,
) -> Result<(), CommandError> {
    let partitions = 0..locks.layout.partitioning.count();
    match command {
        NodeCommand::Keys => list_keys(partitions, job, keys_options(job), locks, reply),
        NodeCommand::Scan => {
            let options = ScanOptions::parse(job.request)?;
            reply.array(2);
            reply.bulk(b"0");
            list_keys(partitions, job, options, locks, reply);
        }
        NodeCommand::DbSize => {
            spread::join(Spread::Sum, run_on_each(command, job, locks).iter().map(Vec::as_slice), reply);
        }
        _ => {
            check_flush_mode(job.request)?;
            if partitions.clone().any(|partition| fence::must_wait(job, partition, locks)) {
                return Err(CommandError::Invalid("too many invalidations are under way for a script to flush"));
            }
            crate::audit::record_scripts_flush(locks.node, job);
            spread::join(Spread::AllOk, run_on_each(command, job, locks).iter().map(Vec::as_slice), reply);
        }
    }
    Ok(())
}

fn run_on_each(command: NodeCommand, job: &Job<'_>, locks: &mut Locks<'_>) -> Vec<Vec<u8>> {
    let partitions = 0..locks.layout.partitioning.count();
    let run_on = |partition| {
        let mut reply = Reply::default();
        run(command, &Job { partition: Some(partition), ..*job }, locks, &mut reply);
        reply.bytes
    };
    partitions.map(run_on).collect()
}

fn is_own(account: Option<&Account>, key: &[u8]) -> bool {
    account.is_none_or(|account| account.allows(key))
}

/// Memory is always freed in the background, so `SYNC` and `ASYNC` come to the same.
pub fn check_flush_mode(request: Request<'_>) -> Result<(), CommandError> {
    let is_known = request.get(1).is_none_or(|mode| matches!(&*Keyword::new(mode), b"sync" | b"async"));
    if is_known && request.len() <= 2 { Ok(()) } else { Err(CommandError::Syntax) }
}

fn keys_options<'a>(job: &Job<'a>) -> ScanOptions<'a> {
    ScanOptions { cursor: 0, count: usize::MAX, pattern: job.request.get(1), type_name: None }
}

fn list_keys(
    partitions: std::ops::Range<PartitionId>,
    job: &Job<'_>,
    options: ScanOptions<'_>,
    locks: &Locks<'_>,
    reply: &mut Reply,
) {
    let max_bytes = locks.node.configuration.load().max_value_bytes();
    let account = match locks.node.account_of(job) {
        Ok(account) => account,
        Err(denial) => return reply.error(denial),
    };
    let (mut keys, mut count, mut steps) = (Reply::default(), 0, usize::MAX);
    for partition in partitions {
        locks.shard_of(partition).store.scan(partition, job.database, 0, &mut steps, |key, kind| {
            if keys.bytes.len() <= max_bytes && is_own(account.as_deref(), key) && options.matches(key, kind) {
                keys.bulk(key);
                count += 1;
            }
        });
    }
    if keys.bytes.len() > max_bytes {
        return reply.error(CommandError::ReplyTooLarge { max_bytes });
    }
    reply.array(count);
    reply.bytes.append(&mut keys.bytes);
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
