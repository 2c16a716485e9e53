//! What a primary tells its replicas: the results of commands, never the commands.
//!
//! An effect is a tag, a database, a key with its `u32` length, and the tag's own fields; integers are little-endian.
//! Nodes of different releases exchange these, so a tag is never reused. A replica that does not know a tag drops the
//! key, which is always safe.

use bytes::{Buf, BufMut};
use epsilon_control::PartitionId;
use epsilon_control::policy::MAX_VALUE_BYTES;
use epsilon_replication::{Replicator, append_record};
use epsilon_values::{Change, Notes};

use crate::Selector;
use crate::entry::Entry;
use crate::form::Shape;
use crate::lifetime::Lifetime;

/// Takes the effects on the partitions that this node leads.
pub trait Journal {
    /// `fill` appends one effect. It need not be called if nobody wants the effect.
    fn record(&mut self, partition: PartitionId, fill: impl FnOnce(&mut Vec<u8>));

    /// A key has gone without any command asking for it. Its removal is recorded as well.
    #[inline]
    fn lapsed(&mut self, _database: u8, _key: &[u8], _lapse: Lapse) {}
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lapse {
    Expired,
    Evicted,
    Invalidated,
}

impl Journal for Replicator {
    #[inline]
    fn record(&mut self, partition: PartitionId, fill: impl FnOnce(&mut Vec<u8>)) {
        Replicator::record(self, partition, fill);
    }
}

const REMOVE: u8 = 1;
const PUT: u8 = 2;
const RETIME: u8 = 3;
const PATCH: u8 = 4;
const CHANGE: u8 = 5;
const FLUSH: u8 = 6;
const GROUP: u8 = 7;
/// To drop one key is not safe for a replica that does not know fences. The length of this key cannot be right, which
/// makes such a replica drop the partition and ask for a new copy.
const FENCE: [u8; 6] = [8, 0, 0xff, 0xff, 0xff, 0xff];

/// The flags of a `PUT`. The bits below them are the value's shape.
const IS_STAMPED: u8 = 1 << 7;
const HAS_NOTES: u8 = 1 << 6;

pub(crate) struct Effect<'a> {
    pub database: u8,
    pub key: &'a [u8],
    pub action: Action<'a>,
}

pub(crate) enum Action<'a> {
    Remove,
    Put {
        lifetime: Lifetime,
        written_ms: Option<u64>,
        notes: Notes<'a>,
        shape: Shape,
        value: &'a [u8],
    },
    Retime(Lifetime),
    Patch {
        offset: usize,
        bytes: &'a [u8],
    },
    Change(&'a [u8]),
    /// Of the whole database. The key is empty.
    Flush,
}

impl<'a> Effect<'a> {
    pub fn decode(mut input: &'a [u8]) -> Option<Self> {
        let (tag, database) = (input.try_get_u8().ok()?, input.try_get_u8().ok()? & 0xf);
        let key_length = input.try_get_u32_le().ok()? as usize;
        let key = input.split_off(..key_length)?;
        Some(Self { database, key, action: Action::decode(tag, input).unwrap_or(Action::Remove) })
    }
}

impl<'a> Action<'a> {
    fn decode(tag: u8, mut input: &'a [u8]) -> Option<Self> {
        let mut number = || input.try_get_u64_le().ok();
        let deadline = |deadline_ms: u64| (deadline_ms > 0).then_some(deadline_ms);
        Some(match tag {
            PUT => {
                let (deadline_ms, flags) = number().map(|word| (deadline(word >> 8), word as u8))?;
                let (ttl_ms, written_ms) =
                    if flags & IS_STAMPED == 0 { (0, None) } else { (number()?, Some(number()?)) };
                let lifetime = Lifetime { deadline_ms, ttl_ms };
                let notes_length = if flags & HAS_NOTES == 0 { 0 } else { input.try_get_u16_le().ok()? };
                let notes = Notes(input.split_off(..notes_length.into())?);
                let shape = Shape::from_number(flags & !(IS_STAMPED | HAS_NOTES))?;
                Self::Put { lifetime, written_ms, notes, shape, value: input }
            }
            RETIME => Self::Retime(Lifetime { deadline_ms: deadline(number()?), ttl_ms: number()? }),
            PATCH => {
                Self::Patch { offset: number().filter(|&offset| offset <= MAX_VALUE_BYTES)? as usize, bytes: input }
            }
            CHANGE => Self::Change(input),
            FLUSH => Self::Flush,
            _ => Self::Remove,
        })
    }
}

/// Makes one effect of several, so that a replica gets all of them or none.
pub fn group_effects<'a>(effects: impl Iterator<Item = &'a [u8]>, out: &mut Vec<u8>) {
    begin(GROUP, 0, &[], out);
    effects.for_each(|effect| append_record(out, |out| out.extend_from_slice(effect)));
}

/// The members of a group. `None` for any other effect.
#[inline]
pub(crate) fn ungroup(effect: &[u8]) -> Option<impl Iterator<Item = &[u8]>> {
    effect.strip_prefix(&[GROUP, 0, 0, 0, 0, 0]).map(records)
}

/// What [`append_record`] has written, up to the first that is cut short.
#[inline]
pub(crate) fn records(mut input: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = input.try_get_u32_le().ok()?;
        input.split_off(..length as usize)
    })
}

pub(crate) fn remove(entry: &Entry, out: &mut Vec<u8>) {
    remove_key(entry.database(), entry.key(), out);
}

pub(crate) fn remove_key(database: u8, key: &[u8], out: &mut Vec<u8>) {
    begin(REMOVE, database, key, out);
}

#[inline]
pub(crate) fn put(entry: &Entry, out: &mut Vec<u8>) {
    begin(PUT, entry.database(), entry.key(), out);
    let (stamps, Notes(notes)) = (entry.stamps(), entry.notes());
    let flags = entry.shape() as u8 | stamps.map_or(0, |_| IS_STAMPED) | if notes.is_empty() { 0 } else { HAS_NOTES };
    out.put_u64_le(entry.deadline_ms().unwrap_or(0) << 8 | u64::from(flags));
    if let Some(stamps) = stamps {
        out.put_u64_le(stamps.ttl_ms);
        out.put_u64_le(stamps.written_ms);
    }
    if !notes.is_empty() {
        out.put_u16_le(notes.len() as u16);
        out.extend_from_slice(notes);
    }
    entry.encode_value(out);
}

pub(crate) fn fence(id: u64, selector: &Selector, out: &mut Vec<u8>) {
    out.extend_from_slice(&FENCE);
    out.put_u64_le(id);
    selector.encode(out);
}

/// `None` for any other effect.
#[inline]
pub(crate) fn as_fence(effect: &[u8]) -> Option<(u64, Selector)> {
    let mut rest = effect.strip_prefix(&FENCE)?;
    Some((rest.try_get_u64_le().ok()?, Selector::decode(rest)?))
}

pub(crate) fn retime(entry: &Entry, out: &mut Vec<u8>) {
    begin(RETIME, entry.database(), entry.key(), out);
    let lifetime = Lifetime::of(entry);
    out.put_u64_le(lifetime.deadline_ms.unwrap_or(0));
    out.put_u64_le(lifetime.ttl_ms);
}

pub(crate) fn patch(entry: &Entry, offset: usize, bytes: &[u8], out: &mut Vec<u8>) {
    begin(PATCH, entry.database(), entry.key(), out);
    out.put_u64_le(offset as u64);
    out.extend_from_slice(bytes);
}

pub(crate) fn change(database: u8, key: &[u8], change: &Change<'_>, out: &mut Vec<u8>) {
    begin(CHANGE, database, key, out);
    change.encode(out);
}

pub(crate) fn flush(database: u8, out: &mut Vec<u8>) {
    begin(FLUSH, database, &[], out);
}

#[inline]
fn begin(tag: u8, database: u8, key: &[u8], out: &mut Vec<u8>) {
    let [a, b, c, d] = (key.len() as u32).to_le_bytes();
    out.extend_from_slice(&[tag, database, a, b, c, d]);
    out.extend_from_slice(key);
}
