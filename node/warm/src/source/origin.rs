//! Keys whose values the cache fetches from the policy's origin, with all the care of a read-through.

use std::collections::{BTreeMap, HashSet};

use redis::Value;

use crate::batches::{Batches, Fate, Filler, Key};
use crate::failure::Failure;
use crate::server::{Server, command, parse, unexpected};

struct FromOrigin;

pub async fn load_hottest(mut batches: Batches<'_>, count: u32) -> Result<(), Failure> {
    let ask = command("EPSILON.HOTKEYS", ("POLICY", &batches.plan.policy, "COUNT", count));
    let hottest: Vec<Value> = batches.progress.persist(async || batches.cache.call(&ask).await).await?;
    batches.progress.expect(hottest.len());
    let mut by_database = BTreeMap::<u32, Vec<Key>>::new();
    for entry in hottest {
        let (key, database, _policy, _reads): (Key, u32, Value, Value) = parse(Ok(entry))?;
        by_database.entry(database).or_default().push(key);
    }
    for (database, keys) in by_database {
        batches.cache.select(database);
        batches.load(&keys, &mut FromOrigin).await?;
    }
    Ok(())
}

/// A key that has none of the policy's prefixes is given the first.
pub async fn load_listed(mut batches: Batches<'_>, listed: Vec<String>) -> Result<(), Failure> {
    let prefixes = &batches.plan.prefixes;
    let whole = |key: String| match prefixes.iter().any(|prefix| key.starts_with(prefix)) {
        true => key.into_bytes(),
        false => format!("{}{key}", prefixes[0]).into_bytes(),
    };
    let mut seen = HashSet::new();
    let keys: Vec<Key> = listed.into_iter().map(whole).filter(move |key| seen.insert(key.clone())).collect();
    batches.progress.expect(keys.len());
    batches.load(&keys, &mut FromOrigin).await
}

impl Filler for FromOrigin {
    const IS_CAPPED: bool = true;

    async fn fill(&mut self, cache: &mut Server, keys: &[Key], _is_retry: bool) -> Result<Vec<Fate>, Failure> {
        let replies = cache.pipeline(keys.iter().map(|key| command("EPSILON.LOAD", key))).await?;
        let fates = replies.into_iter().map(|reply| match parse::<String>(reply) {
            Ok(status) => match status.as_str() {
                "loaded" => Fate::Loaded,
                "present" => Fate::Present,
                "not-found" => Fate::Dropped,
                _ => Fate::Failed(unexpected()),
            },
            Err(Failure::Lasting(cause)) if cause.contains("ERR origin of") => Fate::OriginFailed(cause),
            Err(failure) => Fate::Failed(failure),
        });
        Ok(fates.collect())
    }
}
