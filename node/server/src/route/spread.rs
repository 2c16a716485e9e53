//! Splitting a command into one for each of its keys, and making one reply of theirs.

use epsilon_commands::{Keys, Spread};
use epsilon_resp::{OwnedRequest, Reply, parse_integer};

use crate::execute::Job;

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
            reply.array(parts.len());
            parts.for_each(|part| reply.bytes.extend_from_slice(part.strip_prefix(b"*1\r\n").unwrap_or(part)));
        }
    }
}

fn integer_reply(reply: &[u8]) -> Option<i64> {
    parse_integer(reply.strip_prefix(b":")?.strip_suffix(b"\r\n")?)
}
