//! What a warm-up Job runs: `epsilon-node warm`. It is an ordinary client of the cache.
//!
//! - [`Options`] give a `job`: a plan, from the operator or from `manifests`, and the `server`s to speak to.
//! - Each `source` finds its keys and takes them through `batches`, which paces, retries and counts in `progress`.
//! - `failure` sorts what goes wrong by whether trying again can help, and `pinned` is TLS to a known certificate.

mod batches;
mod failure;
mod job;
mod manifests;
mod options;
mod pinned;
mod progress;
mod server;
mod source;

use std::fs::OpenOptions;
use std::io::Write;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use epsilon_control::warmup::Outcome;
use failure::Failure;
use job::Job;
pub use options::Options;
use progress::Progress;
use tokio::signal::unix::{SignalKind, signal};

const TERMINATION_LOG: &str = "/dev/termination-log";
/// The kubelet keeps 4 kB of a termination message, and JSON may spell one byte with six.
const MAX_ERROR_BYTES: usize = 600;
const LOG_INTERVAL: Duration = Duration::from_secs(2);

/// Prints the [`Outcome`]. The code is 0 for success, 1 for a failure that is worth another try, and otherwise 2.
pub fn run(options: Options) -> ExitCode {
    let (started, progress) = (Instant::now(), Progress::default());
    let mut dry_run = options.dry_run;
    let result = options.into_job().and_then(|job| {
        dry_run = job.plan.dry_run;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Failure::passing)?;
        let result = runtime.block_on(supervise(job, &progress));
        // A look-up of a name may still be blocking one of its threads.
        runtime.shutdown_background();
        result
    });
    let failure = result.err().or_else(|| progress.failure());
    let error = failure.as_ref().map(Failure::to_string);
    let error = error.map(|text| text[..text.floor_char_boundary(MAX_ERROR_BYTES)].to_owned());
    report(&Outcome { dry_run, duration_ms: started.elapsed().as_millis() as u64, error, ..progress.counts() });
    match failure {
        None => ExitCode::SUCCESS,
        Some(Failure::Passing(_)) => ExitCode::from(1),
        Some(Failure::Lasting(_)) => ExitCode::from(2),
    }
}

async fn supervise(job: Job, progress: &Progress) -> Result<(), Failure> {
    let mut terminate = signal(SignalKind::terminate()).map_err(Failure::passing)?;
    let timeout = Duration::from_millis(job.plan.timeout_ms);
    tracing::info!(policy = job.plan.policy, dry_run = job.plan.dry_run, "warm-up started");
    let mut work = std::pin::pin!(tokio::time::timeout(timeout, source::load(job, progress)));
    loop {
        tokio::select! {
            result = &mut work => return result.unwrap_or_else(|_| Err(progress.timed_out(timeout))),
            _ = terminate.recv() => return Err(Failure::passing("told to stop before the end")),
            () = tokio::time::sleep(LOG_INTERVAL) => progress.log(),
        }
    }
}

fn report(outcome: &Outcome) {
    let Outcome { loaded, skipped, failed, dry_run, error, .. } = outcome;
    match error {
        None => tracing::info!(loaded, skipped, dry_run, "warm-up finished"),
        Some(error) => tracing::error!(loaded, skipped, failed, error, "warm-up failed"),
    }
    let line = serde_json::to_string(outcome).expect("an outcome is plain data") + "\n";
    // The file exists only in a pod, and a reader that has left the pipe changes nothing about the result.
    _ = OpenOptions::new()
        .write(true)
        .truncate(true)
        .open(TERMINATION_LOG)
        .map(|mut log| log.write_all(line.as_bytes()));
    _ = std::io::stdout().write_all(line.as_bytes());
}
