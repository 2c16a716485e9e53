//! Waiting on conditions. A check says why it does not hold by returning an error.

use std::cell::Cell;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tokio::time::{Instant, sleep, timeout_at};

/// Far longer than anything should take: a wait that runs out has found a bug, not a slow machine.
const PATIENCE: Duration = Duration::from_secs(90);
const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// Repeats `check` until it holds.
pub async fn eventually<T>(what: &str, check: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    within(PATIENCE, what, check).await
}

/// As [`eventually`], where the time is itself the promise.
pub async fn within<T>(limit: Duration, what: &str, mut check: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + limit;
    let mut last_error = anyhow!("the first check did not return");
    while Instant::now() < deadline {
        match timeout_at(deadline, check()).await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => last_error = error,
            Err(_elapsed) => break,
        }
        sleep(POLL_INTERVAL).await;
    }
    Err(last_error.context(format!("waited {limit:?} for {what}")))
}

/// Repeats `check` for as long as `work` runs, and fails as soon as either does. If `work` succeeds, the check in
/// progress runs to its end.
pub async fn during<T>(work: impl Future<Output = Result<T>>, mut check: impl AsyncFnMut() -> Result<()>) -> Result<T> {
    let finished = Cell::new(false);
    let work = async { work.await.inspect(|_| finished.set(true)) };
    let watch = async {
        while !finished.get() {
            check().await?;
            sleep(POLL_INTERVAL).await;
        }
        Ok(())
    };
    Ok(tokio::try_join!(work, watch)?.0)
}

/// Shows that something does not happen, which no condition can.
pub async fn throughout(span: Duration, what: &str, check: impl AsyncFnMut() -> Result<()>) -> Result<()> {
    let pass_time = async {
        sleep(span).await;
        Ok(())
    };
    during(pass_time, check).await.with_context(|| format!("expected {what} for {span:?}"))
}
