//! Takes keys to the cache a batch at a time: which of them to load, how fast, and what to do about a failure.

use std::collections::HashMap;
use std::time::Duration;

use epsilon_control::warmup::Plan;
use redis::Value;
use tokio::time::Instant;

use crate::failure::Failure;
use crate::progress::Progress;
use crate::server::{Reply, Server, command, parse};

/// Fewer than the failures in a row that open an origin's breaker, so that one bad key does not.
const MAX_ORIGIN_ATTEMPTS: u8 = 3;

pub type Key = Vec<u8>;

/// What became of one key.
pub enum Fate {
    Loaded,
    /// The cache had it or was about to, so the source was not asked.
    Present,
    /// The source does not have it, or it was written or invalidated meanwhile.
    Dropped,
    OriginFailed(String),
    Failed(Failure),
}

pub trait Filler {
    /// Whether the origin's rate cap applies.
    const IS_CAPPED: bool;

    /// Gives each key's fate, in order. `is_retry`: these keys have been tried before.
    async fn fill(&mut self, cache: &mut Server, keys: &[Key], is_retry: bool) -> Result<Vec<Fate>, Failure>;
}

pub struct Batches<'a> {
    pub plan: &'a Plan,
    pub cache: Server,
    pub progress: &'a Progress,
    /// When the rate cap allows the next batch.
    next_at: Instant,
}

/// What `EPSILON.EXPLAIN` says of a key.
struct Explanation {
    policy: Option<String>,
    is_bypassed: bool,
    is_held: bool,
}

impl<'a> Batches<'a> {
    /// Waits until the cache answers and has the policy, since a Job may start before either.
    pub async fn open(plan: &'a Plan, mut cache: Server, progress: &'a Progress) -> Result<Self, Failure> {
        let name = &plan.policy;
        let prefix = plan.prefixes.first().ok_or_else(|| Failure::lasting("the plan must have a prefix"))?;
        let has_policy = async || match Explanation::read(cache.call(&command("EPSILON.EXPLAIN", prefix)).await)? {
            found if found.policy.as_ref() != Some(name) => {
                Err(Failure::Passing(format!("the cache does not have the policy {name}")))
            }
            found if found.is_bypassed => {
                Err(Failure::Lasting(format!("the policy {name} has the mode Bypass, in which nothing is cached")))
            }
            _ => Ok(()),
        };
        progress.persist(has_policy).await?;
        Ok(Self { plan, cache, progress, next_at: Instant::now() })
    }

    pub async fn load<F: Filler>(&mut self, keys: &[Key], filler: &mut F) -> Result<(), Failure> {
        let rate = self.plan.requests_per_second.filter(|_| F::IS_CAPPED).map(|rate| rate.max(1));
        // Half a second's worth at most, so that clients' own misses never queue for long behind a batch.
        let step = rate.map_or(usize::MAX, |rate| rate.div_ceil(2) as usize);
        for batch in keys.chunks(self.plan.batch_size.max(1) as usize) {
            let wanted = self.choose(batch).await?;
            if self.plan.dry_run {
                self.progress.load(wanted.len() as u64);
                continue;
            }
            for keys in wanted.chunks(step) {
                self.settle(keys, filler, rate).await?;
            }
        }
        Ok(())
    }

    /// Skips the keys that a policy with a longer prefix has taken and, in a dry run, those that the cache holds.
    async fn choose(&mut self, batch: &[Key]) -> Result<Vec<Key>, Failure> {
        let explain = async || {
            let replies = self.cache.pipeline(batch.iter().map(|key| command("EPSILON.EXPLAIN", key))).await?;
            let explanations: Vec<_> = replies.into_iter().map(Explanation::read).collect();
            match explanations.iter().find(|found| matches!(found, Err(Failure::Passing(_)))) {
                Some(Err(failure)) => Err(failure.clone()),
                _ => Ok(explanations),
            }
        };
        let mut wanted = Vec::new();
        for (key, explanation) in batch.iter().zip(self.progress.persist(explain).await?) {
            match explanation {
                Ok(found) if found.policy.as_ref() != Some(&self.plan.policy) => self.progress.skip(),
                Ok(found) if found.is_held && self.plan.dry_run => self.progress.skip(),
                Ok(_) => wanted.push(key.clone()),
                Err(failure) => self.progress.fail(failure),
            }
        }
        Ok(wanted)
    }

    /// Tries until each key has been counted.
    async fn settle(&mut self, keys: &[Key], filler: &mut impl Filler, rate: Option<u64>) -> Result<(), Failure> {
        let (progress, mut pending, mut is_retry) = (self.progress, keys.to_vec(), false);
        let mut origin_attempts = HashMap::<Key, u8>::new();
        let attempt = async || {
            tokio::time::sleep_until(self.next_at).await;
            let started = Instant::now();
            let fates = filler.fill(&mut self.cache, &pending, std::mem::replace(&mut is_retry, true)).await?;
            let calls = fates.iter().filter(|fate| !matches!(fate, Fate::Present)).count();
            self.next_at = started + Duration::from_secs_f64(rate.map_or(0.0, |rate| calls as f64 / rate as f64));

            let mut result = Ok(());
            for (key, fate) in std::mem::take(&mut pending).into_iter().zip(fates) {
                match fate {
                    Fate::Loaded => progress.load(1),
                    Fate::Present | Fate::Dropped => progress.skip(),
                    Fate::OriginFailed(cause) if is_last_attempt(&mut origin_attempts, &key) => {
                        progress.fail(Failure::Passing(cause));
                    }
                    Fate::OriginFailed(cause) | Fate::Failed(Failure::Passing(cause)) => {
                        pending.push(key);
                        result = Err(Failure::Passing(cause));
                    }
                    Fate::Failed(failure) => progress.fail(failure),
                }
            }
            result
        };
        progress.persist(attempt).await
    }
}

fn is_last_attempt(attempts: &mut HashMap<Key, u8>, key: &Key) -> bool {
    *attempts.entry(key.clone()).and_modify(|count| *count += 1).or_insert(1) == MAX_ORIGIN_ATTEMPTS
}

impl Explanation {
    fn read(reply: Reply) -> Result<Self, Failure> {
        let mut fields: HashMap<String, Value> = parse(reply)?;
        let mut field = |name| Ok(fields.remove(name).unwrap_or(Value::Nil));
        Ok(Self {
            policy: parse(field("policy"))?,
            is_bypassed: parse::<Option<String>>(field("mode"))?
                .is_some_and(|mode| mode.eq_ignore_ascii_case("bypass")),
            is_held: !parse::<Vec<String>>(field("held"))?.is_empty(),
        })
    }
}
