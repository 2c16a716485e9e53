//! Elements in a row.

use std::collections::VecDeque;
use std::ops::Range;

use crate::End;
use crate::table::{allocation_bytes, is_sparse};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct List {
    elements: VecDeque<Box<[u8]>>,
    element_bytes: usize,
}

impl List {
    pub fn len(&self) -> usize {
        self.elements.len()
    }

    pub fn is_empty(&self) -> bool {
        self.elements.is_empty()
    }

    /// The element at an index below `len`.
    pub fn at(&self, index: usize) -> &[u8] {
        &self.elements[index]
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &[u8]> + ExactSizeIterator {
        self.elements.iter().map(|element| &**element)
    }

    pub(crate) fn push(&mut self, end: End, elements: &[&[u8]]) {
        for element in elements {
            self.insert(if end == End::Front { 0 } else { self.len() }, element);
        }
    }

    pub(crate) fn insert(&mut self, index: usize, element: &[u8]) {
        self.element_bytes += allocation_bytes(element);
        self.elements.insert(index, element.into());
    }

    pub(crate) fn replace(&mut self, index: usize, element: &[u8]) {
        self.element_bytes += allocation_bytes(element);
        self.element_bytes -= allocation_bytes(&std::mem::replace(&mut self.elements[index], element.into()));
    }

    pub(crate) fn keep(&mut self, indexes: Range<usize>) {
        self.remove(indexes.end..self.len());
        self.remove(0..indexes.start);
    }

    pub(crate) fn remove_equal(&mut self, from: End, limit: usize, element: &[u8]) {
        // Gathers the matches into one run while walking in from the end, so the cost is that of the part walked.
        let len = self.len();
        let index = |steps: usize| if from == End::Front { steps } else { len - 1 - steps };
        let (mut walked, mut kept) = (0, 0);
        while walked < len && walked - kept < limit {
            if self.at(index(walked)) != element {
                self.elements.swap(index(kept), index(walked));
                kept += 1;
            }
            walked += 1;
        }
        self.remove(if from == End::Front { kept..walked } else { len - walked..len - kept });
    }

    fn remove(&mut self, indexes: Range<usize>) {
        self.element_bytes -= self.elements.drain(indexes).map(|element| allocation_bytes(&element)).sum::<usize>();
        if is_sparse(self.elements.len(), self.elements.capacity()) {
            self.elements.shrink_to(self.elements.len() * 2);
        }
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.elements.capacity() * size_of::<Box<[u8]>>() + self.element_bytes
    }
}
