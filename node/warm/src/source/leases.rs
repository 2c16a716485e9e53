//! Filling under leases. A write or an invalidation voids a key's lease, so a value that is read after the lease was
//! taken can neither replace a newer one nor bring back one that was removed.

use redis::{Cmd, Value};

use crate::batches::{Fate, Key};
use crate::failure::Failure;
use crate::server::{Server, command, parse, unexpected};

/// Enough for one batch. If the run dies, this is how long applications that want these leases wait.
const LEASE_MS: u64 = 30_000;

pub struct Lease<'a> {
    pub key: &'a Key,
    pub token: Vec<u8>,
}

/// `writes` reads the source, and gives for each lease the command that fills its key, or else the key's fate. Such a
/// command answers null if the lease is void.
pub async fn fill(
    cache: &mut Server,
    keys: &[Key],
    is_retry: bool,
    writes: impl AsyncFnOnce(&[Lease]) -> Result<Vec<Result<Cmd, Fate>>, Failure>,
) -> Result<Vec<Fate>, Failure> {
    let requests = keys.iter().map(|key| command("EPSILON.LEASE", (key, "PX", LEASE_MS, "NOWAIT")));
    let (mut refusals, mut leases) = (Vec::new(), Vec::new());
    for (key, reply) in keys.iter().zip(cache.pipeline(requests).await?) {
        match parse(reply).map_err(Fate::Failed).and_then(|answer| token(answer, is_retry)) {
            Ok(token) => {
                leases.push(Lease { key, token });
                refusals.push(None);
            }
            Err(fate) => refusals.push(Some(fate)),
        }
    }

    let written = async { write(cache, writes(&leases).await?).await }.await;
    let is_spent = |index: usize| matches!(&written, Ok(fates) if matches!(fates[index], Fate::Loaded));
    let unspent = leases.iter().enumerate().filter(|&(index, _)| !is_spent(index));
    // If this fails too, they lapse.
    _ = cache.pipeline(unspent.map(|(_, lease)| command("EPSILON.RELEASE", (lease.key, &lease.token)))).await;
    Ok(merge(refusals, written?))
}

fn token((status, detail): (String, Value), is_retry: bool) -> Result<Vec<u8>, Fate> {
    match (status.as_str(), detail) {
        ("produce", Value::BulkString(token)) => Ok(token),
        // It may be this run's own, from an attempt whose connection broke.
        ("busy", _) if is_retry => Err(Fate::Failed(Failure::passing("a key's lease is still held"))),
        ("hit" | "busy", _) => Err(Fate::Present),
        _ => Err(Fate::Failed(unexpected())),
    }
}

async fn write(cache: &mut Server, writes: Vec<Result<Cmd, Fate>>) -> Result<Vec<Fate>, Failure> {
    let mut commands = Vec::new();
    let known = writes.into_iter().map(|write| write.map(|command| commands.push(command)).err()).collect();
    let fates = cache.pipeline(commands).await?.into_iter().map(|reply| match reply {
        Ok(Value::Nil) => Fate::Dropped,
        Ok(_) => Fate::Loaded,
        Err(failure) => Fate::Failed(failure),
    });
    Ok(merge(known, fates))
}

/// Fills the gaps in `known` from `rest`, in order.
fn merge(known: Vec<Option<Fate>>, rest: impl IntoIterator<Item = Fate>) -> Vec<Fate> {
    let mut rest = rest.into_iter();
    known.into_iter().filter_map(|fate| fate.or_else(|| rest.next())).collect()
}
