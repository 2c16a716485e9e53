//! The effects that a primary has recorded and some follower has yet to acknowledge.

use epsilon_control::Epoch;

const LENGTH_BYTES: usize = size_of::<u32>();
/// An empty log keeps no more room than this.
const IDLE_CAPACITY_BYTES: usize = 4 << 10;

/// A point in a partition's history. Two complete copies at one position hold the same keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    /// The term in which the last record was written.
    pub term: Epoch,
    /// Rises with every record: by its length, if it was kept.
    pub offset: u64,
}

/// Adds one length-prefixed record to `out`. `fill` appends the effect.
#[inline]
pub fn append_record(out: &mut Vec<u8>, fill: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend_from_slice(&[0; LENGTH_BYTES]);
    fill(out);
    let length = (out.len() - start - LENGTH_BYTES) as u32;
    out[start..start + LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
}

/// The effects in a run of records. An empty one is a barrier.
pub(crate) fn effects(mut records: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (length, rest) = records.split_first_chunk()?;
        let effect;
        (effect, records) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
        Some(effect)
    })
}

pub(crate) struct Log {
    buffer: Vec<u8>,
    /// The front of `buffer` that is no longer needed.
    dropped_bytes: usize,
    /// The offset of the first byte that is kept.
    start: u64,
}

impl Log {
    pub fn starting_at(offset: u64) -> Self {
        Self { buffer: Vec::new(), dropped_bytes: 0, start: offset }
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    #[inline]
    pub fn end(&self) -> u64 {
        self.start + self.kept_bytes() as u64
    }

    #[inline]
    pub fn kept_bytes(&self) -> usize {
        self.buffer.len() - self.dropped_bytes
    }

    #[inline]
    pub fn append(&mut self, fill: impl FnOnce(&mut Vec<u8>)) {
        append_record(&mut self.buffer, fill);
    }

    /// Counts a record that nobody is waiting for. The log must be empty.
    #[inline]
    pub fn skip(&mut self) {
        debug_assert_eq!(self.kept_bytes(), 0);
        self.start += 1;
    }

    /// Whole records from `offset` on, stopping after the one that reaches `max_bytes`.
    pub fn read(&self, offset: u64, max_bytes: usize) -> &[u8] {
        let records = &self.buffer[self.dropped_bytes + (offset - self.start) as usize..];
        if records.len() <= max_bytes {
            return records;
        }
        let mut length = 0;
        for effect in effects(records) {
            length += LENGTH_BYTES + effect.len();
            if length >= max_bytes {
                break;
            }
        }
        &records[..length]
    }

    pub fn drop_before(&mut self, offset: u64) {
        self.dropped_bytes += (offset - self.start) as usize;
        self.start = offset;
        if self.dropped_bytes >= self.kept_bytes() {
            self.buffer.drain(..std::mem::take(&mut self.dropped_bytes));
        }
    }

    /// Gives back the room that a burst left behind.
    pub fn shrink(&mut self) {
        if self.buffer.capacity() > IDLE_CAPACITY_BYTES.max(4 * self.buffer.len()) {
            self.buffer.shrink_to(IDLE_CAPACITY_BYTES.max(2 * self.buffer.len()));
        }
    }
}
