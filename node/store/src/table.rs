//! One partition's entries, in an open-addressed table that is kept in order of hash.
//!
//! The order makes a hash a cursor that survives growth and means the same on every node, lets a lookup stop at the
//! first larger hash, and makes growing one sequential pass that touches no entry.
//!
//! Keys also come and go in that order, in a full copy, a mass expiry or a client's scan. They then crowd one end of
//! the hashes, so the table is sized for its densest stretch and not only for its length.

use std::ops::RangeInclusive;

use crate::entry::{Entry, prefetch};

const MIN_HOMES: usize = 8;
/// Buckets after the last home, for the run that spills over the end.
const SPILL_BUCKETS: usize = 8;
/// An entry this far from its home is crowded. Even hashes all but never come to that.
const MAX_DISPLACEMENT: usize = 64;
/// Bounds what crowding can cost in memory.
const MAX_HOMES_PER_ENTRY: usize = 256;

struct Bucket {
    /// `u32::MAX` in an empty bucket, which therefore ends any search.
    hash: u32,
    entry: Option<Entry>,
}

/// What a table held.
pub struct Entries {
    buckets: std::vec::IntoIter<Bucket>,
    len: usize,
}

const LOOKAHEAD_BUCKETS: usize = 16;
const EMPTY: Bucket = Bucket { hash: u32::MAX, entry: None };

/// An index is valid until the next insertion, removal or resize.
#[derive(Default)]
pub struct Table {
    buckets: Vec<Bucket>,
    /// The buckets that a hash can map to.
    homes: usize,
    len: usize,
    /// The length under which the table tries to shrink.
    sparse_len: usize,
}

impl Table {
    /// No key may hash to more.
    pub const MAX_HASH: u32 = u32::MAX - 1;

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn find(&self, hash: u32, mut matches: impl FnMut(&Entry) -> bool) -> Option<usize> {
        let mut index = self.home(hash);
        loop {
            let bucket = self.buckets.get(index).filter(|bucket| bucket.hash <= hash)?;
            if bucket.hash == hash && bucket.entry.as_ref().is_some_and(&mut matches) {
                return Some(index);
            }
            index += 1;
        }
    }

    /// The entries with a hash of at least `first`, in order, each with its index and hash.
    #[inline]
    pub fn from(&self, first: u32) -> impl Iterator<Item = (usize, u32, &Entry)> {
        let buckets = self.buckets.iter().enumerate().skip(self.home(first));
        let entries = buckets.filter_map(|(index, bucket)| Some((index, bucket.hash, bucket.entry.as_ref()?)));
        entries.skip_while(move |&(_, hash, _)| hash < first)
    }

    /// The entries with these hashes, in order, each with its index. It never searches beyond their buckets.
    #[inline]
    pub fn within(&self, hashes: RangeInclusive<u32>) -> impl Iterator<Item = (usize, &Entry)> {
        let (first, last) = hashes.into_inner();
        let last_home = self.home(last);
        let buckets = self.buckets.iter().enumerate().skip(self.home(first));
        buckets
            .take_while(move |(index, bucket)| bucket.hash <= last || bucket.entry.is_none() && *index < last_home)
            .filter(move |(_, bucket)| bucket.hash >= first)
            .filter_map(|(index, bucket)| Some((index, bucket.entry.as_ref()?)))
    }

    /// A few dozen entries' worth of hashes from `first` on, and where the next stretch begins.
    pub fn stretch(&self, first: u32) -> (RangeInclusive<u32>, Option<u32>) {
        let next = self.from(first).map(|(_, hash, _)| hash).filter(|&hash| hash > first).nth(64);
        (first..=next.map_or(u32::MAX, |next| next - 1), next)
    }

    #[inline]
    pub fn entry(&self, index: usize) -> &Entry {
        self.buckets[index].entry.as_ref().expect("the index of an entry")
    }

    #[inline]
    pub fn entry_mut(&mut self, index: usize) -> &mut Entry {
        self.buckets[index].entry.as_mut().expect("the index of an entry")
    }

    #[inline]
    pub fn hash(&self, index: usize) -> u32 {
        self.buckets[index].hash
    }

    /// Growing by a third at four fifths full keeps the table between 15 and 20 bytes an entry.
    #[inline]
    pub fn insert(&mut self, hash: u32, entry: Entry) -> usize {
        if self.len * 5 >= self.homes * 4 {
            self.resize((self.len * 5 / 3).max(MIN_HOMES));
        }
        let home = self.home(hash);
        let index = home + self.buckets[home..].iter().take_while(|bucket| bucket.hash <= hash).count();
        if index - home > MAX_DISPLACEMENT && self.homes * 3 / 2 <= self.len * MAX_HOMES_PER_ENTRY {
            self.resize(self.homes * 3 / 2);
            return self.insert(hash, entry);
        }
        let gap = index + self.buckets[index..].iter().take_while(|bucket| bucket.entry.is_some()).count();
        if gap == self.buckets.len() {
            self.buckets.reserve_exact(SPILL_BUCKETS);
            self.buckets.resize_with(gap + SPILL_BUCKETS, || EMPTY);
        }
        for moved in (index..gap).rev() {
            self.buckets.swap(moved, moved + 1);
        }
        self.buckets[index] = Bucket { hash, entry: Some(entry) };
        self.len += 1;
        index
    }

    /// Entries after `index` may move down by one; those before it stay.
    #[inline]
    pub fn remove(&mut self, mut index: usize) -> Entry {
        let removed = std::mem::replace(&mut self.buckets[index], EMPTY);
        while self.buckets.get(index + 1).is_some_and(|next| next.entry.is_some() && self.home(next.hash) <= index) {
            self.buckets.swap(index, index + 1);
            index += 1;
        }
        self.len -= 1;
        removed.entry.expect("the index of an entry")
    }

    /// Returns how many buckets it went through.
    pub fn shrink_if_sparse(&mut self) -> usize {
        let homes = self.homes;
        self.sparse_len = self.sparse_len.max((homes / 3).min(self.len / 2));
        if self.len == 0 {
            *self = Self::default();
        } else if self.len >= self.sparse_len || homes < 2 * MIN_HOMES {
            return 0;
        } else if homes <= self.len * MAX_HOMES_PER_ENTRY && self.would_crowd(homes / 2) {
            self.sparse_len = self.len / 2;
        } else {
            self.resize(homes / 2);
        }
        homes
    }

    pub fn into_entries(self) -> Entries {
        Entries { buckets: self.buckets.into_iter(), len: self.len }
    }

    #[inline]
    pub fn prefetch_bucket(&self, hash: u32) {
        let home = self.buckets.as_ptr().wrapping_add(self.home(hash));
        prefetch(home);
        prefetch(home.wrapping_add(4));
    }

    /// The first entry with a hash from `first` to `last`. Returns whether there is one.
    #[inline]
    pub fn prefetch_entry(&self, first: u32, last: u32) -> bool {
        let run = self.buckets.get(self.home(first)..).unwrap_or_default();
        let found = run.iter().find(|bucket| bucket.hash >= first).filter(|bucket| bucket.hash <= last);
        found.and_then(|bucket| bucket.entry.as_ref()).map(Entry::prefetch).is_some()
    }

    #[inline]
    fn home(&self, hash: u32) -> usize {
        home(hash, self.homes)
    }

    fn would_crowd(&self, homes: usize) -> bool {
        let mut next_index = 0;
        self.from(0).any(|(_, hash, _)| {
            next_index = home(hash, homes).max(next_index) + 1;
            next_index - home(hash, homes) > MAX_DISPLACEMENT
        })
    }

    #[cold]
    fn resize(&mut self, homes: usize) {
        // A table that has grown for a crowd is sparse on purpose.
        self.sparse_len = if homes > self.homes { (homes / 3).min(self.len) } else { homes / 3 };
        self.homes = homes;
        let old = std::mem::replace(&mut self.buckets, Vec::with_capacity(self.homes + SPILL_BUCKETS));
        for bucket in old.into_iter().filter(|bucket| bucket.entry.is_some()) {
            self.buckets.resize_with(self.home(bucket.hash).max(self.buckets.len()), || EMPTY);
            self.buckets.push(bucket);
        }
        self.buckets.resize_with((self.homes + SPILL_BUCKETS).max(self.buckets.len()), || EMPTY);
    }
}

impl Iterator for Entries {
    type Item = Entry;

    fn next(&mut self) -> Option<Entry> {
        self.len = self.len.checked_sub(1)?;
        loop {
            if let Some(Bucket { entry: Some(later), .. }) = self.buckets.as_slice().get(LOOKAHEAD_BUCKETS) {
                later.prefetch();
            }
            if let Some(entry) = self.buckets.next()?.entry {
                return Some(entry);
            }
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.len, Some(self.len))
    }
}

impl ExactSizeIterator for Entries {}

#[inline]
fn home(hash: u32, homes: usize) -> usize {
    ((u64::from(hash) * homes as u64) >> 32) as usize
}

#[cfg(test)]
mod tests;
