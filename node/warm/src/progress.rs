//! How far a run has come. It outlives the work, so that a run that is cut short still reports.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use epsilon_control::warmup::Outcome;

use crate::failure::{Backoff, Failure};

#[derive(Default)]
pub struct Progress {
    loaded: Cell<u64>,
    skipped: Cell<u64>,
    failed: Cell<u64>,
    /// Known for a list or a file.
    total: Cell<Option<usize>>,
    /// Of one key: the first that is worth another run, or else the first.
    cause: RefCell<Option<Failure>>,
    /// What is being retried now.
    obstacle: RefCell<Option<String>>,
}

impl Progress {
    pub fn expect(&self, keys: usize) {
        self.total.set(Some(keys));
        self.log();
    }

    pub fn load(&self, keys: u64) {
        self.loaded.update(|count| count + keys);
    }

    pub fn skip(&self) {
        self.skipped.update(|count| count + 1);
    }

    pub fn fail(&self, cause: Failure) {
        self.failed.update(|count| count + 1);
        let mut kept = self.cause.borrow_mut();
        if matches!((&*kept, &cause), (None, _) | (Some(Failure::Lasting(_)), Failure::Passing(_))) {
            tracing::warn!(%cause, "a key could not be loaded");
            *kept = Some(cause);
        }
    }

    /// Repeats `attempt` for as long as its failures are passing.
    pub async fn persist<T>(&self, mut attempt: impl AsyncFnMut() -> Result<T, Failure>) -> Result<T, Failure> {
        let mut backoff = Backoff::default();
        loop {
            match attempt().await {
                Err(Failure::Passing(cause)) => {
                    tracing::warn!(cause, "trying again");
                    self.obstacle.replace(Some(cause));
                    backoff.pause().await;
                }
                result => {
                    self.obstacle.take();
                    return result;
                }
            }
        }
    }

    pub fn log(&self) {
        let Outcome { loaded, skipped, failed, .. } = self.counts();
        tracing::info!(loaded, skipped, failed, total = self.total.get(), "warming");
    }

    pub fn counts(&self) -> Outcome {
        Outcome {
            loaded: self.loaded.get(),
            skipped: self.skipped.get(),
            failed: self.failed.get(),
            ..Outcome::default()
        }
    }

    /// That of a run that came to its end.
    pub fn failure(&self) -> Option<Failure> {
        let keys = match self.failed.get() {
            1 => "1 key".to_owned(),
            count => format!("{count} keys"),
        };
        self.cause.take().map(|cause| match cause {
            Failure::Passing(cause) => Failure::Passing(format!("{keys} failed: {cause}")),
            Failure::Lasting(cause) => Failure::Lasting(format!("{keys} failed: {cause}")),
        })
    }

    /// Lasting, or the Job would try again and so outlast the timeout several times over.
    pub fn timed_out(&self, timeout: Duration) -> Failure {
        let cause = self.obstacle.take().or_else(|| Some(self.failure()?.to_string()));
        let cause = cause.unwrap_or_else(|| "raise warmup.timeout, or the origin's requestsPerSecond".to_owned());
        Failure::Lasting(format!("not done within {timeout:?}: {cause}"))
    }
}
