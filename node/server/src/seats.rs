//! A bound on connections that cannot be used to shut others out: when every seat is taken, the one who has sat
//! longest gives way to the newcomer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

/// How often a newcomer looks again for somebody to oust.
const LOOK_INTERVAL: Duration = Duration::from_millis(50);

pub struct Seats {
    free: Arc<Semaphore>,
    /// Nobody is ousted sooner than this.
    grace: Duration,
    line: Arc<Mutex<Line>>,
}

/// Those who may be ousted, the first to go first.
#[derive(Default)]
struct Line {
    last_turn: u64,
    sitters: BTreeMap<u64, (Instant, Arc<Notify>)>,
}

pub struct Seat {
    line: Arc<Mutex<Line>>,
    turn: AtomicU64,
    ousted: Arc<Notify>,
    _permit: OwnedSemaphorePermit,
}

/// Keeps a seat from being needed. Afterwards it is the last to go.
pub struct Tenure(Arc<Seat>);

impl Seats {
    pub fn new(count: usize, grace: Duration) -> Self {
        Self { free: Arc::new(Semaphore::new(count)), grace, line: Arc::default() }
    }

    pub async fn take(&self) -> Seat {
        loop {
            if self.free.available_permits() == 0
                && let Some(first) = self.line.lock().sitters.first_entry()
                && first.get().0.elapsed() >= self.grace
            {
                first.remove().1.notify_one();
            }
            if let Ok(Ok(permit)) = timeout(LOOK_INTERVAL, self.free.clone().acquire_owned()).await {
                let ousted = Arc::<Notify>::default();
                let turn = self.line.lock().join(&ousted).into();
                return Seat { line: self.line.clone(), turn, ousted, _permit: permit };
            }
        }
    }
}

impl Line {
    fn join(&mut self, ousted: &Arc<Notify>) -> u64 {
        self.last_turn += 1;
        self.sitters.insert(self.last_turn, (Instant::now(), ousted.clone()));
        self.last_turn
    }
}

impl Seat {
    /// Does `work`, unless the seat is needed first.
    pub async fn occupy<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            outcome = work => Some(outcome),
            () = self.ousted.notified() => None,
        }
    }

    pub fn keep(self: &Arc<Self>) -> Tenure {
        self.leave_line();
        Tenure(self.clone())
    }

    fn leave_line(&self) {
        self.line.lock().sitters.remove(&self.turn.load(Relaxed));
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.leave_line();
    }
}

impl Drop for Tenure {
    fn drop(&mut self) {
        let Self(seat) = self;
        // Another tenure may have ended meanwhile, and put it in line.
        seat.leave_line();
        seat.turn.store(seat.line.lock().join(&seat.ousted), Relaxed);
    }
}
