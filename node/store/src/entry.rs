//! One key and its value in one allocation. This is the only module with `unsafe` code.
//!
//! ```text
//! Header (12 bytes) | Extension (36 bytes, if EXTENDED) | key | notes | value, or a pointer to a collection and a trail
//! ```
#![allow(unsafe_code)]

mod block;
mod copy;
mod marks;

use std::alloc::{self, Layout};
use std::ptr::NonNull;
use std::slice;

use epsilon_values::{Collection, NewValue, Notes, Value};

use copy::copy_in;
pub use marks::{Backing, Lane};

/// An entry's share of its table, its eviction queue and the memory of evicted keys.
const INDEX_BYTES: usize = 22;
const ALIGNMENT: usize = align_of::<Extension>();

/// What the disk tier notes on a collection, after the pointer to it.
pub type TrailBytes = [u8; 8];
const TRAIL_OFFSET: usize = size_of::<*mut Collection>();

const EXTENDED: u8 = 1 << 7;
const COLLECTION: u8 = 1 << 6;

/// Aligned to four bytes, so that a bucket of a hash and an entry takes twelve.
#[repr(C, packed(4))]
pub struct Entry(NonNull<Header>);

// SAFETY: an entry owns its allocation and its collection outright, like a `Box`.
unsafe impl Send for Entry {}

#[repr(C)]
struct Header {
    /// The class in the high twelve bits, the database in the low four.
    class_and_database: u16,
    flags: u8,
    key_length: u8,
    value_length: u16,
    /// 0: none. The form and the backing are in its high four bits.
    deadline_ms: [u8; 6],
}

/// For lengths that do not fit the header, for notes, and for the policies that need stamps.
#[repr(C, packed(4))]
struct Extension {
    /// With the notes.
    key_length: u32,
    notes_length: u32,
    value_length: u32,
    stamps: Stamps,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Stamps {
    pub written_ms: u64,
    /// What a hit restarts, under a sliding policy.
    pub ttl_ms: u64,
    /// Belongs to the eviction algorithm.
    pub usage: u64,
}

impl Entry {
    /// In class 0, with no deadline. `key` and `value` must each be under 4 GiB.
    #[inline]
    pub fn new(database: u8, key: &[u8], Notes(notes): Notes<'_>, value: NewValue<'_>, stamped: bool) -> Self {
        let key_length = key.len() + notes.len();
        let value_length = match &value {
            NewValue::String(bytes) => bytes.len(),
            NewValue::Collection(_) => TRAIL_OFFSET + size_of::<TrailBytes>(),
        };
        let extended = stamped || !notes.is_empty() || key_length > u8::MAX.into() || value_length > u16::MAX.into();
        let lengths = (u32::try_from(key_length), u32::try_from(value_length));
        let (Ok(long_key_length), Ok(long_value_length)) = lengths else { panic!("a key or value of 4 GiB") };
        let key_offset = key_offset(extended);
        let layout = layout(key_offset + key_length + value_length);
        let mut flags = if extended { EXTENDED } else { 0 };
        // SAFETY: the layout is not empty, and has room for each part at the offset where it is written.
        unsafe {
            let start = NonNull::new(alloc::alloc(layout)).unwrap_or_else(|| alloc::handle_alloc_error(layout));
            if extended {
                let extension = Extension {
                    key_length: long_key_length,
                    notes_length: notes.len() as u32,
                    value_length: long_value_length,
                    stamps: Stamps::default(),
                };
                start.add(size_of::<Header>()).cast().write(extension);
                start.add(key_offset + key.len()).as_ptr().copy_from_nonoverlapping(notes.as_ptr(), notes.len());
            }
            start.add(key_offset).as_ptr().copy_from_nonoverlapping(key.as_ptr(), key.len());
            let value_start = start.add(key_offset + key_length).as_ptr();
            match value {
                NewValue::String(bytes) => copy_in(bytes, value_start),
                NewValue::Collection(collection) => {
                    flags |= COLLECTION;
                    value_start.cast::<*mut Collection>().write_unaligned(Box::into_raw(collection));
                    value_start.add(TRAIL_OFFSET).cast::<TrailBytes>().write(TrailBytes::default());
                }
            }
            start.cast().write(Header {
                class_and_database: u16::from(database & 0xf),
                flags,
                key_length: key.len() as u8,
                value_length: value_length as u16,
                deadline_ms: [0; 6],
            });
            Self(start.cast())
        }
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        self.key_and_notes().0
    }

    #[inline]
    pub fn notes(&self) -> Notes<'_> {
        Notes(self.key_and_notes().1)
    }

    #[inline]
    fn key_and_notes(&self) -> (&[u8], &[u8]) {
        let (offset, key_length, _) = self.extent();
        let notes_length = self.extension().map_or(0, |extension| extension.notes_length as usize);
        // SAFETY: `new` wrote the key and then the notes there, and they never change.
        unsafe {
            slice::from_raw_parts(self.start().add(offset), key_length).split_at_unchecked(key_length - notes_length)
        }
    }

    #[inline]
    pub fn value(&self) -> Value<'_> {
        let (start, length) = self.value_bytes();
        match self.collection_pointer() {
            // SAFETY: the pointer came from a `Box` that this entry owns.
            Some(collection) => Value::Collection(unsafe { &*collection }),
            // SAFETY: `new` or `grow` initialised all `length` bytes.
            None => Value::String(unsafe { slice::from_raw_parts(start, length) }),
        }
    }

    #[inline]
    pub fn string_mut(&mut self) -> Option<&mut [u8]> {
        let (start, length) = self.value_bytes();
        // SAFETY: as in `value`, and `self` is borrowed exclusively.
        (!self.has(COLLECTION)).then(|| unsafe { slice::from_raw_parts_mut(start, length) })
    }

    /// Returns `false`, and does nothing, unless the value is a string of the same length.
    #[inline]
    pub fn overwrite_string(&mut self, new: &[u8]) -> bool {
        let Some(old) = self.string_mut().filter(|old| old.len() == new.len()) else { return false };
        // SAFETY: `old` is as long, and borrowed exclusively.
        unsafe { copy_in(new, old.as_mut_ptr()) };
        true
    }

    pub fn collection_mut(&mut self) -> Option<&mut Collection> {
        // SAFETY: as in `value`, and `self` is borrowed exclusively.
        self.collection_pointer().map(|collection| unsafe { &mut *collection })
    }

    /// `None` for a string.
    #[inline]
    pub fn trail_bytes(&self) -> Option<&TrailBytes> {
        // SAFETY: with this flag, `new` wrote them there.
        self.has(COLLECTION).then(|| unsafe { &*self.value_bytes().0.add(TRAIL_OFFSET).cast() })
    }

    pub fn trail_bytes_mut(&mut self) -> Option<&mut TrailBytes> {
        // SAFETY: as in `trail_bytes`, and `self` is borrowed exclusively.
        self.has(COLLECTION).then(|| unsafe { &mut *self.value_bytes().0.add(TRAIL_OFFSET).cast() })
    }

    /// Pads a string with zeros up to `length`. The allocator mostly does this in place, so appending is cheap.
    pub fn grow(&mut self, length: usize) {
        let (offset, key_length, old_length) = self.extent();
        if length <= old_length || self.has(COLLECTION) {
            return;
        }
        if length > u16::MAX.into() && !self.has(EXTENDED) {
            self.extend();
            return self.grow(length);
        }
        let long_length = u32::try_from(length).expect("a value under 4 GiB");
        let old_size = offset + key_length + old_length;
        let new_layout = layout(offset + key_length + length);
        // SAFETY: the block was allocated with the layout of `old_size`, and only its new tail is written.
        unsafe {
            let start = alloc::realloc(self.start(), layout(old_size), new_layout.size());
            let start = NonNull::new(start).unwrap_or_else(|| alloc::handle_alloc_error(new_layout));
            start.add(old_size).write_bytes(0, length - old_length);
            self.0 = start.cast();
        }
        match self.extension_mut() {
            Some(extension) => extension.value_length = long_length,
            None => self.header_mut().value_length = length as u16,
        }
    }

    /// Makes room for stamps, and keeps everything else.
    pub fn extend(&mut self) {
        if self.has(EXTENDED) {
            return;
        }
        let (offset, key_length, value_length) = self.extent();
        let new_layout = layout(key_offset(true) + key_length + value_length);
        let extension = Extension {
            key_length: key_length as u32,
            notes_length: 0,
            value_length: value_length as u32,
            stamps: Stamps::default(),
        };
        // SAFETY: the block was allocated with that layout. It grows by one extension, and the key and value, which
        // may overlap their new place, move up by as much.
        unsafe {
            let start = alloc::realloc(self.start(), layout(offset + key_length + value_length), new_layout.size());
            let start = NonNull::new(start).unwrap_or_else(|| alloc::handle_alloc_error(new_layout));
            start.add(offset).copy_to(start.add(key_offset(true)), key_length + value_length);
            start.add(offset).cast().write(extension);
            self.0 = start.cast();
        }
        self.set(EXTENDED, true);
    }

    /// The memory that the store accounts to this entry.
    #[inline]
    pub fn cost(&self) -> u64 {
        let (offset, key_length, value_length) = self.extent();
        let members = if let Value::Collection(collection) = self.value() { collection.heap_bytes() } else { 0 };
        (size_class(offset + key_length + value_length) + members + INDEX_BYTES) as u64
    }

    /// Starts loading the first two cache lines, which hold all of a small entry.
    #[inline]
    pub fn prefetch(&self) {
        prefetch(self.start());
        prefetch(self.start().wrapping_add(64));
    }

    #[inline]
    fn start(&self) -> *mut u8 {
        self.0.as_ptr().cast()
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: the allocation starts with an initialised header.
        unsafe { &*self.start().cast() }
    }

    #[inline]
    fn header_mut(&mut self) -> &mut Header {
        // SAFETY: as in `header`, and `self` is borrowed exclusively.
        unsafe { &mut *self.start().cast() }
    }

    #[inline]
    fn extension(&self) -> Option<&Extension> {
        // SAFETY: the flag is set only once an extension has been written after the header.
        self.has(EXTENDED).then(|| unsafe { &*self.start().add(size_of::<Header>()).cast() })
    }

    #[inline]
    fn extension_mut(&mut self) -> Option<&mut Extension> {
        // SAFETY: as in `extension`, and `self` is borrowed exclusively.
        self.has(EXTENDED).then(|| unsafe { &mut *self.start().add(size_of::<Header>()).cast() })
    }

    /// Where the key starts, its length with the notes, and the value's length.
    #[inline]
    fn extent(&self) -> (usize, usize, usize) {
        match self.extension() {
            Some(extension) => (key_offset(true), extension.key_length as usize, extension.value_length as usize),
            None => (key_offset(false), self.header().key_length.into(), self.header().value_length.into()),
        }
    }

    #[inline]
    fn value_bytes(&self) -> (*mut u8, usize) {
        let (offset, key_length, value_length) = self.extent();
        (self.start().wrapping_add(offset + key_length), value_length)
    }

    #[inline]
    fn collection_pointer(&self) -> Option<*mut Collection> {
        // SAFETY: with this flag, `new` wrote a pointer in the value's place.
        self.has(COLLECTION).then(|| unsafe { self.value_bytes().0.cast::<*mut Collection>().read_unaligned() })
    }

    #[inline]
    fn has(&self, flag: u8) -> bool {
        self.header().flags & flag != 0
    }

    #[inline]
    fn set(&mut self, flag: u8, on: bool) {
        self.header_mut().flags = self.header().flags & !flag | if on { flag } else { 0 };
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        let (offset, key_length, value_length) = self.extent();
        // SAFETY: the entry owns both, and the lengths give the layout that the block has.
        unsafe {
            if let Some(collection) = self.collection_pointer() {
                drop(Box::from_raw(collection));
            }
            alloc::dealloc(self.start(), layout(offset + key_length + value_length));
        }
    }
}

#[inline]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint, and cannot fault whatever the address.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as above.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
}

#[inline]
fn key_offset(extended: bool) -> usize {
    size_of::<Header>() + if extended { size_of::<Extension>() } else { 0 }
}

#[inline]
fn layout(size: usize) -> Layout {
    Layout::from_size_align(size, ALIGNMENT).expect("an entry smaller than the address space")
}

/// What the allocator really sets aside: it has four sizes to each doubling, and maps large blocks by the page.
#[inline]
fn size_class(size: usize) -> usize {
    let step = (size.next_power_of_two() / 8).clamp(16, 64 << 10);
    (size + step - 1) & !(step - 1)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::marks::MAX_DEADLINE_MS;
    use super::*;

    #[test]
    fn small_entry_with_a_deadline_fits_two_cache_lines() {
        let entry = Entry::new(0, &[0; 16], Notes::default(), NewValue::String(&[0; 100]), false);
        assert_eq!((entry.cost(), size_of::<(u32, Option<Entry>)>()), (128 + INDEX_BYTES as u64, 12));
    }

    proptest! {
        #[test]
        fn growing_and_extending_keep_every_field(
            key_length in prop_oneof![0..4usize, 254..258usize],
            length in prop_oneof![0..4usize, 65_534..65_538usize],
            added in 0..4usize,
            notes in prop::collection::vec(any::<u8>(), 0..3),
            stamped: bool,
            extended: bool,
        ) {
            let (key, mut value) = (vec![7; key_length], vec![9; length]);
            let mut entry = Entry::new(15, &key, Notes(&notes), NewValue::String(&value), stamped);
            entry.set_class(4095);
            entry.set_deadline_ms(Some(u64::MAX));
            entry.set_lane(Some(Lane::Main), true);
            entry.set_frequency(200);
            if extended {
                entry.extend();
            }
            entry.grow(length + added);
            value.resize(length + added, 0);
            prop_assert_eq!((entry.key(), entry.notes(), entry.value()), (&key[..], Notes(&notes), Value::String(&value)));
            prop_assert_eq!((entry.database(), entry.class(), entry.deadline_ms()), (15, 4095, Some(MAX_DEADLINE_MS)));
            prop_assert_eq!((entry.lane(), entry.lap(), entry.frequency()), (Some(Lane::Main), true, 3));
            prop_assert!(entry.stamps().is_some() || !(stamped || extended));
        }
    }
}
