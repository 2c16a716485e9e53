//! Reading keys that have an origin: what the cache can answer alone, and the gaps that a load will fill.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use epsilon_commands::{CommandError, Flags};
use epsilon_control::policy::Mode;
use epsilon_control::warmup::Preparation;
use epsilon_resp::Reply;
use epsilon_store::{Key, Sighting};
use epsilon_values::{Kind, Value};
use tokio::sync::watch;
use xxhash_rust::xxh3::xxh3_64;

use super::{Executor, Gap, Job};
use crate::health::Step;
use crate::origins::{Load, Loaded, Loading, Purpose, Source, Tags};
use crate::shard::claims::State;

/// A claim outlasts its fetch's timeout by this much, for the write that follows.
const CLAIM_MARGIN_MS: u64 = 1000;
const NO_LOAD_ERROR: &str = "TRYAGAIN This node cannot start another load from an origin just now";

/// Where a read of a key has to look.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    /// It is there, or it has no origin.
    Cache,
    /// Past its TTL, but to be served while it is refreshed.
    Stale,
    NotFound,
    Origin,
}

/// A reader's part in a load.
pub(super) struct Wait {
    /// `None`: the node has too many loads under way, or the origin has just been taken away.
    load: Option<(Arc<Source>, Loading)>,
    /// What `staleIfError` allows instead of a failure.
    pub fallback: Option<Vec<u8>>,
}

pub(super) enum Arrival {
    Loaded(Arc<Loaded>),
    Stale(Vec<u8>),
}

impl Wait {
    /// Fails with the whole error reply. What it gives is never [`Loaded::Failed`].
    pub async fn end(self) -> Result<Arrival, String> {
        let Some((source, mut loading)) = self.load else {
            return self.fallback.map(Arrival::Stale).ok_or_else(|| NO_LOAD_ERROR.to_owned());
        };
        let loaded = loading.wait_for(Option::is_some).await.ok().and_then(|it| it.clone()).ok_or(NO_LOAD_ERROR)?;
        match (&*loaded, self.fallback) {
            (Loaded::Failed(_), Some(stale)) => {
                source.stale_hits.fetch_add(1, Relaxed);
                Ok(Arrival::Stale(stale))
            }
            (Loaded::Failed(error), None) => Err(source.error(error)),
            _ => Ok(Arrival::Loaded(loaded)),
        }
    }
}

impl Arrival {
    pub fn value(&self) -> Option<&[u8]> {
        match self {
            Self::Stale(value) => Some(value),
            Self::Loaded(loaded) => match &**loaded {
                Loaded::Value { fetched, .. } => Some(&fetched.value),
                Loaded::NotFound | Loaded::Failed(_) => None,
            },
        }
    }
}

impl Executor<'_> {
    #[inline]
    pub(super) fn reads_through(&self, job: &Job<'_>, keys: &[Key<'_>]) -> bool {
        self.has_origins
            && job.command.flags.contains(Flags::READS_THROUGH)
            && keys.iter().any(|key| self.rule(key).policy.origin.is_some())
    }

    /// `GET` and `MGET`. Unless every key's [standing](Self::standing) spares it the origin, it leaves gaps.
    #[inline(never)]
    pub(super) fn read_through(&mut self, job: &Job<'_>, keys: &[Key<'_>], reply: &mut Reply) {
        let (start, max_bytes, is_single) = (reply.bytes.len(), self.node.reply_room_bytes(), job.command.is_simple());
        if !is_single {
            reply.array(keys.len());
        }
        for key in keys {
            if reply.bytes.len() - start > max_bytes {
                self.gaps.clear();
                self.outgrown = Some((start, max_bytes));
                reply.bytes.truncate(start);
                return reply.error(CommandError::ReplyTooLarge { max_bytes });
            }
            let standing = self.standing(key);
            match self.read_as(job, standing, key) {
                Some(Value::String(value)) => reply.bulk(value),
                Some(Value::Collection(_)) if is_single => reply.error(CommandError::WrongType),
                None if standing == Standing::Origin => {
                    let (wait, mut part) = (self.join_load(key), Reply::new(reply.protocol));
                    self.gaps.push(Gap::new(reply, async move {
                        part.bulk_or_null(wait.end().await?.value());
                        Ok(part.bytes)
                    }));
                }
                _ => reply.null(),
            }
            self.follow_up(standing, key);
        }
        self.note_reads(job, keys);
    }

    pub(super) fn standing(&self, key: &Key<'_>) -> Standing {
        let (shard, now_ms, rule) = (self.locks.shard_of(key.place.partition), self.locks.now_ms, self.rule(key));
        let Some(origin) = &rule.policy.origin else { return Standing::Cache };
        match shard.store.sight(key).map(|sighting| (sighting.kind, stale_ms(&sighting, now_ms))) {
            Some((_, None)) => Standing::Cache,
            Some((Kind::String, Some(stale_ms))) if stale_ms < origin.stale_while_revalidate_ms => Standing::Stale,
            _ if !rule.accepts_key(key.bytes) => Standing::Cache,
            _ => match shard.replicator.claims.get(key, now_ms).map(|claim| &claim.state) {
                Some(State::NotFound) => Standing::NotFound,
                _ => Standing::Origin,
            },
        }
    }

    /// Counts as a hit or a miss.
    pub(super) fn read_as(&mut self, job: &Job<'_>, standing: Standing, key: &Key<'_>) -> Option<Value<'_>> {
        self.count_read(key);
        let (store, recorder) = self.locks.shard_of_mut(key.place.partition).halves();
        if standing != Standing::Stale {
            return if job.touches() { store.read(key, recorder) } else { store.peek(key) }.map(|entry| entry.value);
        }
        store.count_stale_hit(key);
        store.peek_stale(key)
    }

    /// Starts whatever a read that has been answered calls for in the background.
    pub(super) fn follow_up(&mut self, standing: Standing, key: &Key<'_>) {
        let (shard, now_ms) = (self.locks.shard_of(key.place.partition), self.locks.now_ms);
        let policy = &self.rule(key).policy;
        if let Some(Preparation::Hottest(keys)) = policy.warmup {
            self.node.popularity.note_lasting(&policy.name, keys, key.database, key.bytes, 1);
        }
        let Some(origin) = &policy.origin else { return };
        let is_due = |percent| shard.store.sight(key).is_some_and(|seen| is_due(&seen, percent, key, now_ms));
        let purpose = match standing {
            Standing::Stale => Some(Purpose::Refresh),
            Standing::Cache if origin.refresh_ahead_percent.is_some_and(is_due) => Some(Purpose::Refresh),
            Standing::Cache if policy.mode == Mode::Shadow => None,
            _ => return,
        };
        let Some(source) = self.node.origins.of(policy) else { return };
        source.stale_hits.fetch_add((standing == Standing::Stale).into(), Relaxed);
        let has_leisure = source.has_spare_rate() && !self.node.health.is_at(Step::Shedding);
        if shard.replicator.claims.get(key, now_ms).is_some() || !has_leisure {
            return;
        }
        let comparison = || match shard.store.peek(key)?.value {
            Value::String(served) => Some(Purpose::Compare(xxh3_64(served))),
            Value::Collection(_) => None,
        };
        if let Some(purpose) = purpose.or_else(comparison) {
            self.start_load(source, key, purpose);
        }
    }

    /// Joins the key's load, or starts one.
    pub(super) fn join_load(&mut self, key: &Key<'_>) -> Wait {
        let (shard, now_ms, policy) =
            (self.locks.shard_of(key.place.partition), self.locks.now_ms, &self.rule(key).policy);
        let source = self.node.origins.of(policy);
        let allowed_ms = policy.origin.as_ref().map_or(0, |origin| origin.stale_if_error_ms);
        let may_fall_back = shard.store.sight(key).is_some_and(|seen| {
            seen.in_memory && stale_ms(&seen, now_ms).is_some_and(|stale_ms| stale_ms < allowed_ms)
        });
        let fallback = match may_fall_back.then(|| shard.store.peek_stale(key)) {
            Some(Some(Value::String(stale))) => Some(stale.to_vec()),
            _ => None,
        };
        let loading = match shard.replicator.claims.get(key, now_ms).map(|claim| &claim.state) {
            Some(State::Loading { loading, .. }) => Some(loading.clone()),
            _ => source.clone().and_then(|source| self.start_load(source, key, Purpose::Miss)),
        };
        Wait { load: source.zip(loading), fallback }
    }

    fn start_load(&mut self, source: Arc<Source>, key: &Key<'_>, purpose: Purpose) -> Option<Loading> {
        let until_ms = self.locks.now_ms + self.rule(key).policy.origin.as_ref()?.timeout_ms + CLAIM_MARGIN_MS;
        let (store, recorder) = self.locks.shard_of_mut(key.place.partition).halves();
        let (done, loading) = watch::channel(None);
        let tags: Tags = store.sight(key).iter().flat_map(|sighting| sighting.notes.tags()).map(Box::from).collect();
        let state = State::Loading { loading: loading.clone(), tags: tags.clone() };
        let token = recorder.claims.make(key, state, until_ms, self.node.max_claim_bytes())?;
        let load = Load { source, database: key.database, key: key.bytes.into(), token, purpose, tags, done };
        self.node.in_background(|node| load.run(node));
        Some(loading)
    }
}

/// For how long it has been past its deadline.
fn stale_ms(sighting: &Sighting<'_>, now_ms: u64) -> Option<u64> {
    now_ms.checked_sub(sighting.deadline_ms?)
}

fn is_due(sighting: &Sighting<'_>, percent: u8, key: &Key<'_>, now_ms: u64) -> bool {
    let (Some(deadline_ms), Some(written_ms), Kind::String) =
        (sighting.deadline_ms, sighting.written_ms, sighting.kind)
    else {
        return false;
    };
    now_ms >= refresh_ms(written_ms, deadline_ms, percent, key.place.identity())
}

/// Each value has a moment of its own in the first half of the window, so that keys which were written together are
/// not refreshed together.
fn refresh_ms(written_ms: u64, deadline_ms: u64, percent: u8, identity: u64) -> u64 {
    let window_ms = deadline_ms.saturating_sub(written_ms) * u64::from(percent) / 100;
    deadline_ms - window_ms + xxh3_64(&(identity ^ deadline_ms).to_le_bytes()) % (window_ms / 2 + 1)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    #[test]
    fn keys_written_together_are_refreshed_all_over_the_first_half_of_the_window() {
        let seconds: BTreeSet<_> = (0..1000).map(|key| (super::refresh_ms(0, 100_000, 20, key) - 1) / 1000).collect();
        assert!(seconds.is_superset(&(80..90).collect()) && seconds.is_subset(&(79..90).collect()), "{seconds:?}");
    }
}
