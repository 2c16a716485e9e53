//! Room for large replies. A full node has little beyond its entries, and a reply is built at once, with no chance to
//! evict meanwhile. So it may take only what is free, and one that needs more has the governor free that first.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::reading::MIN_GOVERNED_BYTES;
use crate::clock;
use crate::node::Node;

const REPLY_SHARE: usize = 16;
/// Every node has room for this.
const SMALL_REPLY_BYTES: usize = 1 << 20;
/// The most that there are of a reply on its way out.
const COPIES: usize = 4;
/// For the value that takes a reply past its limit.
const MARGIN_BYTES: u64 = 2 << 20;
/// Room is kept this long after it was last asked for.
const KEEP_MS: u64 = 60_000;

pub struct Headroom {
    free_bytes: AtomicU64,
    /// With when that ends.
    kept_bytes: Mutex<(u64, u64)>,
}

impl Default for Headroom {
    fn default() -> Self {
        Self { free_bytes: u64::MAX.into(), kept_bytes: Mutex::default() }
    }
}

impl Headroom {
    pub(super) fn note(&self, limit_bytes: u64, resident_bytes: u64) {
        let is_governed = limit_bytes >= MIN_GOVERNED_BYTES;
        let free_bytes = if is_governed { limit_bytes.saturating_sub(resident_bytes + MARGIN_BYTES) } else { u64::MAX };
        self.free_bytes.store(free_bytes, Relaxed);
    }

    /// The limit that the governor is to hold the process to.
    pub(super) fn lower(&self, limit_bytes: u64) -> u64 {
        let (kept_bytes, until_ms) = *self.kept_bytes.lock();
        let kept_bytes = if clock::uptime_ms() < until_ms { kept_bytes } else { 0 };
        limit_bytes.saturating_sub(kept_bytes).max(limit_bytes.min(MIN_GOVERNED_BYTES))
    }
}

impl Node {
    /// For a reply that gathers values, however much room there is.
    pub fn max_reply_bytes(&self) -> usize {
        self.configuration.load().share_bytes(REPLY_SHARE)
    }

    /// The same, just now.
    pub fn reply_room_bytes(&self) -> usize {
        let free_bytes = usize::try_from(self.gate.headroom.free_bytes.load(Relaxed)).unwrap_or(usize::MAX);
        (free_bytes / COPIES).max(SMALL_REPLY_BYTES).min(self.max_reply_bytes())
    }

    /// For a reply that has reached this size, and is not whole yet.
    #[cold]
    pub fn make_reply_room(&self, bytes: usize) {
        let (wanted_bytes, now_ms) = ((COPIES * self.max_reply_bytes().min(2 * bytes)) as u64, clock::uptime_ms());
        let kept = &mut *self.gate.headroom.kept_bytes.lock();
        if wanted_bytes >= kept.0 || now_ms >= kept.1 {
            *kept = (wanted_bytes, now_ms + KEEP_MS);
            self.gate.alarm.notify_one();
        }
    }
}
