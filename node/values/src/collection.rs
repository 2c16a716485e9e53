//! The four kinds of collection behind one type.

use std::ops::Range;

use crate::change::tag;
use crate::codec::{DecodeError, Encode, encode_sequence};
use crate::{Change, End, Hash, Kind, List, Set, SortedSet};

/// A value with members.
#[derive(Clone, Debug, PartialEq)]
pub enum Collection {
    Hash(Hash),
    Set(Set),
    SortedSet(SortedSet),
    List(List),
}

/// A change was made for another collection than the one it met, so a copy that gets this has diverged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the change does not fit a {kind:?} of {len} members")]
pub struct Misfit {
    pub kind: Kind,
    pub len: usize,
}

impl Collection {
    /// What a change makes of an absent key: nothing, unless it adds members.
    pub fn created_by(change: &Change<'_>) -> Option<Self> {
        let mut collection = match change.creates()? {
            Kind::Hash => Collection::Hash(Hash::default()),
            Kind::Set => Collection::Set(Set::default()),
            Kind::SortedSet => Collection::SortedSet(SortedSet::default()),
            Kind::List => Collection::List(List::default()),
            Kind::String => return None,
        };
        collection.apply(change).ok()?;
        (!collection.is_empty()).then_some(collection)
    }

    pub fn kind(&self) -> Kind {
        match self {
            Collection::Hash(_) => Kind::Hash,
            Collection::Set(_) => Kind::Set,
            Collection::SortedSet(_) => Kind::SortedSet,
            Collection::List(_) => Kind::List,
        }
    }

    pub fn len(&self) -> usize {
        match self {
            Collection::Hash(hash) => hash.len(),
            Collection::Set(set) => set.len(),
            Collection::SortedSet(sorted_set) => sorted_set.len(),
            Collection::List(list) => list.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The memory that a boxed collection takes, estimated in constant time.
    pub fn heap_bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Collection::Hash(hash) => hash.heap_bytes(),
                Collection::Set(set) => set.heap_bytes(),
                Collection::SortedSet(sorted_set) => sorted_set.heap_bytes(),
                Collection::List(list) => list.heap_bytes(),
            }
    }

    /// The only way to alter a collection. A change that does not fit alters nothing.
    pub fn apply(&mut self, change: &Change<'_>) -> Result<(), Misfit> {
        let (kind, len) = (self.kind(), self.len());
        let within = |range: &Range<usize>| range.start <= range.end && range.end <= len;
        match (self, change) {
            (Self::Hash(hash), Change::SetFields(fields)) => hash.set(fields),
            (Self::Hash(hash), Change::Remove(fields)) => hash.remove(fields),
            (Self::Set(set), Change::AddMembers(members)) => set.add(members),
            (Self::Set(set), Change::Remove(members)) => set.remove(members),
            (Self::SortedSet(set), Change::SetScores(scores)) => set.set_scores(scores),
            (Self::SortedSet(set), Change::Remove(members)) => set.remove(members),
            (Self::SortedSet(set), Change::RemoveRanks(ranks)) if within(ranks) => set.remove_ranks(ranks.clone()),
            (Self::List(list), Change::Push { end, elements }) => list.push(*end, elements),
            (Self::List(list), Change::Keep(indexes)) if within(indexes) => list.keep(indexes.clone()),
            (Self::List(list), Change::Replace { index, element }) if *index < len => list.replace(*index, element),
            (Self::List(list), Change::Insert { index, element }) if *index <= len => list.insert(*index, element),
            (Self::List(list), Change::RemoveEqual { from, limit, element }) => {
                list.remove_equal(*from, *limit, element)
            }
            _ => return Err(Misfit { kind, len }),
        }
        Ok(())
    }

    /// Appends the encoding to `output`. It is that of the change which creates this collection, with the members in
    /// their stored order, so that a scan cursor means the same on every copy.
    pub fn encode(&self, output: &mut Vec<u8>) {
        match self {
            Collection::Hash(hash) => {
                output.push(tag::SET_FIELDS);
                encode_sequence(hash.len(), hash.iter(), output);
            }
            Collection::Set(set) => {
                output.push(tag::ADD_MEMBERS);
                encode_sequence(set.len(), set.iter(), output);
            }
            Collection::SortedSet(sorted_set) => {
                output.push(tag::SET_SCORES);
                encode_sequence(sorted_set.len(), sorted_set.iter(), output);
            }
            Collection::List(list) => {
                output.push(tag::PUSH);
                End::Back.encode(output);
                encode_sequence(list.len(), list.iter(), output);
            }
        }
    }

    /// Reads one collection, which must be the whole of `bytes` and have a member.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        Self::created_by(&Change::decode(bytes)?).ok_or(DecodeError::NotACollection)
    }
}
