//! Empties the allocator's sparse pages, so that they can hold blocks of another size or go back to the kernel.
//!
//! A page holds blocks of one size and is freed only with its last, so a few surviving keys can keep much memory. One
//! walk over the stores takes a [`Survey`] of the pages, which picks those to empty. A second walk lists their entries
//! in an [`Evacuation`], and these then move a page at a time, into the holes of other pages.
//!
//! The stores may change between any two steps. That, like a wrong guess at the allocator's pages, only wastes a move.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasherDefault, Hasher};

use crate::entry::Entry;
use crate::{Place, Store};

/// Pages are made of whole, aligned slices.
const SLICE_BYTES: usize = 64 << 10;
/// The largest block of each of mimalloc's kinds of page, and that page's size. A larger block has a page to itself.
const PAGE_KINDS: [(usize, usize); 3] = [(10 << 10, SLICE_BYTES), (80 << 10, 512 << 10), (512 << 10, 4 << 20)];
/// A walk reads only the tables, so this many take about a hundred microseconds.
const STEP_ENTRIES: usize = 16 << 10;

type BySlice<T> = HashMap<usize, T, BuildHasherDefault<SliceHasher>>;

/// How far a walk has come in one store.
#[derive(Default)]
pub struct Bookmark {
    partition: usize,
    hash: u32,
}

#[derive(Default)]
pub struct Survey {
    slices: BySlice<Slice>,
}

struct Slice {
    block_bytes: usize,
    entries: usize,
}

#[derive(Default)]
struct Page {
    slices: Vec<usize>,
    entries: usize,
}

#[derive(Default)]
pub struct Evacuation {
    /// Indexes into `residents`.
    pages: BySlice<usize>,
    /// By page, the sparsest last. The last is the one being emptied.
    residents: Vec<Vec<Place>>,
}

impl Survey {
    /// Picks as many pages of each block size as the holes of the others can take in, the sparsest first.
    pub fn plan(self, max_moves: usize) -> Evacuation {
        let mut sizes = BTreeMap::<(usize, usize), BTreeMap<usize, Page>>::new();
        for (number, Slice { block_bytes, entries }) in self.slices {
            if let Some(&(_, page_bytes)) = PAGE_KINDS.iter().find(|(max_bytes, _)| block_bytes <= *max_bytes) {
                let pages = sizes.entry((block_bytes, page_bytes)).or_default();
                let page = pages.entry(number * SLICE_BYTES / page_bytes).or_default();
                page.slices.push(number);
                page.entries += entries;
            }
        }
        let mut spare = Vec::new();
        for ((block_bytes, page_bytes), pages) in sizes {
            // The page's header may take the room of a block.
            let capacity = page_bytes / block_bytes - 1;
            let mut pages: Vec<_> = pages.into_values().collect();
            pages.sort_by_key(|page| page.entries);
            let holes: usize = pages.iter().map(|page| capacity.saturating_sub(page.entries)).sum();
            spare.extend(pages.into_iter().take(holes / capacity).map(|page| (page.entries * 100 / capacity, page)));
        }
        spare.sort_by_key(|(percent_full, _)| *percent_full);
        let mut moves = 0;
        spare.retain(|(_, page)| {
            moves += page.entries;
            moves <= max_moves
        });
        let mut evacuation = Evacuation::default();
        for (_, page) in spare.into_iter().rev() {
            evacuation.pages.extend(page.slices.iter().map(|&slice| (slice, evacuation.residents.len())));
            evacuation.residents.push(Vec::with_capacity(page.entries));
        }
        evacuation
    }
}

impl Evacuation {
    pub fn is_empty(&self) -> bool {
        self.residents.is_empty()
    }

    /// The next entry to give to [`Store::relocate`].
    pub fn next_place(&mut self) -> Option<Place> {
        loop {
            if let Some(place) = self.residents.last_mut()?.pop() {
                return Some(place);
            }
            self.residents.pop();
        }
    }

    fn residents_with(&mut self, entry: &Entry) -> Option<&mut Vec<Place>> {
        self.residents.get_mut(*self.pages.get(&(entry.address() / SLICE_BYTES))?)
    }
}

impl Store {
    /// One step of the first walk. Returns whether there are more.
    pub fn survey(&self, bookmark: &mut Bookmark, survey: &mut Survey) -> bool {
        self.walk_on(bookmark, |_, entry| {
            let slice = survey.slices.entry(entry.address() / SLICE_BYTES);
            slice.or_insert_with(|| Slice { block_bytes: entry.block_bytes(), entries: 0 }).entries += 1;
        })
    }

    /// One step of the second walk. Returns whether there are more.
    pub fn enlist(&self, bookmark: &mut Bookmark, evacuation: &mut Evacuation) -> bool {
        self.walk_on(bookmark, |place, entry| {
            if let Some(residents) = evacuation.residents_with(entry) {
                residents.push(place);
            }
        })
    }

    /// Moves the entry at `place`, if it is still in a page that is to be emptied. Returns the bytes moved.
    pub fn relocate(&mut self, place: Place, evacuation: &mut Evacuation) -> usize {
        let table = &mut self.partitions[self.layout.index_of(place.partition)].table;
        let Some(index) = table.find(place.hash, |entry| evacuation.residents_with(entry).is_some()) else { return 0 };
        let entry = table.entry_mut(index);
        entry.relocate();
        // The allocator is filling that page, so it will not come free.
        if let Some(residents) = evacuation.residents_with(entry) {
            residents.clear();
        }
        entry.block_bytes()
    }

    #[inline]
    fn walk_on(&self, bookmark: &mut Bookmark, mut visit: impl FnMut(Place, &Entry)) -> bool {
        let mut steps = STEP_ENTRIES;
        while let Some(partition) = self.partitions.get(bookmark.partition) {
            for (_, hash, entry) in partition.table.from(bookmark.hash) {
                if steps == 0 {
                    bookmark.hash = hash;
                    return true;
                }
                steps -= 1;
                visit(Place { partition: partition.id, hash }, entry);
            }
            *bookmark = Bookmark { partition: bookmark.partition + 1, hash: 0 };
        }
        false
    }
}

/// No client chooses an address, and the default hasher would be most of a walk's cost.
#[derive(Default)]
struct SliceHasher(u64);

impl Hasher for SliceHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_usize(byte.into()));
    }

    #[inline]
    fn write_usize(&mut self, number: usize) {
        self.0 = (self.0 ^ number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The slices that would be emptied, in that order. Slices are numbered as given.
    fn emptied(slices: &[(usize, usize)], max_moves: usize) -> Vec<usize> {
        let slices = slices.iter().map(|&(block_bytes, entries)| Slice { block_bytes, entries }).enumerate().collect();
        let mut pages: Vec<_> = Survey { slices }.plan(max_moves).pages.into_iter().collect();
        pages.sort_by_key(|&(slice, page)| (usize::MAX - page, slice));
        pages.into_iter().map(|(slice, _)| slice).collect()
    }

    #[test]
    fn sparsest_pages_are_emptied_as_far_as_the_others_have_holes_and_moves_are_allowed() {
        let slices = [(4096, 9), (4096, 2), (4096, 15), (4096, 1), (4096, 8)];
        assert_eq!(emptied(&slices, 100), [3, 1]);
        assert_eq!(emptied(&slices, 2), [3]);
    }

    #[test]
    fn holes_of_another_size_are_of_no_use() {
        assert_eq!(emptied(&[(4096, 1), (2048, 1), (1 << 20, 1), (1 << 20, 1)], 100), [0; 0]);
    }

    #[test]
    fn slices_of_one_page_are_emptied_together() {
        let slices = [[(16 << 10, 1); 8], [(16 << 10, 2); 8]].concat();
        assert_eq!(emptied(&slices, 100), [0, 1, 2, 3, 4, 5, 6, 7]);
    }
}
