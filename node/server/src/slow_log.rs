//! The commands that were slow to run on this node.

use std::collections::VecDeque;
use std::time::Instant;

use epsilon_resp::{OwnedRequest, Reply, Request};
use parking_lot::Mutex;

use crate::clock;
use crate::tunables::{Tunable, Tunables};

const MAX_ARGUMENTS: usize = 32;
const MAX_ARGUMENT_BYTES: usize = 128;
/// With a threshold below this, even the commands that are always quick are timed.
const QUICK_MICROSECONDS: i64 = 1000;

#[derive(Default)]
pub struct SlowLog(Mutex<Entries>);

#[derive(Default)]
struct Entries {
    newest_first: VecDeque<Entry>,
    next_id: i64,
}

struct Entry {
    id: i64,
    unix_seconds: i64,
    microseconds: i64,
    request: OwnedRequest,
}

#[inline]
pub fn times_everything(tunables: &Tunables) -> bool {
    (0..QUICK_MICROSECONDS).contains(&tunables.get(Tunable::SlowMicroseconds))
}

impl SlowLog {
    pub fn consider(&self, tunables: &Tunables, request: Request<'_>, started: Instant) {
        let microseconds = started.elapsed().as_micros() as i64;
        if !(0..=microseconds).contains(&tunables.get(Tunable::SlowMicroseconds)) {
            return;
        }
        let (request, entries) = (abridge(request), &mut *self.0.lock());
        let unix_seconds = clock::unix_time().as_secs() as i64;
        entries.newest_first.push_front(Entry { id: entries.next_id, unix_seconds, microseconds, request });
        entries.newest_first.truncate(tunables.get(Tunable::SlowLogEntries) as usize);
        entries.next_id += 1;
    }

    pub fn count(&self) -> usize {
        self.0.lock().newest_first.len()
    }

    pub fn clear(&self) {
        self.0.lock().newest_first.clear();
    }

    pub fn write(&self, max_entries: usize, reply: &mut Reply) {
        let entries = self.0.lock();
        reply.array(entries.newest_first.len().min(max_entries));
        for Entry { id, unix_seconds, microseconds, request } in entries.newest_first.iter().take(max_entries) {
            reply.array(6);
            [id, unix_seconds, microseconds].into_iter().for_each(|number| reply.integer(*number));
            reply.array(request.as_request().len());
            request.as_request().args_from(0).for_each(|argument| reply.bulk(argument));
            // The client's address and name, which only its own node knows.
            reply.bulk(b"");
            reply.bulk(b"");
        }
    }
}

fn abridge(request: Request<'_>) -> OwnedRequest {
    let kept = if request.len() > MAX_ARGUMENTS { MAX_ARGUMENTS - 1 } else { request.len() };
    let shortened =
        request.args_from(0).take(kept).map(|argument| match argument.split_at_checked(MAX_ARGUMENT_BYTES) {
            Some((start, rest @ [_, ..])) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
            _ => argument.to_vec(),
        });
    let rest = (kept < request.len()).then(|| format!("... ({} more arguments)", request.len() - kept).into_bytes());
    OwnedRequest::from_args(shortened.chain(rest))
}
