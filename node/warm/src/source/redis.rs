//! Another Redis: the keys that have the policy's prefixes, of every type, with their TTLs.

use epsilon_control::origin::RedisServer;
use epsilon_origin::Dialer;
use redis::Cmd;

use super::leases::{self, Lease};
use crate::batches::{Batches, Fate, Filler, Key};
use crate::failure::Failure;
use crate::server::{Reply, Role, Server, command, parse};

/// How much of the source is held here at once, unless a single value is larger.
const MAX_GROUP_BYTES: u64 = 8 << 20;
const RESTORE: &str = "if redis.call('epsilon.release', KEYS[1], ARGV[1]) == 1 then \
                       return redis.call('restore', KEYS[1], ARGV[2], ARGV[3], 'replace') end";

struct FromRedis(Server);

pub async fn load(mut batches: Batches<'_>, address: &RedisServer) -> Result<(), Failure> {
    let mut source = FromRedis(Server::new(Role::Source, address, Dialer::default())?);
    for pattern in patterns(&batches.plan.prefixes) {
        let mut cursor = 0;
        loop {
            let scan = command("SCAN", (cursor, "MATCH", &pattern, "COUNT", batches.plan.batch_size.max(1)));
            let (next, keys): (u64, Vec<Key>) = batches.progress.persist(async || source.0.call(&scan).await).await?;
            batches.load(&keys, &mut source).await?;
            cursor = next;
            if cursor == 0 {
                break;
            }
        }
    }
    Ok(())
}

/// No key matches two of them.
fn patterns(prefixes: &[String]) -> Vec<String> {
    let mut prefixes = prefixes.to_vec();
    prefixes.sort();
    prefixes.dedup_by(|longer, shorter| longer.starts_with(&*shorter));
    let escaped = |letter| r"\*?[]".contains(letter).then_some('\\').into_iter().chain([letter]);
    prefixes.iter().map(|prefix| prefix.chars().flat_map(escaped).chain(['*']).collect()).collect()
}

impl Filler for FromRedis {
    const IS_CAPPED: bool = true;

    async fn fill(&mut self, cache: &mut Server, keys: &[Key], is_retry: bool) -> Result<Vec<Fate>, Failure> {
        let sizes = self.0.pipeline(keys.iter().map(|key| command("MEMORY", ("USAGE", key)))).await?;
        // Some hosted servers withhold the command, and then batchSize is the only bound.
        let sizes: Vec<u64> = sizes.into_iter().map(|reply| parse(reply).unwrap_or(0)).collect();
        let mut fates = Vec::new();
        while fates.len() < keys.len() {
            let group = &keys[fates.len()..][..group_length(&sizes[fates.len()..])];
            match leases::fill(cache, group, is_retry, async |leases| self.read(leases).await).await {
                Ok(more) => fates.extend(more),
                // Keeps the count of the groups that are done.
                Err(failure @ Failure::Passing(_)) => fates.resize_with(keys.len(), || Fate::Failed(failure.clone())),
                Err(failure) => return Err(failure),
            }
        }
        Ok(fates)
    }
}

impl FromRedis {
    async fn read(&mut self, leases: &[Lease<'_>]) -> Result<Vec<Result<Cmd, Fate>>, Failure> {
        let reads = leases.iter().flat_map(|lease| ["DUMP", "PTTL"].map(|name| command(name, lease.key)));
        let mut replies = self.0.pipeline(reads).await?.into_iter();
        Ok(leases.iter().map_while(|lease| Some(restore(lease, replies.next()?, replies.next()?))).collect())
    }
}

fn group_length(sizes: &[u64]) -> usize {
    let totals = sizes.iter().scan(0u64, |total, &size| {
        *total = total.saturating_add(size);
        Some(*total)
    });
    totals.take_while(|&total| total <= MAX_GROUP_BYTES).count().max(1)
}

fn restore(Lease { key, token }: &Lease, dump: Reply, ttl: Reply) -> Result<Cmd, Fate> {
    let dump = parse::<Option<Vec<u8>>>(dump).map_err(Fate::Failed)?.ok_or(Fate::Dropped)?;
    let ttl_ms = match parse::<i64>(ttl).map_err(Fate::Failed)? {
        // It has no TTL. To RESTORE that is 0, and the policy's default applies.
        -1 => 0,
        ..=0 => return Err(Fate::Dropped),
        ttl_ms => ttl_ms,
    };
    Ok(command("EVAL", (RESTORE, 1, key, token, ttl_ms, dump)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prefixes_are_taken_literally_and_scanned_once() {
        let prefixes = ["a:b:", "a:", r"[*?\]", "a:c"].map(String::from);
        assert_eq!(patterns(&prefixes), [r"\[\*\?\\\]*", "a:*"]);
    }

    #[test]
    fn a_group_stays_within_its_bytes_but_is_never_empty() {
        assert_eq!(group_length(&[MAX_GROUP_BYTES / 2; 3]), 2);
        assert_eq!(group_length(&[u64::MAX, 1]), 1);
    }
}
