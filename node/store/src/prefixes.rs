//! The longest claimed prefix of a key. It is a radix tree, so the cost follows the key and not the number of claims.

use crate::rules::Class;

#[derive(Default)]
pub struct Prefixes {
    /// What follows the parent's label. Only the root's is empty.
    label: Vec<u8>,
    /// Each with a bit for every database that it applies in.
    claims: Vec<(u16, Class)>,
    /// The first byte of each child's label.
    initials: Vec<u8>,
    children: Vec<Prefixes>,
}

impl Prefixes {
    pub fn claim(&mut self, prefix: &[u8], databases: u16, class: Class) {
        let Some(initial) = prefix.first() else { return self.claims.push((databases, class)) };
        let index = self.initials.iter().position(|known| known == initial).unwrap_or_else(|| {
            self.initials.push(*initial);
            self.children.push(Self { label: prefix.to_vec(), ..Self::default() });
            self.children.len() - 1
        });
        let child = &mut self.children[index];
        let shared = child.label.iter().zip(prefix).take_while(|(left, right)| left == right).count();
        if shared < child.label.len() {
            let mut tail = std::mem::take(child);
            child.label = tail.label.drain(..shared).collect();
            (child.initials, child.children) = (vec![tail.label[0]], vec![tail]);
        }
        child.claim(&prefix[shared..], databases, class);
    }

    #[inline]
    pub fn longest(&self, database: u8, mut key: &[u8]) -> Option<Class> {
        let (mut node, mut best) = (self, None);
        loop {
            if let Some(&(_, class)) = node.claims.iter().find(|(databases, _)| databases >> database & 1 == 1) {
                best = Some(class);
            }
            let index = key.first().and_then(|initial| node.initials.iter().position(|known| known == initial));
            let Some(child) = index.map(|index| &node.children[index]) else { return best };
            // Labels are short, and a loop beats a call to `memcmp`.
            if key.len() < child.label.len() || child.label.iter().zip(key).any(|(left, right)| left != right) {
                return best;
            }
            (node, key) = (child, &key[child.label.len()..]);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn longest_claim_in_the_database_wins(
            claims in prop::collection::vec(("[ab]{0,4}", 1..4u16), 0..12),
            key in "[ab]{0,5}",
            database in 0..2u8,
        ) {
            let mut prefixes = Prefixes::default();
            for (class, (prefix, databases)) in (0..).zip(&claims) {
                prefixes.claim(prefix.as_bytes(), *databases, class);
            }
            let applying = (0..).zip(&claims).filter(|(_, (prefix, bits))| key.starts_with(prefix) && bits >> database & 1 == 1);
            let expected = applying.min_by_key(|(_, (prefix, _))| usize::MAX - prefix.len()).map(|(class, _)| class);
            prop_assert_eq!(prefixes.longest(database, key.as_bytes()), expected);
        }
    }
}
