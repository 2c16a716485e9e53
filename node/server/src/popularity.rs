//! Which keys are read most: lately, from a sample, for people; and in the long run, for `warmup.source.hottest`.

use std::collections::HashMap;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::clock;

const RECENT_KEYS: usize = 256;
const RECENT_WINDOW_MS: u64 = 5000;
/// Long enough for a morning's warm-up to know the day before.
const LASTING_HALF_LIFE_MS: u64 = 24 * 3_600_000;
/// Longer keys are not counted, and no tally has more keys, which bounds the memory.
const MAX_KEY_BYTES: usize = 512;
const MAX_LASTING_KEYS: usize = 50_000;

#[derive(Default)]
pub struct Popularity {
    /// The window before this one, this one, and when this one began.
    recent: Mutex<(Tally, Tally, u64)>,
    /// By policy, with when it was last halved.
    lasting: Mutex<HashMap<String, (Tally, u64)>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HotKey {
    pub database: u8,
    pub key: Vec<u8>,
    pub reads: u64,
}

/// By database and key, joined. It keeps up to twice the keys that are wanted, and then drops the less read half.
#[derive(Default)]
struct Tally(HashMap<Box<[u8]>, u64>);

impl Popularity {
    /// `reads` is how many this one stands for.
    pub fn note_recent(&self, database: u8, key: &[u8], reads: u64) {
        let recent = &mut *self.recent.lock();
        turn_window(recent);
        recent.1.add(database, key, reads, RECENT_KEYS);
    }

    pub fn note_lasting(&self, policy: &str, wanted: u32, database: u8, key: &[u8], reads: u64) {
        let (mut lasting, now_ms) = (self.lasting.lock(), clock::uptime_ms());
        if !lasting.contains_key(policy) {
            lasting.insert(policy.to_owned(), (Tally::default(), now_ms));
        }
        let Some((tally, halved_ms)) = lasting.get_mut(policy) else { return };
        if now_ms - *halved_ms > LASTING_HALF_LIFE_MS {
            *halved_ms = now_ms;
            tally.0.values_mut().for_each(|reads| *reads /= 2);
        }
        // A key needs some time in the tally to show that it belongs there.
        tally.add(database, key, reads, (2 * wanted as usize).clamp(RECENT_KEYS, MAX_LASTING_KEYS));
    }

    /// In reads a second. A key may be listed twice, and its figures then add up.
    pub fn recent(&self) -> Vec<HotKey> {
        let recent = &mut *self.recent.lock();
        turn_window(recent);
        let span_ms = (clock::uptime_ms() - recent.2 + RECENT_WINDOW_MS).min(clock::uptime_ms()).max(1000);
        let keys = recent.0.keys().chain(recent.1.keys());
        keys.map(|hot| HotKey { reads: (hot.reads * 1000).div_ceil(span_ms), ..hot }).collect()
    }

    pub fn lasting(&self, policy: &str) -> Vec<HotKey> {
        self.lasting.lock().get(policy).map_or(Vec::new(), |(tally, _)| tally.keys().collect())
    }

    pub fn retain_policies(&self, is_wanted: impl Fn(&str) -> bool) {
        self.lasting.lock().retain(|policy, _| is_wanted(policy));
    }
}

fn turn_window((before, current, began_ms): &mut (Tally, Tally, u64)) {
    let windows = (clock::uptime_ms() - *began_ms) / RECENT_WINDOW_MS;
    for _ in 0..windows.min(2) {
        *before = std::mem::take(current);
    }
    *began_ms += windows * RECENT_WINDOW_MS;
}

impl Tally {
    fn add(&mut self, database: u8, key: &[u8], reads: u64, wanted: usize) {
        let mut buffer = [database; 1 + MAX_KEY_BYTES];
        let Some(name) = buffer.get_mut(..=key.len()) else { return };
        name[1..].copy_from_slice(key);
        if let Some(count) = self.0.get_mut(&*name) {
            return *count += reads;
        }
        if self.0.len() >= 2 * wanted {
            let mut keys: Vec<_> = self.0.drain().collect();
            keys.select_nth_unstable_by_key(wanted, |(_, reads)| u64::MAX - reads);
            self.0.extend(keys.into_iter().take(wanted));
        }
        self.0.insert((&*name).into(), reads);
    }

    fn keys(&self) -> impl Iterator<Item = HotKey> {
        self.0.iter().map(|(name, &reads)| HotKey { database: name[0], key: name[1..].to_vec(), reads })
    }
}
