//! Bringing values back from the disk.

use epsilon_replication::Holding;

use super::DiskKey;
use crate::effect::Journal;
use crate::eviction;
use crate::form::Form;
use crate::store::Spot;
use crate::{Key, Store};

/// What is being read at once may take one part in so many of the budget. More would push itself out again.
const READ_AHEAD_SHARE: u64 = 64;
const MAX_READ_AHEAD_BYTES: u64 = 4 << 20;
const MAX_FETCHES: usize = 4096;
/// How long a value stays in memory after it was read for a policy that has no L2.
const VISIT_MS: u64 = 200;

/// A value to read.
pub struct Fetch {
    pub key: DiskKey,
    number: u64,
    /// A client waits for it, and not a full copy.
    for_client: bool,
}

impl Store {
    /// Whether the key's value is on disk only. If so it is asked for, and a command that needs it should wait.
    #[inline]
    pub fn fetch_if_away(&mut self, key: &Key<'_>) -> bool {
        self.find_away(key).map(|spot| self.fetch(spot, true)).is_some()
    }

    /// Keeps the key's value from leaving memory until [`release_values`](Self::release_values), so that making room
    /// for a command cannot take away what the command is about to use.
    pub fn reserve_value(&mut self, key: &Key<'_>) {
        self.tier.reserved.insert(key.place.identity());
    }

    #[inline]
    pub fn release_values(&mut self) {
        self.tier.reserved.clear();
    }

    #[inline]
    pub fn is_away(&self, key: &Key<'_>) -> bool {
        self.find_away(key).is_some()
    }

    /// About what the key's value would take in memory, if it is on disk only.
    #[inline]
    pub fn away_bytes(&self, key: &Key<'_>) -> Option<u64> {
        Some(self.entry(self.find_away(key)?).value_bytes_estimate().into())
    }

    #[inline]
    fn find_away(&self, key: &Key<'_>) -> Option<Spot> {
        (self.books.stub_bytes > 0).then(|| self.find_kept(key))?.filter(|&spot| self.entry(spot).form() == Form::Away)
    }

    /// About how much should be asked for at once.
    pub fn read_ahead_bytes(&self) -> u64 {
        self.ledger.budget_bytes() / READ_AHEAD_SHARE
    }

    /// The oldest few, so that several threads can share them.
    pub fn take_fetches(&mut self, most: usize) -> Vec<Fetch> {
        self.tier.fetches.drain(..most.min(self.tier.fetches.len())).collect()
    }

    /// `found` is the value and its deltas, or `None` if the disk could not give them back whole. The key is then dropped.
    pub fn finish_fetch(&mut self, fetch: Fetch, found: Option<(&[u8], &[u8])>, journal: &mut impl Journal) {
        if self.tier.fetching.get(&fetch.key) != Some(&fetch.number) {
            return;
        }
        self.tier.fetching.remove(&fetch.key);
        let Some((spot, stub)) = self.find_by(&fetch.key).and_then(|spot| Some((spot, self.entry(spot).stub()?)))
        else {
            return;
        };
        let Some((value, form)) = found.and_then(|found| self.tier.tails.assemble(&fetch.key, stub, found)) else {
            self.tier.corrupt_entries += 1;
            return self.drop_copy(spot, journal);
        };
        let (class, tick, now_ms) = (self.entry(spot).class(), self.tick, self.now_ms);
        let algorithm = self.rules.rule(class).policy.eviction.clone();
        self.rebook(spot, |entry| {
            entry.replace_value(value, form, entry.stamps().is_some());
            entry.set_trail(Some(stub.trail));
            entry.set_frequency(0);
            eviction::stamp_use(entry, &algorithm, tick, now_ms);
        });
        if stub.trail.outweighs(stub.bytes) {
            self.alter(spot, |entry| entry.set_trail(None));
        }
        match self.entry(spot).trail() {
            Some(_) => self.tier.tails.release(&fetch.key),
            None => self.tier.tails.forget(&fetch.key),
        }
        self.books.counters(class).l3_hits += u64::from(fetch.for_client);
        if !self.rules.rule(class).policy.l2 {
            self.tier.visiting.push_back((self.now_ms + VISIT_MS, fetch.key));
        }
    }

    /// Asks for the values that a full copy will soon come to.
    pub(crate) fn fetch_ahead(&mut self, partition: usize, first: u32) {
        let mut bytes_left = self.read_ahead_bytes().clamp(1, MAX_READ_AHEAD_BYTES);
        let mut last_hash = None;
        let near =
            self.partitions[partition].table.from(first).take(MAX_FETCHES / 4).take_while(|&(_, hash, entry)| {
                // Entries with one hash, as a key has in every database, are exported together.
                let is_near = last_hash.replace(hash) == Some(hash) || bytes_left > 0;
                bytes_left = bytes_left.saturating_sub(entry.value_bytes_estimate().into());
                is_near
            });
        let away: Vec<_> = near.filter(|(.., entry)| entry.form() == Form::Away).map(|(index, ..)| index).collect();
        away.into_iter().for_each(|index| self.fetch(Spot { partition, index }, false));
    }

    /// For a stub that is being replaced or removed: what is on its way from the disk is out of date.
    #[inline]
    pub(crate) fn withdraw_fetch(&mut self, spot: Spot) {
        if !self.tier.fetching.is_empty() && self.entry(spot).form() == Form::Away {
            self.tier.fetching.remove(&self.disk_key(spot.partition, self.entry(spot)));
        }
    }

    pub(crate) fn end_visits(&mut self) {
        while let Some((_, key)) = self.tier.visiting.pop_front_if(|(until_ms, _)| *until_ms <= self.now_ms) {
            if let Some(spot) = self.find_by(&key) {
                self.spill_if_written(spot);
            }
        }
    }

    /// A primary has its replicas drop the key too. A replica only notes that it lacks it.
    pub(crate) fn drop_copy(&mut self, spot: Spot, journal: &mut impl Journal) {
        if self.partitions[spot.partition].holding == Holding::Primary {
            return self.evict_alone(spot, journal);
        }
        self.partitions[spot.partition].partial = true;
        self.take(spot);
    }

    pub(super) fn fetch(&mut self, spot: Spot, for_client: bool) {
        let (key, tier) = (self.disk_key(spot.partition, self.entry(spot)), &mut self.tier);
        if tier.fetching.len() < MAX_FETCHES && !tier.fetching.contains_key(&key) {
            tier.last_fetch += 1;
            tier.fetching.insert(key.clone(), tier.last_fetch);
            tier.fetches.push_back(Fetch { key, number: tier.last_fetch, for_client });
        }
    }
}
