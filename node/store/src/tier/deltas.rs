//! Changing a large collection at the cost of the change.
//!
//! The disk has the collection as it once was, and a log of the changes since. So a replica can take a change for a
//! value that is away without reading it. Once the two outweigh the collection twice over, it is written whole again.
//!
//! - An entry's [`Trail`] says that the disk can be brought up to date by appending. A new value has none, so whatever
//!   replaces a value also has it written whole.
//! - The [`Tails`] are the ends of the logs, which the disk may not have yet.

use std::collections::HashMap;

use bytes::Buf;
use epsilon_control::PartitionId;
use epsilon_replication::append_record;
use epsilon_values::{Change, NewValue};

use super::DiskKey;
use crate::Store;
use crate::entry::{Entry, TrailBytes};
use crate::form::{Form, Stub};
use crate::store::Spot;

/// A smaller collection costs about as little to write whole.
const LARGE_BYTES: u32 = 4 << 10;
/// What the disk adds to a change, at most.
const FRAMING_BYTES: u32 = 48;
/// Reading a value back repeats its changes. This bounds those that each go over the whole of a list.
const MAX_LIST_PASSES: u32 = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Trail {
    /// With what has yet to reach the disk.
    pub log_bytes: u32,
    /// The value as it was last written whole, and the changes since. Never 0.
    pub weight_bytes: u32,
}

#[derive(Default)]
pub(crate) struct Tails {
    by_key: HashMap<DiskKey, Tail>,
    pub(super) waiting_bytes: u64,
}

#[derive(Default)]
struct Tail {
    /// A read of the disk may or may not find these, so a stub keeps them until no read can have missed them.
    sent: Vec<u8>,
    waiting: Vec<u8>,
}

impl Trail {
    pub fn empty(value_bytes: u32) -> Self {
        Self { log_bytes: 0, weight_bytes: value_bytes.max(1) }
    }

    /// It is part of a summary on users' volumes.
    pub fn encode(self) -> TrailBytes {
        (u64::from(self.weight_bytes) << 32 | u64::from(self.log_bytes)).to_le_bytes()
    }

    pub fn decode(mut bytes: &[u8]) -> Option<Self> {
        let (log_bytes, weight_bytes) = (bytes.try_get_u32_le().ok()?, bytes.try_get_u32_le().ok()?);
        (weight_bytes > 0).then_some(Self { log_bytes, weight_bytes })
    }

    /// A collection that shrinks comes to this too, and so gives its space back.
    pub(super) fn outweighs(self, value_bytes: u32) -> bool {
        self.weight_bytes / 2 > value_bytes.min(u32::MAX / 4)
    }

    fn followed_by(self, change: &Change<'_>, encoded: &[u8], value_bytes: u32) -> Option<Self> {
        let is_pass = matches!(change, Change::Insert { .. } | Change::RemoveEqual { .. });
        let extra_bytes = FRAMING_BYTES + if is_pass { value_bytes / MAX_LIST_PASSES } else { 0 };
        let bytes = u32::try_from(encoded.len()).ok()?;
        let weight_bytes = self.weight_bytes.saturating_add(bytes).saturating_add(extra_bytes);
        Some(Self { log_bytes: self.log_bytes.checked_add(bytes)?, weight_bytes })
    }
}

impl Tails {
    /// Hands over what waits.
    pub(super) fn send(&mut self, key: &DiskKey, is_away: bool) -> Vec<u8> {
        let Some(tail) = self.by_key.get_mut(key) else { return Vec::new() };
        self.waiting_bytes -= tail.waiting.len() as u64;
        if is_away {
            tail.sent.extend_from_slice(&tail.waiting);
        }
        std::mem::take(&mut tail.waiting)
    }

    /// No read will need what was sent.
    pub(super) fn release(&mut self, key: &DiskKey) {
        match self.by_key.get_mut(key) {
            Some(tail) if tail.waiting.is_empty() => self.forget(key),
            Some(tail) => tail.sent = Vec::new(),
            None => {}
        }
    }

    pub(super) fn forget(&mut self, key: &DiskKey) {
        self.waiting_bytes -= self.by_key.remove(key).map_or(0, |tail| tail.waiting.len() as u64);
    }

    pub(super) fn forget_partition(&mut self, partition: PartitionId) {
        for (_, tail) in self.by_key.extract_if(|key, _| key.partition == partition) {
            self.waiting_bytes -= tail.waiting.len() as u64;
        }
    }

    /// The value of a stub, from what a read found of it. `None` if that does not add up.
    pub fn assemble<'a>(
        &self,
        key: &DiskKey,
        stub: Stub,
        (value, deltas): (&'a [u8], &[u8]),
    ) -> Option<(NewValue<'a>, Form)> {
        let tail = self.by_key.get(key).map(|tail| [&tail.sent[..], &tail.waiting].concat()).unwrap_or_default();
        let missing_bytes = (stub.trail.log_bytes as usize).checked_sub(deltas.len())?;
        let missing = &tail[tail.len().checked_sub(missing_bytes)?..];
        let (mut value, form) = stub.shape.decode(value)?;
        for mut log in [deltas, missing] {
            while let Ok(length) = log.try_get_u32_le() {
                let NewValue::Collection(collection) = &mut value else { return None };
                collection.apply(&Change::decode(log.split_off(..length as usize)?).ok()?).ok()?;
            }
        }
        Some((value, form))
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.by_key.is_empty() && self.waiting_bytes == 0
    }
}

impl Store {
    /// Allow them only while every node of the cluster can take a change for a value that is away. An earlier release
    /// would drop the key, and could not open this volume if the rollout were undone.
    pub fn allow_deltas(&mut self, allowed: bool) {
        self.tier.allows_deltas = allowed;
    }

    pub(crate) fn takes_deltas(&self, entry: &Entry) -> bool {
        self.tier.allows_deltas && entry.trail_bytes().is_some() && entry.value_bytes_estimate() >= LARGE_BYTES
    }

    /// For a change that has just been made in memory.
    pub(crate) fn log_change(&mut self, spot: Spot, change: &Change<'_>) {
        let entry = self.entry(spot);
        if entry.trail().is_some() {
            let (may_append, value_bytes) = (self.takes_deltas(entry), entry.value_bytes_estimate());
            let trail = may_append.then(|| self.append(spot, change)).flatten();
            self.rebook(spot, |entry| entry.set_trail(trail.filter(|trail| !trail.outweighs(value_bytes))));
            // The key was queued before this delta counted, and writes must not be held for a whole interval.
            if self.is_backlogged() {
                self.hurry_writes();
            }
        }
    }

    /// Whether the change fits is known only when the value is read. `None` if that is not a collection.
    pub(crate) fn change_away(&mut self, spot: Spot, change: &Change<'_>) -> Option<()> {
        let (stub, now_ms) = (self.entry(spot).stub()?, self.now_ms);
        let stub = Stub { trail: self.append(spot, change)?, left_s: (now_ms / 1000) as u32, ..stub };
        self.alter(spot, |entry| {
            entry.set_stub(stub);
            entry.stamp(|stamps| stamps.written_ms = now_ms);
        });
        if stub.trail.outweighs(stub.bytes) || self.tier.failed {
            self.fetch(spot, false);
        }
        Some(())
    }

    /// Returns the trail that the entry must be given.
    fn append(&mut self, spot: Spot, change: &Change<'_>) -> Option<Trail> {
        let (entry, mut encoded) = (self.entry(spot), Vec::new());
        append_record(&mut encoded, |out| change.encode(out));
        let trail = entry.trail()?.followed_by(change, &encoded, entry.value_bytes_estimate())?;
        let (key, tails) = (self.disk_key(spot.partition, entry), &mut self.tier.tails);
        tails.waiting_bytes += encoded.len() as u64;
        tails.by_key.entry(key).or_default().waiting.extend(encoded);
        Some(trail)
    }
}

impl Entry {
    pub fn trail(&self) -> Option<Trail> {
        match self.stub() {
            Some(stub) => stub.shape.is_collection().then_some(stub.trail),
            None => Trail::decode(self.trail_bytes()?),
        }
    }

    /// Does nothing but to a collection in memory.
    pub fn set_trail(&mut self, trail: Option<Trail>) {
        if let Some(bytes) = self.trail_bytes_mut() {
            *bytes = trail.map(Trail::encode).unwrap_or_default();
        }
    }
}
