//! Traffic that checks every reply: it increments counters, so a lost write and a repeated one both show.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::{Client, Reply, wait_until};

const COUNTERS: usize = 64;
/// Leaves the machine to the nodes, and to other tests.
const PAUSE: Duration = Duration::from_millis(2);

pub struct Load {
    progress: Arc<Progress>,
    thread: Option<JoinHandle<Faults>>,
}

#[derive(Default)]
struct Progress {
    rounds: AtomicU64,
    stop: AtomicBool,
}

#[derive(Debug, Default, PartialEq)]
pub struct Faults {
    pub errors: Vec<String>,
    /// Acknowledged increments that were undone.
    pub lost: i64,
    /// Increments that nobody asked for, or that were said not to have run.
    pub surplus: i64,
}

#[derive(Clone, Copy, Default)]
struct Counter {
    known: i64,
    in_doubt: i64,
}

impl Load {
    /// Returns once every counter has been written. Their keys start with `prefix`.
    pub fn start(mut client: Client, prefix: &str) -> Self {
        let commands: Vec<_> = (0..COUNTERS).map(|number| format!("INCR {prefix}{number}")).collect();
        let progress = Arc::new(Progress::default());
        let shared = progress.clone();
        let thread = thread::spawn(move || {
            let (mut faults, mut counters) = (Faults::default(), [Counter::default(); COUNTERS]);
            while !shared.stop.load(Relaxed) {
                for (counter, reply) in counters.iter_mut().zip(client.pipeline(&commands)) {
                    counter.check(reply, &mut faults);
                }
                shared.rounds.fetch_add(1, Relaxed);
                thread::sleep(PAUSE);
            }
            faults
        });
        let load = Self { progress, thread: Some(thread) };
        load.await_round();
        load
    }

    /// Checks every counter once more first.
    pub fn finish(mut self) -> Faults {
        self.await_round();
        self.progress.stop.store(true, Relaxed);
        self.thread.take().unwrap().join().unwrap()
    }

    /// Waits for a round that begins after this call.
    fn await_round(&self) {
        let wanted = self.progress.rounds.load(Relaxed) + 2;
        wait_until("the load has made a round", || {
            assert!(self.thread.as_ref().is_some_and(|thread| !thread.is_finished()), "the load lost its connection");
            self.progress.rounds.load(Relaxed) >= wanted
        });
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.progress.stop.store(true, Relaxed);
    }
}

impl Counter {
    fn check(&mut self, reply: Reply, faults: &mut Faults) {
        if let Reply::Error(error) = reply {
            self.in_doubt += i64::from(error.contains("may or may not have run"));
            return faults.errors.push(error);
        }
        let (value, expected) = (reply.integer(), self.known + 1);
        faults.lost += (expected - value).max(0);
        faults.surplus += (value - expected - self.in_doubt).max(0);
        *self = Self { known: value, in_doubt: 0 };
    }
}
