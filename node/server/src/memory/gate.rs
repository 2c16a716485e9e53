//! Back-pressure. A data thread looks at the process's size whenever it has allocated a little, and takes no more
//! work while that is too large. So the limit holds however late the governor gets to run.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::Notify;

use super::allocator::{ALLOCATED_BYTES, resident_bytes};
use super::headroom::Headroom;
use crate::node::Node;

const LOOK_EVERY_BYTES: usize = 256 << 10;

pub struct Gate {
    /// Work waits while more than this is resident.
    pub(super) max_resident_bytes: AtomicU64,
    /// The governor is woken when more than this is resident beyond what the books count.
    pub(super) max_overhead_bytes: AtomicU64,
    pub(super) alarm: Notify,
    pub(super) relief: Notify,
    pub(super) headroom: Headroom,
}

/// Whose work would wait.
#[derive(Clone, Copy)]
pub enum Source {
    Client,
    /// Its pings wait too, so it is held only briefly.
    Peer,
}

impl Default for Gate {
    fn default() -> Self {
        Self {
            max_resident_bytes: u64::MAX.into(),
            max_overhead_bytes: u64::MAX.into(),
            alarm: Notify::new(),
            relief: Notify::new(),
            headroom: Headroom::default(),
        }
    }
}

/// Waits, for a bounded time, until the process has room for more work.
#[inline]
pub async fn admit(node: &Node, source: Source) {
    if ALLOCATED_BYTES.get() >= LOOK_EVERY_BYTES && !has_room(node) {
        Box::pin(wait(node, source)).await;
    }
}

/// The count is left as it is when there is no room, so that the thread's other connections look too.
#[cold]
fn has_room(node: &Node) -> bool {
    let (gate, resident_bytes) = (&node.gate, resident_bytes().unwrap_or(0));
    gate.headroom.note(node.configuration.load().memory_bytes, resident_bytes);
    let has_room = resident_bytes <= gate.max_resident_bytes.load(Relaxed);
    if !has_room || resident_bytes.saturating_sub(node.ledger.used_bytes()) > gate.max_overhead_bytes.load(Relaxed) {
        gate.alarm.notify_one();
    }
    if has_room {
        ALLOCATED_BYTES.set(0);
    }
    has_room
}

async fn wait(node: &Node, source: Source) {
    node.meters.memory_waits.inc();
    let patience = match source {
        Source::Client => Duration::from_secs(2),
        Source::Peer => Duration::from_millis(100),
    };
    let room = async {
        loop {
            let relief = node.gate.relief.notified();
            if has_room(node) {
                return;
            }
            relief.await;
        }
    };
    _ = tokio::time::timeout(patience, room).await;
}
