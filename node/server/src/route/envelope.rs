//! The frames of a forwarding link. Integers are little-endian.
//!
//! ```text
//! request:  id u64 | protocol u8 | jobs u32 | header length u8 | each job's header | for each job: RESP request
//! response: id u64 | the bundle's answers
//! ```

use bytes::{Buf, BufMut};
use epsilon_resp::Protocol;

use crate::execute::{Asker, Job};

pub const ID_BYTES: usize = size_of::<u64>();

pub struct Envelope<'a> {
    pub id: u64,
    pub protocol: Protocol,
    pub headers: std::slice::ChunksExact<'a, u8>,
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
    let is_tracked = jobs.clone().any(|job| job.asker != Asker::default());
    let header_bytes = if is_tracked { Job::HEADER_BYTES } else { Job::SHORT_HEADER_BYTES };
    out.put_u8(header_bytes as u8);
    jobs.clone().for_each(|job| out.extend_from_slice(&job.header()[..header_bytes]));
    jobs.for_each(|job| job.request.encode(out));
}

impl<'a> Envelope<'a> {
    pub fn decode(mut frame: &'a [u8]) -> Option<Self> {
        let id = frame.try_get_u64_le().ok()?;
        let protocol = if frame.try_get_u8().ok()? == 3 { Protocol::Resp3 } else { Protocol::Resp2 };
        let jobs = frame.try_get_u32_le().ok()? as usize;
        let header_bytes = usize::from(frame.try_get_u8().ok().filter(|&bytes| bytes > 0)?);
        let headers = frame.split_off(..header_bytes * jobs)?.chunks_exact(header_bytes);
        Some(Self { id, protocol, headers, requests: frame })
    }
}
