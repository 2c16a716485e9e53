//! The owner's part in `EPSILON.GET`, `EPSILON.EXPLAIN`, `EPSILON.LOAD` and `EPSILON.LEASE`. Each may leave a gap.

use std::time::Duration;

use epsilon_commands::{CacheCommand, CommandError, Keyword};
use epsilon_resp::{Reply, Request, parse_integer};
use epsilon_store::{Departure, Key};
use epsilon_values::{Kind, Value};
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::sync::watch;
use tokio::time::{Instant, timeout, timeout_at};

use super::read_through::{Arrival, Standing};
use super::{Executor, Gap, Job};
use crate::origins::Loaded;
use crate::reading::{AWAY, Reach, Reading, Status, TIMEOUT_ERROR};
use crate::shard::claims::State;

const DEFAULT_LEASE_MS: u64 = 10_000;
const MAX_LEASE_MS: i64 = 300_000;
/// The owner answers within this, and the client's node asks again.
const MAX_LEASE_WAIT: Duration = Duration::from_secs(1);

pub struct LeaseOptions {
    pub duration_ms: u64,
    pub waits: bool,
}

impl LeaseOptions {
    pub fn parse(request: Request<'_>) -> Result<Self, CommandError> {
        let (mut options, mut arguments) = (Self { duration_ms: DEFAULT_LEASE_MS, waits: true }, request.args_from(2));
        while let Some(option) = arguments.next() {
            match &*Keyword::new(option) {
                b"nowait" => options.waits = false,
                b"px" => {
                    let duration_ms =
                        arguments.next().and_then(parse_integer).filter(|ms| (1..=MAX_LEASE_MS).contains(ms));
                    options.duration_ms =
                        duration_ms.ok_or(CommandError::Invalid("PX must be from 1 to 300000"))? as u64;
                }
                _ => return Err(CommandError::Syntax),
            }
        }
        Ok(options)
    }
}

impl Executor<'_> {
    pub(super) fn run_cache(&mut self, command: CacheCommand, job: &Job<'_>, key: &Key<'_>, reply: &mut Reply) {
        let outcome = match command {
            CacheCommand::Examine => self.examine(job, key, reply),
            CacheCommand::Load => self.load(key, reply),
            CacheCommand::Lease => LeaseOptions::parse(job.request).and_then(|options| self.lease(options, key, reply)),
        };
        outcome.unwrap_or_else(|error| reply.error(error));
    }

    fn examine(&mut self, job: &Job<'_>, key: &Key<'_>, reply: &mut Reply) -> Result<(), CommandError> {
        let request = job.request;
        let (reach, store) = (Reach::of(request), &self.locks.shard_of(key.place.partition).store);
        let seen = store.sight(key).map(|sighting| Reading::of(&sighting, self.locks.now_ms));
        let is_collection = store.sight(key).is_some_and(|sighting| sighting.kind != Kind::String);
        let may_load = reach.has(Reach::ORIGIN) && self.rule(key).policy.origin.is_some();
        let may_use =
            |seen: &Reading| seen.in_memory && reach.has(Reach::MEMORY) || seen.on_disk && reach.has(Reach::DISK);
        let (standing, miss) = (self.standing(key), self.miss_reason(key));
        let reading = match seen {
            seen if reach == Reach::DESCRIBE => seen.unwrap_or_else(|| Reading::miss(miss)),
            Some(seen) if is_collection && seen.status == Status::Hit => return Err(CommandError::WrongType),
            Some(seen) if !may_use(&seen) && may_load => return self.examine_origin(request, key, None, reply),
            Some(seen) if !may_use(&seen) => Reading::miss("tier"),
            Some(seen) if !seen.in_memory => Reading::miss(AWAY),
            seen => match (self.read_as(job, standing, key), seen) {
                (Some(Value::String(value)), Some(seen)) => {
                    seen.encode(value, reply);
                    self.follow_up(standing, key);
                    return Ok(());
                }
                (_, stale) if standing == Standing::Origin && may_load => {
                    self.follow_up(standing, key);
                    return self.examine_origin(request, key, stale, reply);
                }
                _ => Reading::miss(if standing == Standing::NotFound { "not-found" } else { miss }),
            },
        };
        reading.encode(b"", reply);
        Ok(())
    }

    fn examine_origin(
        &mut self,
        request: Request<'_>,
        key: &Key<'_>,
        stale: Option<Reading>,
        reply: &mut Reply,
    ) -> Result<(), CommandError> {
        let (mut wait, reason) = (self.join_load(key), self.miss_reason(key));
        wait.fallback.take_if(|_| stale.is_none());
        let patience = request.get(3).and_then(parse_integer).map_or(u32::MAX.into(), i64::unsigned_abs);
        let deadline = Instant::now() + Duration::from_millis(patience.min(u32::MAX.into()));
        self.gaps.push(Gap::new(reply, async move {
            let arrival = timeout_at(deadline, wait.end()).await.map_err(|_| TIMEOUT_ERROR)??;
            let reading = match &arrival {
                Arrival::Stale(_) => stale.unwrap_or_default(),
                Arrival::Loaded(loaded) => match &**loaded {
                    Loaded::Value { fetched, is_stored, .. } => Reading {
                        status: Status::Loaded,
                        content_type: fetched.content_type.clone(),
                        in_memory: *is_stored && reason != "bypass",
                        ..Reading::miss(reason)
                    },
                    Loaded::NotFound | Loaded::Failed(_) => Reading::miss("not-found"),
                },
            };
            let mut part = Reply::default();
            reading.encode(arrival.value().unwrap_or_default(), &mut part);
            Ok(part.bytes)
        }));
        Ok(())
    }

    fn miss_reason(&self, key: &Key<'_>) -> &'static str {
        let store = &self.locks.shard_of(key.place.partition).store;
        match store.departure(key) {
            _ if self.rule(key).is_bypassed() => "bypass",
            _ if store.peek(key).is_some() => "tier",
            _ if store.is_fenced_off(key.place.partition, key.bytes) => "removed",
            Some(Departure::Expired) => "expired",
            Some(Departure::Evicted) => "evicted",
            Some(Departure::Removed) => "removed",
            Some(Departure::Unknown) => "unknown",
            None => "absent",
        }
    }

    fn load(&mut self, key: &Key<'_>, reply: &mut Reply) -> Result<(), CommandError> {
        let rule = self.rule(key);
        if rule.policy.origin.is_none() || rule.is_bypassed() {
            return Err(CommandError::Invalid("the key cannot be loaded: its policy has no origin, or is in Bypass"));
        }
        match self.standing(key) {
            Standing::Cache if rule.accepts_key(key.bytes) => reply.simple("present"),
            Standing::Cache | Standing::NotFound => reply.simple("not-found"),
            Standing::Stale | Standing::Origin => {
                let mut wait = self.join_load(key);
                wait.fallback = None;
                self.gaps.push(Gap::new(reply, async move {
                    let Arrival::Loaded(loaded) = wait.end().await? else { unreachable!("it has no fallback") };
                    Ok(match &*loaded {
                        Loaded::Value { refusal: Some(error), .. } => error.clone(),
                        Loaded::Value { is_stored: true, .. } => b"+loaded\r\n".to_vec(),
                        Loaded::Value { .. } => b"+present\r\n".to_vec(),
                        Loaded::NotFound | Loaded::Failed(_) => b"+not-found\r\n".to_vec(),
                    })
                }));
            }
        }
        Ok(())
    }

    fn lease(&mut self, options: LeaseOptions, key: &Key<'_>, reply: &mut Reply) -> Result<(), CommandError> {
        let (now_ms, is_bypassed) = (self.locks.now_ms, self.rule(key).is_bypassed());
        let (store, recorder) = self.locks.shard_of_mut(key.place.partition).halves();
        if store.peek(key).is_some() {
            let value = options.waits.then(|| store.read(key, recorder)).flatten().map(|entry| entry.value);
            reply.array(2);
            reply.bulk(b"hit");
            reply.bulk_or_null(if let Some(Value::String(value)) = value { Some(value) } else { None });
            return Ok(());
        }
        // With nothing cached, waiting for another's value would only make callers take turns.
        let holder = recorder.claims.get(key, now_ms).filter(|_| !is_bypassed).and_then(|claim| {
            let ended: BoxFuture<'static, ()> = match &claim.state {
                State::Leased { holder, .. } => Box::pin(until_closed(holder.subscribe())),
                State::Loading { loading, .. } => Box::pin(until_closed(loading.clone())),
                State::NotFound | State::Resting => return None,
            };
            Some((ended, claim.until_ms - now_ms))
        });
        if let Some((ended, left_ms)) = holder {
            reply.array(2);
            reply.bulk(b"busy");
            reply.integer(left_ms as i64);
            if options.waits {
                let wait = timeout(Duration::from_millis(left_ms).min(MAX_LEASE_WAIT), ended);
                self.gaps.push(Gap::new(reply, wait.map(|_| Ok(Vec::new()))));
            }
            return Ok(());
        }
        let state = State::Leased { holder: watch::Sender::new(()), barred_tags: Vec::new() };
        let token = recorder.claims.make(key, state, now_ms + options.duration_ms, self.node.max_claim_bytes());
        let token = token.ok_or(CommandError::Invalid("too many requests: this node has no room for another lease"))?;
        if options.waits {
            store.read(key, recorder);
        }
        reply.array(2);
        reply.bulk(b"produce");
        reply.bulk(format!("{token:x}").as_bytes());
        Ok(())
    }
}

async fn until_closed<T>(mut receiver: watch::Receiver<T>) {
    while receiver.changed().await.is_ok() {}
}
