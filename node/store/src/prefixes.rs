//! The longest claimed prefix of a key. It is a radix tree, so the cost follows the key and not the number of claims.
//!
//! Every request comes through here, and its policy is hard to predict. So the tree lies in three small arrays, and a
//! node's child is looked up by the next byte, where a search would cost a mispredicted branch at each level.

use std::ops::Range;

use crate::rules::Class;

/// UTF-8 uses fewer different bytes than this, so no node has so many children.
const NO_CHILD: u8 = u8::MAX;

pub struct Claim<'a> {
    pub prefix: &'a str,
    /// A bit for every database that it applies in.
    pub databases: u16,
    pub class: Class,
}

#[derive(Default)]
pub struct Prefixes {
    /// The root is the first, if there are any claims. A node's children are neighbours.
    nodes: Vec<Node>,
    bytes: Vec<u8>,
    claims: Vec<(u16, Class)>,
}

#[derive(Clone, Default)]
struct Node {
    /// In `bytes`: what follows the byte that led here.
    label: Range<u32>,
    claims: Range<u32>,
    /// In `bytes`: for each byte from `lowest_byte` on, which of the children it leads to.
    branches: Range<u32>,
    lowest_byte: u8,
    first_child: u32,
}

impl Prefixes {
    /// Of two claims to one prefix, the earlier wins.
    pub fn new(mut claims: Vec<Claim<'_>>) -> Self {
        claims.sort_by_key(|claim| claim.prefix);
        let mut prefixes = Self::default();
        if !claims.is_empty() {
            prefixes.nodes.push(Node::default());
            prefixes.build(0, &claims, 0);
        }
        prefixes
    }

    /// `claims` are in order, and agree in their first `depth` bytes.
    fn build(&mut self, index: usize, claims: &[Claim<'_>], depth: usize) {
        let [first, last] = [0, claims.len() - 1].map(|end| &claims[end].prefix.as_bytes()[depth..]);
        let shared_bytes = first.iter().zip(last).take_while(|(left, right)| left == right).count();
        let depth = depth + shared_bytes;
        let (own, longer) = claims.split_at(claims.partition_point(|claim| claim.prefix.len() == depth));
        let next_byte = |claim: &Claim<'_>| claim.prefix.as_bytes()[depth];
        let children: Vec<_> = longer.chunk_by(|left, right| next_byte(left) == next_byte(right)).collect();

        let (lowest_byte, mut branches) = (longer.first().map_or(0, next_byte), Vec::new());
        for (number, child) in children.iter().enumerate() {
            branches.resize((next_byte(&child[0]) - lowest_byte).into(), NO_CHILD);
            branches.push(number as u8);
        }
        let first_child = self.nodes.len();
        self.nodes[index] = Node {
            label: append(&mut self.bytes, first[..shared_bytes].iter().copied()),
            claims: append(&mut self.claims, own.iter().map(|claim| (claim.databases, claim.class))),
            branches: append(&mut self.bytes, branches),
            lowest_byte,
            first_child: first_child as u32,
        };
        self.nodes.resize(first_child + children.len(), Node::default());
        for (index, child) in (first_child..).zip(children) {
            self.build(index, child, depth + 1);
        }
    }

    #[inline]
    pub fn longest(&self, database: u8, key: &[u8]) -> Option<Class> {
        let (mut node, mut key, mut best) = (self.nodes.first()?, key.iter(), None);
        loop {
            // Labels are short, and a loop beats a call to `memcmp`.
            for at in node.label.clone() {
                if key.next() != Some(&self.bytes[at as usize]) {
                    return best;
                }
            }
            let mut claims = node.claims.clone().map(|at| self.claims[at as usize]);
            if let Some((_, class)) = claims.find(|(databases, _)| databases >> database & 1 == 1) {
                best = Some(class);
            }
            let Some(byte) = key.next() else { return best };
            let at = node.branches.start + u32::from(byte.wrapping_sub(node.lowest_byte));
            if at >= node.branches.end || self.bytes[at as usize] == NO_CHILD {
                return best;
            }
            node = &self.nodes[node.first_child as usize + usize::from(self.bytes[at as usize])];
        }
    }
}

fn append<T>(array: &mut Vec<T>, items: impl IntoIterator<Item = T>) -> Range<u32> {
    let start = array.len() as u32;
    array.extend(items);
    start..array.len() as u32
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn longest_claim_in_the_database_wins(
            claims in prop::collection::vec(("[bdé]{0,4}", 1..4u16), 0..12),
            key in "[a-eé]?[bdé]{0,4}[a-eè]?",
            database in 0..2u8,
        ) {
            let numbered = || (0..).zip(&claims).map(|(class, (prefix, databases))| Claim { prefix, databases: *databases, class });
            let applying = numbered().filter(|claim| key.starts_with(claim.prefix) && claim.databases >> database & 1 == 1);
            let expected = applying.min_by_key(|claim| usize::MAX - claim.prefix.len()).map(|claim| claim.class);
            prop_assert_eq!(Prefixes::new(numbered().collect()).longest(database, key.as_bytes()), expected);
        }
    }
}
