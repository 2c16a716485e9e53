//! A client that sends one request at a time, and records each.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use epsilon_scenarios::Connection;
use epsilon_scenarios::wait::eventually;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::sleep;

pub const PAUSE: Duration = Duration::from_millis(1);
/// With fewer, the 99th percentile is little more than the slowest request.
const MIN_SAMPLES: usize = 300;

#[derive(Clone, Copy)]
pub struct Sample {
    pub sent: Instant,
    pub answered: Instant,
    pub succeeded: bool,
}

/// Stops when dropped.
pub struct Probe {
    samples: Arc<Mutex<Vec<Sample>>>,
    _client: JoinSet<()>,
}

impl Probe {
    /// It pauses between requests, so that it is no load itself.
    pub fn start(connection: Connection, next_command: impl FnMut() -> Vec<String> + Send + 'static) -> Self {
        Self::with_pause(Some(PAUSE), connection, next_command)
    }

    pub fn with_pause(
        pause: Option<Duration>,
        mut connection: Connection,
        mut next_command: impl FnMut() -> Vec<String> + Send + 'static,
    ) -> Self {
        let (samples, mut client) = (Arc::<Mutex<Vec<_>>>::default(), JoinSet::new());
        let record = samples.clone();
        client.spawn(async move {
            loop {
                let command = next_command();
                let words: Vec<_> = command.iter().map(String::as_str).collect();
                let sent = Instant::now();
                let succeeded = connection.call::<()>(&words).await.is_ok();
                record.lock().push(Sample { sent, answered: Instant::now(), succeeded });
                if let Some(pause) = pause {
                    sleep(pause).await;
                }
            }
        });
        Self { samples, _client: client }
    }

    /// Waits until this many requests sent from now on have succeeded.
    pub async fn await_successes(&self, count: usize) -> Result<()> {
        let now = Instant::now();
        eventually(&format!("{count} requests to succeed"), async || {
            let samples = self.samples.lock();
            let successes = samples.iter().filter(|sample| sample.succeeded && sample.sent >= now).count();
            ensure!(successes >= count, "{successes} did");
            Ok(())
        })
        .await
    }

    /// In the order that they were sent.
    pub fn into_samples(self) -> Vec<Sample> {
        std::mem::take(&mut self.samples.lock())
    }
}

/// Of the latencies of the samples that count.
pub fn p99(samples: &[Sample], counts: impl Fn(&Sample) -> bool) -> Result<Duration> {
    let counted = samples.iter().filter(|sample| counts(sample));
    let mut latencies: Vec<_> = counted.map(|sample| sample.answered - sample.sent).collect();
    ensure!(latencies.len() >= MIN_SAMPLES, "only {} requests were timed, of {MIN_SAMPLES} needed", latencies.len());
    latencies.sort();
    Ok(latencies[latencies.len() * 99 / 100])
}
