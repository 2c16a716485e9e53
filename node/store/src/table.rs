//! One partition's entries, in an open-addressed table that is kept in order of hash.
//!
//! The order makes a hash a cursor that survives growth and means the same on every node, lets a lookup stop at the
//! first larger hash, and makes growing one sequential pass that touches no entry.

use crate::entry::{Entry, prefetch};

const MIN_HOMES: usize = 8;
/// Buckets after the last home, for the run that spills over the end.
const SPILL_BUCKETS: usize = 8;

struct Bucket {
    /// `u32::MAX` in an empty bucket, which therefore ends any search.
    hash: u32,
    entry: Option<Entry>,
}

const EMPTY: Bucket = Bucket { hash: u32::MAX, entry: None };

/// An index is valid until the next insertion, removal or resize.
#[derive(Default)]
pub struct Table {
    buckets: Vec<Bucket>,
    /// The buckets that a hash can map to.
    homes: usize,
    len: usize,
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
            self.resize();
        }
        let home = self.home(hash);
        let index = home + self.buckets[home..].iter().take_while(|bucket| bucket.hash <= hash).count();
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
        if self.len == 0 {
            *self = Self::default();
        } else if homes > MIN_HOMES && self.len * 3 < homes {
            self.resize();
        }
        if self.homes == homes { 0 } else { homes }
    }

    pub fn into_entries(self) -> impl Iterator<Item = Entry> + Send {
        self.buckets.into_iter().filter_map(|bucket| bucket.entry)
    }

    #[inline]
    pub fn prefetch_bucket(&self, hash: u32) {
        let home = self.buckets.as_ptr().wrapping_add(self.home(hash));
        prefetch(home);
        prefetch(home.wrapping_add(4));
    }

    /// The first entry with a hash from `first` to `last`.
    #[inline]
    pub fn prefetch_entry(&self, first: u32, last: u32) {
        let run = self.buckets.get(self.home(first)..).unwrap_or_default();
        let found = run.iter().find(|bucket| bucket.hash >= first).filter(|bucket| bucket.hash <= last);
        if let Some(entry) = found.and_then(|bucket| bucket.entry.as_ref()) {
            entry.prefetch();
        }
    }

    #[inline]
    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.homes as u64) >> 32) as usize
    }

    #[cold]
    fn resize(&mut self) {
        self.homes = (self.len * 5 / 3).max(MIN_HOMES);
        let old = std::mem::replace(&mut self.buckets, Vec::with_capacity(self.homes + SPILL_BUCKETS));
        for bucket in old.into_iter().filter(|bucket| bucket.entry.is_some()) {
            self.buckets.resize_with(self.home(bucket.hash).max(self.buckets.len()), || EMPTY);
            self.buckets.push(bucket);
        }
        self.buckets.resize_with((self.homes + SPILL_BUCKETS).max(self.buckets.len()), || EMPTY);
    }
}
