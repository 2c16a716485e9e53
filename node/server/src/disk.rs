//! The disk tier's threads. The stores say what to write and read; `writer` and the readers here do it, so that no
//! event loop ever waits for the disk. `keys` keeps an encrypted volume under the current key.

mod keys;
mod writer;

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use epsilon_control::Policy;
use epsilon_control::report::DiskUsage;
use epsilon_disk::{Disk, DiskError, Encryption, Keyring, Name, Read};
use epsilon_store::{DiskKey, Store};

use crate::clock;
use crate::figures::Tier;
use crate::health::Category;
use crate::node::Node;
use crate::options::Serve;

const READERS: usize = 4;
const FETCHES_AT_ONCE: usize = 16;
/// RocksDB needs room for its log, and for the files that a compaction is replacing.
const USABLE_PERCENT: u64 = 70;
/// Threads, open files and the batch that is being written.
const OVERHEAD_BYTES: u64 = 2 << 20;
const FLUSH_PATIENCE: Duration = Duration::from_secs(20);

pub struct DiskTier {
    disk: Disk,
    keys_directory: Option<PathBuf>,
    size_bytes: AtomicU64,
    corrupt_at_start: AtomicU64,
    failure: OnceLock<String>,
    /// Nothing may wait for its interval any longer.
    stopping: AtomicBool,
    writer: OnceLock<Thread>,
    readers: OnceLock<Vec<Thread>>,
}

/// What RocksDB gets of a node's memory.
pub fn memory_bytes(node_memory_bytes: u64) -> u64 {
    OVERHEAD_BYTES + buffer_bytes(node_memory_bytes)
}

/// The part of that for its write buffers and its cache.
fn buffer_bytes(node_memory_bytes: u64) -> u64 {
    (node_memory_bytes / 16).clamp(4 << 20, 512 << 20)
}

/// RocksDB allocates with the C library. Left alone, glibc keeps the peak of each thread in an arena of its own, and
/// stops giving large blocks back to the kernel once it has seen one freed. Call it before any thread starts.
#[allow(unsafe_code)]
pub fn restrain_malloc() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: these options take only numbers, and no other thread has started yet.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10);
    }
}

/// For a node without a volume. Each policy is named once, when it first asks for L3.
pub fn warn_of_absence(before: &[Policy], now: &[Policy]) {
    let has_l3 = |policy: &&Policy| policy.l3.is_some();
    for policy in now.iter().filter(has_l3) {
        if !before.iter().filter(has_l3).any(|known| known.name == policy.name) {
            tracing::warn!(
                policy = policy.name,
                "the policy has L3, but this node has no --data-dir; serving from memory"
            );
        }
    }
}

impl DiskTier {
    pub fn open(directory: &Path, options: &Serve) -> Result<Self> {
        let keyring = options.disk_keys_dir.as_deref().map(Keyring::load).transpose();
        let keyring = keyring.context("cannot use --disk-keys-dir")?;
        let disk = Disk::open(directory, options.partitions.count(), buffer_bytes(options.memory), keyring.as_ref())
            .context("cannot open --data-dir")?;
        if disk.migrated.is_some() {
            tracing::info!("the volume has been encrypted, and its plain files removed");
        }
        if let Some(cause) = &disk.loss {
            tracing::error!(cause, "the disk tier could not be read, and starts empty");
        }
        Ok(Self {
            keys_directory: options.disk_keys_dir.clone(),
            size_bytes: options.disk_size.into(),
            corrupt_at_start: (u64::from(disk.loss.is_some()) + disk.migrated.unwrap_or(0)).into(),
            disk,
            failure: OnceLock::new(),
            stopping: false.into(),
            writer: OnceLock::new(),
            readers: OnceLock::new(),
        })
    }

    /// Reads the keys back into the stores, and starts the threads. It must come before the first map.
    pub fn start(&self, node: &Arc<Node>) -> Result<()> {
        let mut copies = self.disk.copies();
        copies.retain(|copy| copy.partition < node.layout.partitioning.count());
        let mut shards: Vec<_> = node.each_shard().collect();
        shards.iter_mut().for_each(|shard| shard.store.attach_disk());
        copies.iter().for_each(|&copy| shards[node.layout.store_of(copy.partition)].replicator.set_dormant(copy));
        let mut keys = 0u64;
        let corrupt = self.disk.restore(|Name { partition, database, key }, summary| {
            let is_whole = copies.binary_search_by_key(&partition, |copy| copy.partition).is_ok();
            let kept =
                is_whole && shards[node.layout.store_of(partition)].store.restore(partition, database, key, summary);
            keys += u64::from(kept);
            kept
        });
        drop(shards);
        match corrupt {
            Ok(corrupt) => _ = self.corrupt_at_start.fetch_add(corrupt, Relaxed),
            Err(error) => self.fail(node, &error),
        }
        tracing::info!(keys, partitions = copies.len(), "disk tier opened");
        self.resize(node, self.size_bytes.load(Relaxed));

        let spawn = |name: &str, run: fn(&DiskTier, &Node)| {
            let node = node.clone();
            let run = move || node.disk.iter().for_each(|tier| run(tier, &node));
            thread::Builder::new().name(name.to_owned()).spawn(run).map(|handle| handle.thread().clone())
        };
        _ = self.readers.set((0..READERS).map(|_| spawn("disk-reader", Self::read)).collect::<Result<_, _>>()?);
        _ = self.writer.set(spawn("disk-writer", writer::run)?);
        Ok(())
    }

    pub fn resize(&self, node: &Node, size_bytes: u64) {
        self.size_bytes.store(size_bytes, Relaxed);
        let share_bytes = self.budget_bytes() / node.shards.len() as u64;
        node.each_shard().for_each(|mut shard| shard.store.set_disk_budget(share_bytes));
    }

    /// Called as a store is unlocked.
    #[inline]
    pub fn attend(&self, store: &Store) {
        let (to_write, to_read) = store.calls_for_disk();
        if let Some(writer) = self.writer.get().filter(|_| to_write) {
            writer.unpark();
        }
        if let Some(readers) = self.readers.get().filter(|_| to_read) {
            readers[fastrand::usize(..readers.len())].unpark();
        }
    }

    /// Writes out all that is waiting, for a node that is about to stop.
    pub async fn flush(&self, node: &Node) {
        self.stopping.store(true, Relaxed);
        self.writer.get().inspect(|writer| writer.unpark());
        let is_flushed = || node.each_shard().all(|shard| shard.store.is_durable(shard.store.disk_mark()));
        if !node.wait_until(FLUSH_PATIENCE, is_flushed).await {
            tracing::error!("stopping with writes that the disk has not taken");
        }
    }

    /// The stores add their own figures to this.
    pub fn usage(&self) -> DiskUsage {
        DiskUsage {
            budget_bytes: self.budget_bytes(),
            used_bytes: 0,
            corrupt_entries: self.corrupt_at_start.load(Relaxed),
            failure: self.failure.get().cloned(),
        }
    }

    pub fn written_bytes(&self) -> u64 {
        self.disk.written_bytes()
    }

    pub fn encryption(&self) -> Option<Encryption> {
        self.disk.encryption()
    }

    fn budget_bytes(&self) -> u64 {
        self.size_bytes.load(Relaxed) / 100 * USABLE_PERCENT
    }

    /// From now on the disk misses changes, so what it has must never be restored.
    fn fail(&self, node: &Node, error: &DiskError) {
        if self.failure.set(error.to_string()).is_ok() {
            tracing::error!(%error, "the disk tier has failed; serving from memory alone until the next start");
            node.health.record(Category::Disk, 1, error);
            if let Err(error) = self.disk.void() {
                tracing::error!(%error, "cannot mark the volume as out of date; delete it before this node starts again");
            }
            node.each_shard().for_each(|mut shard| shard.store.lose_disk());
            node.progress.notify_waiters();
        }
    }

    fn read(&self, node: &Node) {
        loop {
            let mut idle = true;
            for number in 0..node.shards.len() {
                let fetches = node.lock(number, clock::unix_ms()).store.take_fetches(FETCHES_AT_ONCE);
                idle &= fetches.is_empty();
                for fetch in fetches {
                    let started = Instant::now();
                    let stored = match self.disk.read(name_of(&fetch.key)) {
                        Ok(Read::Found(stored)) => Some(stored),
                        Ok(Read::Corrupt) => {
                            node.health.record(Category::Disk, 1, "an entry could not be read back, and was dropped");
                            None
                        }
                        Err(error) => {
                            self.fail(node, &error);
                            None
                        }
                    };
                    // Room is made first, or the value itself might be what goes.
                    let found = stored.as_ref().map(|stored| (&stored.value[..], &stored.deltas[..]));
                    let bytes = found.map_or(0, |(value, deltas)| value.len() + deltas.len()) as u64;
                    node.pay_for(number, bytes, 2 * bytes);
                    let mut shard = node.lock(number, clock::unix_ms());
                    let (store, journal) = shard.halves();
                    let rule = store.rules().rule(store.rules().classify(fetch.key.database, &fetch.key.bytes));
                    node.meters.time(&rule.policy.name, Tier::L3, started);
                    store.finish_fetch(fetch, found, journal);
                }
            }
            if idle {
                thread::park();
            }
        }
    }
}

fn name_of(key: &DiskKey) -> Name<'_> {
    Name { partition: key.partition, database: key.database, key: &key.bytes }
}
