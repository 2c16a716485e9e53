//! S3-FIFO. A new key waits on probation, and moves to the main queue only if it is used there or comes back soon after
//! its eviction. A scan therefore passes through a tenth of the cache and leaves the rest alone.

use super::Walk;
use crate::entry::Lane;
use crate::store::Spot;

const PROBATION_PERCENT: u64 = 10;
/// Bounds the pause when nearly every key has been used. The least used of those seen goes then.
const MAX_STEPS: usize = 256;

pub(super) fn choose(walk: &mut Walk<'_>) -> Option<Spot> {
    let mut fallback: Option<(u8, Spot)> = None;
    let mut probation_is_protected = false;
    for _ in 0..MAX_STEPS {
        let (probation, main) = (walk.bytes(Lane::Probation), walk.bytes(Lane::Main));
        let lanes: &[Lane] = match probation * 100 >= (probation + main) * PROBATION_PERCENT {
            _ if probation_is_protected => &[Lane::Main],
            true => &[Lane::Probation, Lane::Main],
            false => &[Lane::Main, Lane::Probation],
        };
        let Some((lane, spot)) = lanes.iter().find_map(|&lane| Some((lane, walk.front(lane)?))) else { break };
        let (frequency, protected) = (walk.entry(spot).frequency(), walk.is_protected(spot));
        match (lane, frequency, protected) {
            (_, 0, false) => return Some(spot),
            // The keys behind it are younger still.
            (Lane::Probation, 0, true) => probation_is_protected = true,
            (Lane::Probation, ..) => walk.requeue(spot, Lane::Main, 0),
            (Lane::Main, ..) => walk.requeue(spot, Lane::Main, frequency.saturating_sub(1)),
        }
        if !protected && fallback.is_none_or(|(least, _)| frequency < least) {
            fallback = Some((frequency, spot));
        }
    }
    fallback.map(|(_, spot)| spot)
}
