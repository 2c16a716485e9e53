//! Distinct members.

use crate::table::Table;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Set {
    table: Table<()>,
}

impl Set {
    pub fn len(&self) -> usize {
        self.table.members().len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn contains(&self, member: &[u8]) -> bool {
        self.table.members().contains_key(member)
    }

    /// The member at a position below `len`. A member's position never rises.
    pub fn at(&self, position: usize) -> &[u8] {
        self.table.members().get_index(position).expect("the position is below the length").0
    }

    /// Members, by position.
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.table.members().keys().map(|member| &**member)
    }

    pub(crate) fn add(&mut self, members: &[&[u8]]) {
        for member in members {
            self.table.insert(member, ());
        }
    }

    pub(crate) fn remove(&mut self, members: &[&[u8]]) {
        for member in members {
            self.table.remove(member);
        }
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.table.heap_bytes()
    }
}
