//! A sorted sequence that can be entered by rank: short sorted chunks in a row.
//!
//! A search is two binary searches, and an insertion or removal shifts part of one chunk. Going between a place and a
//! rank adds up the lengths of the chunks before it, which for a million items is a few thousand additions.

use std::ops::Range;

use crate::table::is_sparse;

const MAX_CHUNK_ITEMS: usize = 512;

/// No chunk is empty.
#[derive(Debug, Default)]
pub(crate) struct Ranking<T> {
    chunks: Vec<Vec<T>>,
    /// The sum of the chunks' capacities.
    capacity: usize,
}

/// An item, or the gap before it. Good until the next insertion or removal.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    chunk: usize,
    offset: usize,
}

impl<T: Clone> Clone for Ranking<T> {
    fn clone(&self) -> Self {
        // A cloned vector has no spare capacity, so the sum is taken anew.
        let chunks = self.chunks.clone();
        Self { capacity: chunks.iter().map(Vec::capacity).sum(), chunks }
    }
}

impl<T> Ranking<T> {
    /// The place of the first item that is not `before`, or the end.
    pub fn search(&self, before: impl Fn(&T) -> bool) -> Place {
        let all_but_last = &self.chunks[..self.chunks.len().saturating_sub(1)];
        let chunk = all_but_last.partition_point(|items| items.last().is_some_and(&before));
        Place { chunk, offset: self.chunks.get(chunk).map_or(0, |items| items.partition_point(&before)) }
    }

    pub fn rank(&self, place: Place) -> usize {
        self.chunks[..place.chunk].iter().map(Vec::len).sum::<usize>() + place.offset
    }

    /// The items that have these ranks.
    pub fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = &T> {
        let start = self.advance(Place { chunk: 0, offset: 0 }, ranks.start);
        let end = self.advance(start, ranks.len());
        let chunks = self.chunks.iter().enumerate().take(end.chunk + 1).skip(start.chunk);
        chunks.flat_map(move |(chunk, items)| {
            let from = if chunk == start.chunk { start.offset } else { 0 };
            let to = if chunk == end.chunk { end.offset } else { items.len() };
            &items[from..to]
        })
    }

    fn advance(&self, from: Place, items: usize) -> Place {
        let mut place = Place { chunk: from.chunk, offset: from.offset + items };
        while let Some(items) = self.chunks.get(place.chunk).filter(|items| place.offset >= items.len()) {
            place = Place { chunk: place.chunk + 1, offset: place.offset - items.len() };
        }
        place
    }

    /// Overwrites an item with one that sorts the same.
    pub fn replace(&mut self, place: Place, item: T) {
        self.chunks[place.chunk][place.offset] = item;
    }

    pub fn insert(&mut self, place: Place, item: T) {
        if self.chunks.is_empty() {
            self.chunks = vec![Vec::new()];
        }
        self.resize(place.chunk, |items| items.insert(place.offset, item));
        if self.chunks[place.chunk].len() == MAX_CHUNK_ITEMS {
            let upper_half = self.resize(place.chunk, |items| {
                let upper_half = items.split_off(MAX_CHUNK_ITEMS / 2);
                items.shrink_to_fit();
                upper_half
            });
            self.capacity += upper_half.capacity();
            self.chunks.insert(place.chunk + 1, upper_half);
        }
    }

    pub fn remove(&mut self, place: Place) {
        self.resize(place.chunk, |items| {
            items.remove(place.offset);
            if is_sparse(items.len(), items.capacity()) {
                items.shrink_to_fit();
            }
        });
        if self.chunks[place.chunk].is_empty() {
            self.capacity -= self.chunks.remove(place.chunk).capacity();
        } else if let Some([lower, upper]) = self.chunks.get(place.chunk..place.chunk + 2)
            && lower.len() + upper.len() < MAX_CHUNK_ITEMS / 2
        {
            let upper = self.chunks.remove(place.chunk + 1);
            self.capacity -= upper.capacity();
            self.resize(place.chunk, |items| items.extend(upper));
        }
        if is_sparse(self.chunks.len(), self.chunks.capacity()) {
            self.chunks.shrink_to_fit();
        }
    }

    fn resize<R>(&mut self, chunk: usize, edit: impl FnOnce(&mut Vec<T>) -> R) -> R {
        let items = &mut self.chunks[chunk];
        self.capacity -= items.capacity();
        let result = edit(items);
        self.capacity += items.capacity();
        result
    }

    pub fn heap_bytes(&self) -> usize {
        self.chunks.capacity() * size_of::<Vec<T>>() + self.capacity * size_of::<T>()
    }
}
