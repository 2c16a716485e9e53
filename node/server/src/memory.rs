//! Keeps the process under its memory limit when the books alone would not.
//!
//! The books count entries. The `allocator`'s unused space and the connections' buffers are not in them, and can
//! outgrow the reserve, for instance when the sizes of values shift. The governor here takes a `reading` of the process
//! and, when that overhead has grown, sets out to `reclaim` it. Only if that fails does the budget give way, until there
//! is room again. Meanwhile the `gate` holds back work that would take the process over its ceiling.
//! `headroom` is for large replies.
//!
//! The `program` itself is outside all this, as the kernel can take its pages back.

mod allocator;
mod gate;
mod headroom;
pub mod huge_pages;
mod program;
mod reading;
mod reclaim;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

pub use allocator::{Allocator, resident_bytes, start_releasing};
pub use gate::{Gate, Source, admit};
pub use program::unmap_start_up;
use reading::Reading;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use crate::node::Node;
use crate::workers::Workers;

const INTERVAL: Duration = Duration::from_millis(100);
/// Keeps a node that can free nothing from trying without a break.
const FUTILE_PAUSE: Duration = Duration::from_millis(10);
/// Bounds how long requests wait before the budget gives way.
const MAX_COMPACTIONS: usize = 2;
/// Longer than the operator takes to follow one batch of copies with the next.
const JOINING_GAP: Duration = Duration::from_secs(3);

struct Governor {
    node: Arc<Node>,
    workers: Arc<Workers>,
    /// The overhead that the last attempt left, or less if it has fallen since.
    settled_overhead_bytes: u64,
    /// The thread that compacts next.
    compactor: usize,
    had_huge_pages: bool,
    joining_until: Instant,
}

/// Ends at once where the process's size cannot be read.
pub async fn govern(node: Arc<Node>, workers: Arc<Workers>) {
    let mut governor = Governor {
        node,
        workers,
        settled_overhead_bytes: u64::MAX,
        compactor: 0,
        had_huge_pages: false,
        joining_until: Instant::now(),
    };
    while governor.turn().await.is_some() {}
}

impl Governor {
    async fn turn(&mut self) -> Option<()> {
        let reading = self.read()?;
        self.choose_page_size(reading);
        let (gate, ledger) = (&self.node.gate, &self.node.ledger);
        let gate_bytes = reading.gate_bytes(gate.max_resident_bytes.load(Relaxed));
        self.settled_overhead_bytes = self.settled_overhead_bytes.min(reading.overhead_bytes());
        let max_overhead_bytes =
            if reading.is_roomy() { u64::MAX } else { self.settled_overhead_bytes + reading.step_bytes() };
        gate.max_resident_bytes.store(gate_bytes, Relaxed);
        gate.max_overhead_bytes.store(max_overhead_bytes, Relaxed);
        gate.relief.notify_waiters();
        // The disk tier's memory is not for entries, even while it is unused.
        ledger.set_budget_bytes(reading.recovered_budget_bytes().min(self.node.configuration.load().budget_bytes()));

        let may_shrink = reading.is_over_ceiling() && self.may_evict(reading);
        if may_shrink || reading.resident_bytes > gate_bytes || reading.overhead_bytes() > max_overhead_bytes {
            return self.reclaim(reading, gate_bytes).await;
        }
        _ = timeout(INTERVAL, gate.alarm.notified()).await;
        Some(())
    }

    /// A node that is taking in partitions touches new memory all the time, and requests would wait for the kernel to
    /// clear each huge page. The kernel assembles them afterwards.
    fn choose_page_size(&mut self, reading: Reading) {
        if self.node.map.load().partitions.iter().any(|assignment| assignment.joining.contains(&self.node.id)) {
            self.joining_until = Instant::now() + JOINING_GAP;
        }
        let allowed = reading.suits_huge_pages() && self.joining_until <= Instant::now();
        huge_pages::allow(allowed);
        self.had_huge_pages |= allowed;
    }

    /// Tries the cheapest means first. One that gains enough ends the turn, and the next goes on if there is more.
    async fn reclaim(&mut self, before: Reading, gate_bytes: u64) -> Option<()> {
        // After the limit has been lowered. Compacting first would move entries that are about to go.
        if before.used_bytes > before.budget_bytes + before.step_bytes() && reclaim::evict(&self.node).await {
            return Some(());
        }
        let has_gained = |after: Reading| after.overhead_bytes() + before.step_bytes() / 2 <= before.overhead_bytes();
        let mut after = self.release(before).await?;
        // Each thread can fill only the holes in its own pages, and in those that nobody owns.
        for _ in 0..self.workers.count().min(MAX_COMPACTIONS) {
            if has_gained(after) {
                return Some(());
            }
            let compaction = reclaim::compact(self.node.clone(), after.compaction_peak_bytes(gate_bytes));
            self.workers.run_on(self.compactor, compaction).await;
            after = self.release(after).await?;
            tracing::debug!(?before, ?after, "compacted");
            if !has_gained(after) {
                self.compactor = (self.compactor + 1) % self.workers.count();
            }
        }
        if !has_gained(after) {
            self.settled_overhead_bytes = after.overhead_bytes();
            if after.is_near_ceiling() {
                self.give_way(after).await;
            }
        }
        Some(())
    }

    async fn give_way(&self, reading: Reading) {
        let Node { ledger, gate, .. } = &*self.node;
        tracing::debug!(?reading, "lowering the budget");
        ledger.set_budget_bytes(reading.lowered_budget_bytes());
        if reclaim::evict(&self.node).await {
            return;
        }
        sleep(FUTILE_PAUSE).await;
        // With nothing left to evict, it is the waiting requests that can free memory, by finishing.
        if !self.may_evict(reading) {
            gate.max_resident_bytes.fetch_max(reading.resident_bytes + reading.step_bytes() / 4, Relaxed);
        }
    }

    /// Whether a lower budget would free enough to matter.
    fn may_evict(&self, reading: Reading) -> bool {
        let kept_bytes = reading.lowered_budget_bytes().max(self.node.ledger.pinned_bytes());
        kept_bytes + reading.step_bytes() / 4 < reading.used_bytes
    }

    /// The data threads do it all themselves only when requests would soon wait for it anyway.
    async fn release(&self, before: Reading) -> Option<Reading> {
        let is_urgent = before.is_near_ceiling();
        let release = if is_urgent { allocator::release_empty_pages } else { allocator::disown_empty_pages };
        let on_worker = |worker| self.workers.run_on(worker, async move { release() });
        futures::future::join_all((0..self.workers.count()).map(on_worker)).await;
        if !is_urgent {
            _ = spawn_blocking(allocator::release_empty_pages).await;
        }
        if self.had_huge_pages {
            // It walks the page tables, which takes milliseconds for each gigabyte.
            _ = spawn_blocking(huge_pages::split_partly_released).await;
        }
        self.read()
    }

    fn read(&self) -> Option<Reading> {
        let (limit_bytes, resident_bytes) = (self.node.configuration.load().memory_bytes, resident_bytes()?);
        self.node.gate.headroom.note(limit_bytes, resident_bytes);
        Some(Reading {
            limit_bytes: self.node.gate.headroom.lower(limit_bytes),
            budget_bytes: self.node.ledger.budget_bytes(),
            used_bytes: self.node.ledger.used_bytes(),
            resident_bytes,
        })
    }
}
