//! The effect of a command on a collection.

use std::ops::Range;

use crate::Kind;
use crate::codec::{Decode, DecodeError, Encode};

/// One end of a list. The front is what Redis calls left, or the head.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

/// A deterministic effect: conditions, increments and random choices have been resolved by the time one is made.
#[derive(Clone, Debug, PartialEq)]
pub enum Change<'a> {
    /// Adds fields to a hash, or replaces their values.
    SetFields(Vec<(&'a [u8], &'a [u8])>),
    /// Adds members to a set.
    AddMembers(Vec<&'a [u8]>),
    /// Adds members to a sorted set, or replaces their scores. No score is NaN.
    SetScores(Vec<(&'a [u8], f64)>),
    /// Removes fields from a hash, or members from a set or a sorted set.
    Remove(Vec<&'a [u8]>),
    /// Removes the members of a sorted set that have these ranks.
    RemoveRanks(Range<usize>),
    /// Adds elements to one end of a list, one after another.
    Push { end: End, elements: Vec<&'a [u8]> },
    /// Removes from a list all but the elements at these indexes.
    Keep(Range<usize>),
    /// Overwrites one element of a list.
    Replace { index: usize, element: &'a [u8] },
    /// Adds an element to a list, where it gets this index.
    Insert { index: usize, element: &'a [u8] },
    /// Removes from a list the `limit` occurrences of an element that are nearest to one end.
    RemoveEqual { from: End, limit: usize, element: &'a [u8] },
}

/// The first byte of an encoding. Nodes of different releases exchange these, so a number is never reused.
pub(crate) mod tag {
    pub const SET_FIELDS: u8 = 1;
    pub const ADD_MEMBERS: u8 = 2;
    pub const SET_SCORES: u8 = 3;
    pub const REMOVE: u8 = 4;
    pub const REMOVE_RANKS: u8 = 5;
    pub const PUSH: u8 = 6;
    pub const KEEP: u8 = 7;
    pub const REPLACE: u8 = 8;
    pub const INSERT: u8 = 9;
    pub const REMOVE_EQUAL: u8 = 10;
}

impl<'a> Change<'a> {
    /// The kind of collection that this change makes when its key is absent, if it is one that adds members.
    pub fn creates(&self) -> Option<Kind> {
        match self {
            Change::SetFields(_) => Some(Kind::Hash),
            Change::AddMembers(_) => Some(Kind::Set),
            Change::SetScores(_) => Some(Kind::SortedSet),
            Change::Push { .. } => Some(Kind::List),
            _ => None,
        }
    }

    /// The bytes of the fields, values and members that this change may add.
    pub fn added_bytes(&self) -> usize {
        match self {
            Change::SetFields(fields) => fields.iter().map(|(field, value)| field.len() + value.len()).sum(),
            Change::AddMembers(added) | Change::Push { elements: added, .. } => added.iter().map(|a| a.len()).sum(),
            Change::SetScores(scores) => scores.iter().map(|(member, _)| member.len()).sum(),
            Change::Replace { element, .. } | Change::Insert { element, .. } => element.len(),
            Change::Remove(_) | Change::RemoveRanks(_) | Change::Keep(_) | Change::RemoveEqual { .. } => 0,
        }
    }

    /// Appends the encoding to `output`.
    pub fn encode(&self, output: &mut Vec<u8>) {
        fn tagged(tag: u8, body: impl Encode, output: &mut Vec<u8>) {
            output.push(tag);
            body.encode(output);
        }
        match self {
            Change::SetFields(fields) => tagged(tag::SET_FIELDS, fields, output),
            Change::AddMembers(members) => tagged(tag::ADD_MEMBERS, members, output),
            Change::SetScores(scores) => tagged(tag::SET_SCORES, scores, output),
            Change::Remove(members) => tagged(tag::REMOVE, members, output),
            Change::RemoveRanks(ranks) => tagged(tag::REMOVE_RANKS, ranks, output),
            Change::Push { end, elements } => tagged(tag::PUSH, (*end, elements), output),
            Change::Keep(indexes) => tagged(tag::KEEP, indexes, output),
            Change::Replace { index, element } => tagged(tag::REPLACE, (*index, *element), output),
            Change::Insert { index, element } => tagged(tag::INSERT, (*index, *element), output),
            Change::RemoveEqual { from, limit, element } => {
                tagged(tag::REMOVE_EQUAL, (*from, (*limit, *element)), output)
            }
        }
    }

    /// Reads one change, which must be the whole of `bytes`.
    pub fn decode(mut bytes: &'a [u8]) -> Result<Self, DecodeError> {
        let input = &mut bytes;
        let change = match u8::decode(input)? {
            tag::SET_FIELDS => Change::SetFields(Decode::decode(input)?),
            tag::ADD_MEMBERS => Change::AddMembers(Decode::decode(input)?),
            tag::SET_SCORES => Change::SetScores(Decode::decode(input)?),
            tag::REMOVE => Change::Remove(Decode::decode(input)?),
            tag::REMOVE_RANKS => Change::RemoveRanks(Decode::decode(input)?),
            tag::PUSH => Change::Push { end: Decode::decode(input)?, elements: Decode::decode(input)? },
            tag::KEEP => Change::Keep(Decode::decode(input)?),
            tag::REPLACE => Change::Replace { index: Decode::decode(input)?, element: Decode::decode(input)? },
            tag::INSERT => Change::Insert { index: Decode::decode(input)?, element: Decode::decode(input)? },
            tag::REMOVE_EQUAL => Change::RemoveEqual {
                from: Decode::decode(input)?,
                limit: Decode::decode(input)?,
                element: Decode::decode(input)?,
            },
            unknown => return Err(DecodeError::UnknownTag(unknown)),
        };
        if bytes.is_empty() { Ok(change) } else { Err(DecodeError::TrailingBytes(bytes.len())) }
    }
}

impl Encode for End {
    fn encode(self, output: &mut Vec<u8>) {
        output.push(u8::from(self == End::Back));
    }
}

impl Decode<'_> for End {
    fn decode(input: &mut &[u8]) -> Result<Self, DecodeError> {
        match u8::decode(input)? {
            0 => Ok(End::Front),
            1 => Ok(End::Back),
            unknown => Err(DecodeError::UnknownTag(unknown)),
        }
    }
}
