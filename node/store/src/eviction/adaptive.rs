//! S3-FIFO. A new key waits on probation, and moves to the main queue only if it is used there or comes back soon after
//! its eviction. A scan therefore passes through a tenth of the cache and leaves the rest alone.

use super::Walk;
use crate::entry::Lane;
use crate::store::Spot;

const PROBATION_PERCENT: u64 = 10;
/// Bounds the pause when nearly every key has been used.
const MAX_STEPS: usize = 64;

pub(super) fn choose(walk: &mut Walk<'_>) -> Option<Spot> {
    for _ in 0..MAX_STEPS {
        let (probation, main) = (walk.bytes(Lane::Probation), walk.bytes(Lane::Main));
        let lane = if probation * 100 >= (probation + main) * PROBATION_PERCENT { Lane::Probation } else { Lane::Main };
        let spot = walk.front(lane)?;
        match (lane, walk.entry(spot).frequency()) {
            (_, 0) => return Some(spot),
            (Lane::Probation, _) => walk.requeue(spot, Lane::Main, 0),
            (Lane::Main, frequency) => walk.requeue(spot, Lane::Main, frequency - 1),
        }
    }
    None
}
