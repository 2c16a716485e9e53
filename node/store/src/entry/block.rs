//! An entry as the allocator sees it.

use std::alloc;
use std::ptr::NonNull;

use super::{Entry, layout, size_class};

impl Entry {
    /// Reads nothing of the entry, and so costs no cache miss.
    #[inline]
    pub fn address(&self) -> usize {
        self.start().addr()
    }

    pub fn block_bytes(&self) -> usize {
        let (offset, key_length, value_length) = self.extent();
        size_class(offset + key_length + value_length)
    }

    /// Moves to a new block. A collection's members stay where they are.
    pub fn relocate(&mut self) {
        let (offset, key_length, value_length) = self.extent();
        let layout = layout(offset + key_length + value_length);
        // SAFETY: the old block has this layout and is initialised throughout. Nothing points into it but `self`, and
        // the ownership of a collection moves with its pointer.
        unsafe {
            let start = NonNull::new(alloc::alloc(layout)).unwrap_or_else(|| alloc::handle_alloc_error(layout));
            start.as_ptr().copy_from_nonoverlapping(self.start(), layout.size());
            alloc::dealloc(self.start(), layout);
            self.0 = start.cast();
        }
    }
}
