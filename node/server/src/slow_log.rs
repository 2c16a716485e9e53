//! The commands that were slow to run on this node.

use std::collections::VecDeque;
use std::time::Instant;

use epsilon_resp::{OwnedRequest, Reply, Request};
use parking_lot::Mutex;

use crate::accounts::Tenant;
use crate::clock;
use crate::execute::Job;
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
    tenant: Tenant,
}

#[inline]
pub fn times_everything(tunables: &Tunables) -> bool {
    (0..QUICK_MICROSECONDS).contains(&tunables.get(Tunable::SlowMicroseconds))
}

impl SlowLog {
    pub fn consider(&self, tunables: &Tunables, job: &Job<'_>, started: Instant) {
        let microseconds = started.elapsed().as_micros() as i64;
        if !(0..=microseconds).contains(&tunables.get(Tunable::SlowMicroseconds)) {
            return;
        }
        let (request, entries) = (abridge(job.request), &mut *self.0.lock());
        let unix_seconds = clock::unix_time().as_secs() as i64;
        let tenant = job.asker.tenant;
        entries.newest_first.push_front(Entry { id: entries.next_id, unix_seconds, microseconds, request, tenant });
        entries.newest_first.truncate(tunables.get(Tunable::SlowLogEntries) as usize);
        entries.next_id += 1;
    }

    pub fn count(&self, viewer: Tenant) -> usize {
        self.0.lock().seen_by(viewer).count()
    }

    pub fn clear(&self) {
        self.0.lock().newest_first.clear();
    }

    pub fn write(&self, viewer: Tenant, max_entries: usize, reply: &mut Reply) {
        let entries = self.0.lock();
        reply.array(entries.seen_by(viewer).take(max_entries).count());
        for Entry { id, unix_seconds, microseconds, request, .. } in entries.seen_by(viewer).take(max_entries) {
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

impl Entries {
    /// A confined user sees only its own.
    fn seen_by(&self, viewer: Tenant) -> impl Iterator<Item = &Entry> {
        self.newest_first.iter().filter(move |entry| viewer == 0 || entry.tenant == viewer)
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
