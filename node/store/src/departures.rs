//! Why recent keys went, so that a miss can say. It is a small table in which newer keys push older ones out.

use crate::{Key, Place, Store};

const SLOT_BITS: u32 = 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Departure {
    /// Its record, if it had one, has been lost.
    Unknown = 0,
    Expired = 1,
    Evicted = 2,
    /// Deleted or invalidated.
    Removed = 3,
}

/// A slot is 14 bits of a key's identity and 2 of its departure, or 0.
pub(crate) struct Departures(Box<[u16]>);

impl Default for Departures {
    fn default() -> Self {
        Self(vec![0; 1 << SLOT_BITS].into())
    }
}

impl Departures {
    #[inline]
    pub fn note(&mut self, place: Place, departure: Departure) {
        let (slot, mark) = locate(place);
        self.0[slot] = mark | departure as u16;
    }
}

impl Store {
    /// For a key that is not there. `None`: it has not been, for as long as this node has had its partition.
    pub fn departure(&self, key: &Key<'_>) -> Option<Departure> {
        use Departure::{Evicted, Expired, Removed, Unknown};
        let ((slot, mark), partition) = (locate(key.place), self.partition(key.place.partition));
        match self.departures.0[slot] {
            _ if self.find(key).is_some_and(|spot| self.entry(spot).is_expired(self.now_ms)) => Some(Expired),
            0 => partition.was_emptied.then_some(Unknown),
            record if record & !3 == mark => Some([Unknown, Expired, Evicted, Removed][usize::from(record & 3)]),
            _ => Some(Unknown),
        }
    }
}

#[inline]
fn locate(place: Place) -> (usize, u16) {
    let identity = place.identity();
    ((identity >> (u64::BITS - SLOT_BITS)) as usize, (identity >> 32) as u16 & !3 | 4)
}
