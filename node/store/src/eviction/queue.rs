//! A first-in, first-out queue of entries at four bytes each, with no pointer from an entry back to its place.
//!
//! An item is a [`Handle`]: enough of a hash to find the entry again. Removing an entry leaves its item behind, so an
//! item may lead nowhere, or to an entry that has a newer item too. Laps sort that out. An entry is marked with the
//! lap in which it was pushed, an item is popped in the lap after, and it counts only for an entry that still bears
//! the older mark. So each entry comes up exactly once a lap.

use std::collections::VecDeque;

/// Growing never copies more than one of these.
const CHUNK_ITEMS: usize = 1024;
/// Items that lead nowhere are tolerated up to the number of entries, and this many more.
const SPARE_ITEMS: usize = 256;

pub type Handle = u32;

#[derive(Default)]
pub struct Queue {
    chunks: VecDeque<Vec<Handle>>,
    /// How much of the first chunk has been popped.
    head: usize,
    len: usize,
    /// The items at the front that were pushed in the lap before this.
    due: usize,
    lap: bool,
    pub entries: u64,
    pub bytes: u64,
}

impl Queue {
    /// Returns the lap to mark the entry with.
    #[inline]
    pub fn push(&mut self, handle: Handle) -> bool {
        match self.chunks.back_mut().filter(|chunk| chunk.len() < CHUNK_ITEMS) {
            Some(chunk) => chunk.push(handle),
            None => {
                let mut chunk = Vec::with_capacity(if self.chunks.is_empty() { 4 } else { CHUNK_ITEMS });
                chunk.push(handle);
                self.chunks.push_back(chunk);
            }
        }
        self.len += 1;
        self.lap
    }

    /// Swaps the last item with any of those that were pushed in this lap.
    pub fn shuffle_last(&mut self, random: &mut fastrand::Rng) {
        let [last, other] = [self.len - 1, random.usize(self.due..self.len)].map(|position| self.locate(position));
        let handle = self.chunks[last.0][last.1];
        self.chunks[last.0][last.1] = std::mem::replace(&mut self.chunks[other.0][other.1], handle);
    }

    /// The first item, with the mark that its entry must bear.
    #[inline]
    pub fn front(&mut self) -> Option<(Handle, bool)> {
        let handle = self.ahead(0)?;
        if self.due == 0 {
            (self.due, self.lap) = (self.len, !self.lap);
        }
        Some((handle, !self.lap))
    }

    /// Drops the item that [`front`](Self::front) returned.
    #[inline]
    pub fn advance(&mut self) {
        (self.head, self.len, self.due) = (self.head + 1, self.len - 1, self.due - 1);
        if self.head == self.chunks[0].len() {
            self.chunks.pop_front();
            self.head = 0;
        }
    }

    /// For prefetching; `None` past the end of the first chunk.
    #[inline]
    pub fn ahead(&self, distance: usize) -> Option<Handle> {
        self.chunks.front()?.get(self.head + distance).copied()
    }

    /// The item so far before the last, with the mark that its entry must bear.
    #[inline]
    pub fn behind(&self, distance: usize) -> Option<(Handle, bool)> {
        let position = self.len.checked_sub(distance + 1)?;
        let (chunk, index) = self.locate(position);
        Some((self.chunks[chunk][index], self.lap != (position < self.due)))
    }

    pub fn is_cluttered(&self) -> bool {
        self.len > 2 * self.entries as usize + SPARE_ITEMS
    }

    #[inline]
    fn locate(&self, position: usize) -> (usize, usize) {
        ((self.head + position) / CHUNK_ITEMS, (self.head + position) % CHUNK_ITEMS)
    }
}

#[cfg(test)]
mod tests;
