//! Fields and their values.

use crate::table::{Table, allocation_bytes};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Hash {
    table: Table<Box<[u8]>>,
    value_bytes: usize,
}

impl Hash {
    pub fn len(&self) -> usize {
        self.table.members().len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get(&self, field: &[u8]) -> Option<&[u8]> {
        self.table.members().get(field).map(|value| &**value)
    }

    /// The field and value at a position below `len`. A field's position never rises.
    pub fn at(&self, position: usize) -> (&[u8], &[u8]) {
        let (field, value) = self.table.members().get_index(position).expect("the position is below the length");
        (field, value)
    }

    /// Fields and values, by position.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.table.members().iter().map(|(field, value)| (&**field, &**value))
    }

    pub(crate) fn set(&mut self, fields: &[(&[u8], &[u8])]) {
        for &(field, value) in fields {
            let (_, former) = self.table.insert(field, value.into());
            self.value_bytes += allocation_bytes(value);
            self.value_bytes -= former.map_or(0, |former| allocation_bytes(&former));
        }
    }

    pub(crate) fn remove(&mut self, fields: &[&[u8]]) {
        for field in fields {
            self.value_bytes -= self.table.remove(field).map_or(0, |value| allocation_bytes(&value));
        }
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.table.heap_bytes() + self.value_bytes
    }
}
