//! Slowing the guessing of passwords, however many connections it uses.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::Duration;

use parking_lot::Mutex;

const SLOTS: usize = 16 << 10;
/// One address has no more slots than this, however many names it tries, so it cannot slow the others.
const SLOTS_PER_ADDRESS: u64 = 16;
/// One address may fail this often for one user, after a first few times.
const INTERVAL_MS: u64 = 250;
const BURST_MS: u64 = 20 * INTERVAL_MS;
const MAX_WAIT_MS: u64 = 10_000;

/// For each slot, when its failures will have been paid off.
pub struct Guessing {
    paid_ms: Mutex<Box<[u64]>>,
    hasher: RandomState,
}

impl Default for Guessing {
    fn default() -> Self {
        Self { paid_ms: Mutex::new(vec![0; SLOTS].into()), hasher: RandomState::new() }
    }
}

impl Guessing {
    /// Books an attempt as a failure, and returns how long it must wait before it is checked. `None`: too long.
    pub fn attempt(&self, address: IpAddr, user: &[u8], now_ms: u64) -> Option<Duration> {
        let paid_ms = &mut self.paid_ms.lock()[self.slot(address, user)];
        let wait_ms = Some(paid_ms.saturating_sub(now_ms + BURST_MS)).filter(|&wait_ms| wait_ms <= MAX_WAIT_MS)?;
        *paid_ms = now_ms.max(*paid_ms) + INTERVAL_MS;
        Some(Duration::from_millis(wait_ms))
    }

    /// For an attempt that had the right password.
    pub fn forgive(&self, address: IpAddr, user: &[u8]) {
        let paid_ms = &mut self.paid_ms.lock()[self.slot(address, user)];
        *paid_ms = paid_ms.saturating_sub(INTERVAL_MS);
    }

    fn slot(&self, address: IpAddr, user: &[u8]) -> usize {
        self.hasher.hash_one((address, self.hasher.hash_one(user) % SLOTS_PER_ADDRESS)) as usize % SLOTS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_slow_an_address_down_and_then_shut_it_out_but_successes_cost_nothing() {
        let (guessing, address) = (Guessing::default(), IpAddr::from([127, 0, 0, 1]));
        for _ in 0..1000 {
            assert_eq!(guessing.attempt(address, b"user", 0), Some(Duration::ZERO));
            guessing.forgive(address, b"user");
        }
        let waits: Vec<_> = std::iter::from_fn(|| guessing.attempt(address, b"user", 0)).collect();
        assert_eq!((waits[20], waits[24], waits.len()), (Duration::ZERO, Duration::from_secs(1), 61));
        assert_eq!(guessing.attempt(address, b"user", 20_000), Some(Duration::ZERO));
    }

    #[test]
    fn trying_many_names_slows_only_that_address() {
        let guessing = Guessing::default();
        let admitted =
            (0..100_000u32).filter_map(|name| guessing.attempt([10, 0, 0, 1].into(), &name.to_le_bytes(), 0));
        assert!(admitted.count() <= 61 * SLOTS_PER_ADDRESS as usize);
        let is_slowed = |&host: &u8| guessing.attempt([10, 0, 1, host].into(), b"user", 0) != Some(Duration::ZERO);
        assert!((0..=255).filter(is_slowed).count() < 10);
    }
}
