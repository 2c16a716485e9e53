//! Splitting a command into one for each of its keys, and making one reply of theirs.

use epsilon_commands::{Keys, Spread};
use epsilon_resp::{OwnedRequest, Reply, Request, parse_integer};

use crate::execute::Job;

/// A job's own request, or one that was split from it.
pub enum Arguments<'a> {
    Borrowed(Request<'a>),
    Owned(OwnedRequest),
}

impl Arguments<'_> {
    #[inline]
    pub fn request(&self) -> Request<'_> {
        match self {
            Self::Borrowed(request) => *request,
            Self::Owned(request) => request.as_request(),
        }
    }
}

/// In the order of the job's keys.
pub fn split<'a>(job: Job<'a>) -> impl Iterator<Item = OwnedRequest> + 'a {
    let width = if let Keys::Range { step, .. } = job.command.keys { step.into() } else { 1 };
    job.command.key_positions(job.request).map(move |at| {
        OwnedRequest::from_args(std::iter::once(job.request.arg(0)).chain(job.request.args_from(at).take(width)))
    })
}

/// If any part failed, the whole gets its error.
pub fn join<'a>(spread: Spread, parts: impl ExactSizeIterator<Item = &'a [u8]> + Clone, reply: &mut Reply) {
    if let Some(error) = parts.clone().find(|part| part.starts_with(b"-")) {
        return reply.bytes.extend_from_slice(error);
    }
    match spread {
        Spread::AllOk => reply.ok(),
        Spread::Sum => reply.integer(parts.filter_map(integer_reply).sum()),
        Spread::Gather => {
            let arrays = parts.filter_map(array_elements);
            reply.array(arrays.clone().map(|(count, _)| count).sum());
            arrays.for_each(|(_, elements)| reply.bytes.extend_from_slice(elements));
        }
    }
}

/// How many there are, and their bytes. `None` for any other reply.
pub fn array_elements(reply: &[u8]) -> Option<(usize, &[u8])> {
    let rest = reply.strip_prefix(b"*")?;
    let (count, rest) = rest.split_at(rest.iter().position(|&byte| byte == b'\r')?);
    Some((parse_integer(count)?.try_into().ok()?, rest.get(2..)?))
}

pub fn integer_reply(reply: &[u8]) -> Option<i64> {
    parse_integer(reply.strip_prefix(b":")?.strip_suffix(b"\r\n")?)
}
