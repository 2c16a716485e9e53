//! What went wrong, and whether trying again can help.

use std::fmt::Display;
use std::time::Duration;

use epsilon_origin::FetchError;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    Passing(String),
    #[error("{0}")]
    Lasting(String),
}

impl Failure {
    pub fn passing(cause: impl Display) -> Self {
        Self::Passing(cause.to_string())
    }

    pub fn lasting(cause: impl Display) -> Self {
        Self::Lasting(cause.to_string())
    }

    pub fn of_fetch(subject: &str, error: FetchError) -> Self {
        let message = format!("{subject}: {error}");
        let is_passing = error.is_outage() && !message.contains("invalid peer certificate");
        if is_passing { Self::Passing(message) } else { Self::Lasting(message) }
    }
}

/// Pauses that double. What ends the retries is the run's timeout.
pub struct Backoff(Duration);

impl Default for Backoff {
    fn default() -> Self {
        Self(FIRST_PAUSE)
    }
}

impl Backoff {
    pub async fn pause(&mut self) {
        tokio::time::sleep(self.0).await;
        self.0 = (self.0 * 2).min(LONGEST_PAUSE);
    }
}
