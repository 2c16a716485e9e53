//! Invalidating many keys at once, with no scan on the request path.
//!
//! An invalidation puts up a fence in each partition. From then on an entry that the fence selects counts as absent,
//! and upkeep sweeps the table, removes those entries and takes the fence down. Entries carry no time of writing, so a
//! fence instead remembers the hashes that were written after it went up. Replicas get the fence, and sweep alone.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use epsilon_control::PartitionId;
use epsilon_replication::Holding;
use epsilon_values::DATABASES;

use crate::access::log_absence;
use crate::departures::Departure;
use crate::effect::{self, Journal, Lapse};
use crate::entry::{Backing, Entry};
use crate::store::Spot;
use crate::{Place, Rulebook, Selector, Store, Target};

/// Every lookup in a partition is held against all of its fences.
const MAX_FENCES: usize = 64;
const MAX_REMEMBERED_COUNTS: usize = 2 * MAX_FENCES;

#[derive(Default)]
pub(crate) struct Fences {
    /// The oldest first.
    standing: Vec<Fence>,
    /// How many of them the sweep under way began with, and the hash that it has come to.
    sweep: Option<(usize, u32)>,
    /// The latest invalidations that removed something, each with how much.
    counts: VecDeque<(u64, u64)>,
    /// Some entry has been given tags.
    pub may_have_tags: bool,
}

struct Fence {
    id: u64,
    /// `None`: the keys of policies in `Bypass`.
    selector: Option<Selector>,
    /// As they were when it went up.
    rules: Arc<Rulebook>,
    spared: HashSet<u32>,
    removed: u64,
}

/// How far a partition is with an invalidation. In every case its keys can no longer be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sweeping {
    Done {
        removed: u64,
    },
    InMemory,
    /// Some of the keys may still be on the volume.
    OnDisk,
}

/// A replica's removals are nobody else's concern.
pub(crate) struct Unheard;

impl Journal for Unheard {
    fn record(&mut self, _: PartitionId, _: impl FnOnce(&mut Vec<u8>)) {}
}

impl Fence {
    /// A replica may have missed a change of the policies, and so cannot be left to sweep such a fence alone.
    fn depends_on_rules(&self) -> bool {
        self.selector.as_ref().is_none_or(|selector| selector.policy.is_some())
    }

    #[inline]
    fn selects(&self, entry: &Entry) -> bool {
        let (database, key) = (entry.database(), entry.key());
        match &self.selector {
            Some(selector) => selector.selects(&self.rules, database, key, entry.notes()),
            None => self.rules.rule(self.rules.classify(database, key)).is_bypassed(),
        }
    }
}

impl Fences {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.standing.is_empty()
    }

    #[inline]
    pub fn bars(&self, hash: u32, entry: &Entry) -> bool {
        !self.is_empty() && self.barring(hash, entry).is_some()
    }

    /// For an entry that has just been written, at a hash where nothing is barred.
    #[cold]
    pub fn spare(&mut self, hash: u32, entry: &Entry) {
        let swept = self.swept_at(hash);
        for fence in self.standing[swept..].iter_mut().filter(|fence| fence.selects(entry)) {
            fence.spared.insert(hash);
        }
    }

    /// For a partition that has been emptied.
    pub fn take_all_down(&mut self) {
        self.take_down(self.standing.len());
        self.may_have_tags = false;
    }

    #[inline(never)]
    fn barring(&self, hash: u32, entry: &Entry) -> Option<usize> {
        let bars = |fence: &Fence| fence.selects(entry) && !fence.spared.contains(&hash);
        (self.swept_at(hash)..self.standing.len()).find(|&number| bars(&self.standing[number]))
    }

    /// How many of the fences have nothing left to bar at this hash.
    fn swept_at(&self, hash: u32) -> usize {
        self.sweep.filter(|&(_, next)| hash < next).map_or(0, |(fences, _)| fences)
    }

    fn take_down(&mut self, fences: usize) {
        self.sweep = None;
        let rest = self.standing.split_off(fences);
        for fence in std::mem::replace(&mut self.standing, rest) {
            self.remember(fence.id, fence.removed);
        }
    }

    fn remember(&mut self, id: u64, removed: u64) {
        if removed > 0 && id != 0 {
            self.counts.truncate(MAX_REMEMBERED_COUNTS - 1);
            self.counts.push_front((id, removed));
        }
    }
}

impl Store {
    /// Whether the partition can take another invalidation of many keys, or must first get on with its sweep.
    pub fn has_room_for_fence(&self, partition: PartitionId) -> bool {
        self.partition(partition).fences.standing.len() < MAX_FENCES
    }

    /// `id` names the invalidation to [`sweeping`](Self::sweeping), or is 0 if nobody will ask.
    pub fn invalidate(&mut self, partition: PartitionId, id: u64, selector: &Selector, journal: &mut impl Journal) {
        let index = self.layout.index_of(partition);
        if let Target::Key(key) = &selector.target {
            let removed = self.invalidate_key(self.layout.place_in(partition, key), key, selector, journal);
            self.partitions[index].fences.remember(id, removed);
        } else if selector.is_whole_databases() {
            let mut databases: Vec<_> = (0..DATABASES).filter(|number| selector.databases >> number & 1 == 1).collect();
            // The empty ones last, since a replica of an earlier release walks the keys that are left for each.
            databases.sort_by_key(|&database| match self.key_count(partition, database) {
                0 => u64::MAX,
                keys => keys,
            });
            let mut removed = 0;
            for database in databases {
                removed += self.key_count(partition, database);
                self.flush(partition, database, journal);
            }
            self.partitions[index].fences.remember(id, removed);
        } else {
            self.put_up_fence(index, id, Some(selector));
            journal.record(partition, |out| effect::fence(id, selector, out));
        }
    }

    pub fn sweeping(&self, partition: PartitionId, id: u64) -> Sweeping {
        let fences = &self.partition(partition).fences;
        if fences.standing.iter().any(|fence| fence.id == id) {
            return if self.books.disk_bytes > 0 { Sweeping::OnDisk } else { Sweeping::InMemory };
        }
        Sweeping::Done { removed: fences.counts.iter().filter(|(known, _)| *known == id).map(|(_, count)| count).sum() }
    }

    pub fn is_sweeping(&self) -> bool {
        self.partitions.iter().any(|partition| !partition.fences.is_empty())
    }

    /// Whether a key of this name, in any database, is invalidated and waits for the sweep.
    pub fn is_fenced_off(&self, partition: PartitionId, key: &[u8]) -> bool {
        let (hash, partition) = (self.layout.place_in(partition, key).hash, self.partition(partition));
        partition.table.find(hash, |entry| entry.key() == key && partition.fences.bars(hash, entry)).is_some()
    }

    /// `None` fences off the keys of policies in `Bypass`.
    pub(crate) fn put_up_fence(&mut self, partition: usize, id: u64, selector: Option<&Selector>) {
        let partition = &mut self.partitions[partition];
        let needs_tags = selector.is_some_and(|selector| matches!(selector.target, Target::Tag(_)));
        if partition.table.len() > 0 && (partition.fences.may_have_tags || !needs_tags) {
            let (selector, rules) = (selector.cloned(), self.rules.clone());
            partition.fences.standing.push(Fence { id, selector, rules, spared: HashSet::new(), removed: 0 });
        }
    }

    /// Removes what is barred at this place. It must come before any write there.
    #[inline]
    pub(crate) fn sweep_place(&mut self, place: Place, journal: &mut impl Journal) {
        if !self.partition(place.partition).fences.is_empty() {
            self.sweep_hashes(self.layout.index_of(place.partition), place.hash..=place.hash, &mut 0, journal);
        }
    }

    pub(crate) fn sweep_partition(&mut self, partition: usize, steps: &mut usize, journal: &mut impl Journal) {
        while *steps > 0 && !self.partitions[partition].fences.is_empty() && !self.is_backlogged() {
            let fences = &self.partitions[partition].fences;
            let (sweeping, first) = fences.sweep.unwrap_or((fences.standing.len(), 0));
            let (hashes, next) = self.partitions[partition].table.stretch(first);
            self.sweep_hashes(partition, hashes, steps, journal);
            let fences = &mut self.partitions[partition].fences;
            match next {
                Some(next) => fences.sweep = Some((sweeping, next)),
                None => fences.take_down(sweeping),
            }
        }
    }

    #[inline(never)]
    fn sweep_hashes(
        &mut self,
        partition: usize,
        hashes: std::ops::RangeInclusive<u32>,
        steps: &mut usize,
        journal: &mut impl Journal,
    ) {
        for index in self.indexes(partition, hashes, steps) {
            let spot = Spot { partition, index };
            let (entry, hash) = (self.entry(spot), self.place_of(spot).hash);
            let Some(fence) = self.partitions[partition].fences.barring(hash, entry) else { continue };
            // How far a volume has come in the log decides which copy is restored, so the log must show these too.
            let is_on_disk = entry.backing() != Backing::None;
            let fence = &mut self.partitions[partition].fences.standing[fence];
            fence.removed += 1;
            let is_logged = is_on_disk || fence.depends_on_rules();
            self.take_invalidated(spot, is_logged, journal);
        }
    }

    fn invalidate_key(&mut self, place: Place, bytes: &[u8], selector: &Selector, journal: &mut impl Journal) -> u64 {
        self.sweep_place(place, journal);
        let mut removed = 0;
        for database in 0..DATABASES {
            if !selector.reaches(&self.rules, database, bytes) {
                continue;
            }
            let key = self.key(place, database, bytes);
            if let Some(spot) = self.find(&key) {
                self.take_invalidated(spot, true, journal);
                removed += 1;
            } else {
                log_absence(&key, journal);
            }
        }
        removed
    }

    pub(crate) fn take_invalidated(&mut self, spot: Spot, is_logged: bool, journal: &mut impl Journal) {
        let (place, entry) = (self.place_of(spot), self.take(spot));
        self.curve.forget(place.identity());
        self.departures.note(place, Departure::Removed);
        if self.partitions[spot.partition].holding == Holding::Primary {
            journal.lapsed(entry.database(), entry.key(), Lapse::Invalidated);
            if is_logged {
                journal.record(place.partition, |out| effect::remove(&entry, out));
            }
        }
    }
}
