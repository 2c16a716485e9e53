//! The frames of a forwarding link. Integers are little-endian.
//!
//! ```text
//! request:  id u64 | protocol u8 | jobs u32 | for each job: database u8, partition u16 | for each job: RESP request
//! response: id u64 | the bundle's answers
//! ```

use bytes::{Buf, BufMut};
use epsilon_control::PartitionId;
use epsilon_resp::Protocol;

use crate::execute::Job;

pub const ID_BYTES: usize = size_of::<u64>();
const NO_PARTITION: PartitionId = PartitionId::MAX;

pub struct Envelope<'a> {
    pub id: u64,
    pub protocol: Protocol,
    headers: &'a [[u8; 3]],
    pub requests: &'a [u8],
}

pub fn encode<'a>(
    id: u64,
    protocol: Protocol,
    jobs: impl ExactSizeIterator<Item = Job<'a>> + Clone,
    out: &mut Vec<u8>,
) {
    out.put_u64_le(id);
    out.put_u8(if protocol == Protocol::Resp3 { 3 } else { 2 });
    out.put_u32_le(jobs.len() as u32);
    for job in jobs.clone() {
        let [low, high] = job.partition.unwrap_or(NO_PARTITION).to_le_bytes();
        out.extend_from_slice(&[job.database, low, high]);
    }
    jobs.for_each(|job| job.request.encode(out));
}

impl<'a> Envelope<'a> {
    pub fn decode(mut frame: &'a [u8]) -> Option<Self> {
        let id = frame.try_get_u64_le().ok()?;
        let protocol = if frame.try_get_u8().ok()? == 3 { Protocol::Resp3 } else { Protocol::Resp2 };
        let jobs = frame.try_get_u32_le().ok()? as usize;
        let headers = frame.split_off(..3 * jobs)?.as_chunks().0;
        Some(Self { id, protocol, headers, requests: frame })
    }

    /// Each job's database and partition.
    pub fn headers(&self) -> impl ExactSizeIterator<Item = (u8, Option<PartitionId>)> {
        self.headers.iter().map(|&[database, low, high]| {
            (
                database & 0xf,
                Some(PartitionId::from_le_bytes([low, high])).filter(|&partition| partition != NO_PARTITION),
            )
        })
    }
}
