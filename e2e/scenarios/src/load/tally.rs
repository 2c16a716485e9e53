//! What the clients of a load saw.

use anyhow::{Result, ensure};
use redis::RedisError;

use super::history::Reading;

const MAX_EXAMPLES: usize = 3;

#[derive(Clone, Debug, Default)]
pub struct Tally {
    right_values: u64,
    lost_writes: Incidents,
    wrong_values: Incidents,
    try_again_replies: Incidents,
    other_error_replies: Incidents,
    unanswered_requests: Incidents,
    closed_connections: Incidents,
    failures_to_connect: Incidents,
}

#[derive(Clone, Debug, Default)]
struct Incidents {
    count: u64,
    examples: Vec<String>,
}

impl Incidents {
    fn note(&mut self, example: impl ToString) {
        self.count += 1;
        if self.examples.len() < MAX_EXAMPLES {
            self.examples.push(example.to_string());
        }
    }
}

impl Tally {
    pub(super) fn note_reading(&mut self, reading: Reading) {
        match reading {
            Reading::Right => self.right_values += 1,
            Reading::Lost(story) => self.lost_writes.note(story),
            Reading::Wrong(story) => self.wrong_values.note(story),
        }
    }

    pub(super) fn note_error(&mut self, error: &RedisError) {
        match error.code() {
            Some("TRYAGAIN") => self.try_again_replies.note(error),
            None if error.is_timeout() => self.unanswered_requests.note(error),
            None if error.is_io_error() => self.closed_connections.note(error),
            _ => self.other_error_replies.note(error),
        }
    }

    /// For a moment after a pod has gone, the Service may still send new connections to it.
    pub(super) fn note_failure_to_connect(&mut self, error: &RedisError) {
        if error.is_io_error() { self.failures_to_connect.note(error) } else { self.note_error(error) }
    }

    /// The promise for Sync keys through a fault: a client may be told to try again, and nothing is lost.
    pub fn ensure_nothing_lost(&self) -> Result<()> {
        let broken = self.lost_writes.count + self.wrong_values.count + self.other_error_replies.count;
        ensure!(broken == 0, "the clients saw {self:#?}");
        Ok(())
    }

    /// The promise through a change that needs no restart: a client sees nothing at all.
    pub fn ensure_undisturbed(&self) -> Result<()> {
        ensure!(self.closed_connections.count + self.failures_to_connect.count == 0, "the clients saw {self:#?}");
        self.ensure_flawless()
    }

    /// The promise through a planned change: a client sees at most a closed connection.
    pub fn ensure_flawless(&self) -> Result<()> {
        ensure!(self.try_again_replies.count + self.unanswered_requests.count == 0, "the clients saw {self:#?}");
        self.ensure_nothing_lost()
    }
}
