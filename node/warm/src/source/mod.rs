//! The five sources. Keys alone go to `origin`; `table` and `redis` bring their values, and write under `leases`.

mod leases;
mod origin;
mod redis;
mod table;

use std::time::Duration;

use epsilon_control::origin::RedisServer;
use epsilon_control::warmup::Source;
use epsilon_origin::{FetchError, file, http};

use crate::batches::Batches;
use crate::failure::Failure;
use crate::job::{Job, MAX_FILE_BYTES};
use crate::progress::Progress;
use crate::server::command;

const LIST: &str = "the list of keys";
const DOWNLOAD_TIMEOUT: Duration = Duration::from_secs(60);

/// A file is read whole before the cache is called, so a flawed one loads nothing.
pub async fn load(Job { plan, input, cache }: Job, progress: &Progress) -> Result<(), Failure> {
    let batches = Batches::open(&plan, cache, progress);
    match &plan.source {
        Source::Hottest(count) => origin::load_hottest(batches.await?, *count).await,
        Source::KeysAt { url } => {
            let list = progress.persist(async || download(url).await).await?;
            let keys = file::read_keys(&list, LIST).map_err(Failure::lasting)?;
            origin::load_listed(batches.await?, keys).await
        }
        Source::KeysIn { path } => {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let keys = file::read_keys(&input.file(path)?, &name).map_err(Failure::lasting)?;
            // A server's list may well be empty at times, but an empty file is an export that failed.
            if keys.is_empty() {
                return Err(Failure::Lasting(format!("{name} has no key")));
            }
            origin::load_listed(batches.await?, keys).await
        }
        Source::File { path, table } => {
            let rows = file::read_table(&input.file(path)?, table).map_err(Failure::lasting)?;
            table::load(batches.await?, rows).await
        }
        Source::Redis { url } => {
            let address = RedisServer { url: url.clone(), username: input.username, password: input.password };
            redis::load(batches.await?, &address).await
        }
        Source::Disk => load_from_disk(batches.await?).await,
    }
}

async fn download(url: &str) -> Result<Vec<u8>, Failure> {
    let timed_out = FetchError::TimedOut { timeout_ms: DOWNLOAD_TIMEOUT.as_millis() as u64 };
    let fetched = tokio::time::timeout(DOWNLOAD_TIMEOUT, http::download(url, MAX_FILE_BYTES)).await;
    let fetched = fetched.unwrap_or(Err(timed_out)).map_err(|error| Failure::of_fetch(LIST, error))?;
    Ok(fetched.ok_or_else(|| Failure::Lasting(format!("{LIST} was not found at its url")))?.value.into())
}

async fn load_from_disk(Batches { plan, mut cache, progress, .. }: Batches<'_>) -> Result<(), Failure> {
    // The one reply comes when every node is done.
    cache.reply_timeout = Duration::from_millis(plan.timeout_ms);
    let warm = command("EPSILON.WARM", (&plan.policy, plan.dry_run.then_some("DRYRUN")));
    progress.load(progress.persist(async || cache.call(&warm).await).await?);
    Ok(())
}
