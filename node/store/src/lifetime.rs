//! What a policy's `ttl` makes of the deadline that a client asks for.

use epsilon_control::policy::Ttl;
use epsilon_values::Expiry;

use crate::Rule;
use crate::entry::Entry;

/// A sliding deadline moves in steps of at most this, so that a hot key does not flood the replication log.
const MAX_SLIDE_STEP_MS: u64 = 1000;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Lifetime {
    pub deadline_ms: Option<u64>,
    /// What a hit restarts, under a sliding policy. 0: nothing.
    pub ttl_ms: u64,
}

impl Lifetime {
    #[inline]
    pub fn of(entry: &Entry) -> Self {
        Self { deadline_ms: entry.deadline_ms(), ttl_ms: entry.stamps().map_or(0, |stamps| stamps.ttl_ms) }
    }

    /// For a value that was written at `written_ms`. `Keep` is taken for a key that has nothing to keep.
    #[inline]
    pub fn grant(ttl: &Ttl, expiry: Expiry, written_ms: u64, now_ms: u64, random: &mut fastrand::Rng) -> Self {
        let asked_ms = match expiry {
            Expiry::At(deadline_ms) => Some(deadline_ms.saturating_sub(now_ms)),
            Expiry::Never => None,
            Expiry::Unspecified | Expiry::Keep => ttl.default_ms.map(|default_ms| {
                let spread_ms = default_ms.saturating_mul(ttl.jitter_percent.min(100).into()) / 100;
                random.u64(default_ms - spread_ms..=default_ms.saturating_add(spread_ms))
            }),
        };
        let ttl_ms = asked_ms.map(|asked_ms| asked_ms.max(ttl.min_ms.unwrap_or(1)));
        let deadline_ms = ttl_ms.map(|ttl_ms| now_ms.saturating_add(ttl_ms));
        Self { deadline_ms, ttl_ms: ttl_ms.unwrap_or(0) }.capped(ttl, written_ms)
    }

    #[inline]
    pub fn capped(self, ttl: &Ttl, written_ms: u64) -> Self {
        let latest_ms = ttl.max_ms.map(|max_ms| written_ms.saturating_add(max_ms));
        Self { deadline_ms: self.deadline_ms.into_iter().chain(latest_ms).min(), ..self }
    }

    /// After a hit under a sliding policy, if the deadline then moves by a step or more.
    pub fn slid(entry: &Entry, ttl: &Ttl, now_ms: u64) -> Option<Self> {
        let stamps = entry.stamps().filter(|stamps| stamps.ttl_ms > 0)?;
        let restarted = Self { deadline_ms: Some(now_ms.saturating_add(stamps.ttl_ms)), ttl_ms: stamps.ttl_ms };
        let slid = restarted.capped(ttl, stamps.written_ms);
        let step_ms = (stamps.ttl_ms / 100).clamp(1, MAX_SLIDE_STEP_MS);
        (slid.deadline_ms? >= entry.deadline_ms()? + step_ms).then_some(slid)
    }

    #[inline]
    pub fn apply(self, entry: &mut Entry) {
        entry.set_deadline_ms(self.deadline_ms);
        entry.stamp(|stamps| stamps.ttl_ms = self.ttl_ms);
    }
}

/// When an entry is removed. Past its deadline no command sees it, but it may stand in for a slow or failing origin.
#[inline]
pub fn kept_until_ms(entry: &Entry, deadline_ms: u64, rule: &Rule) -> u64 {
    if rule.grace_ms == 0 {
        return deadline_ms;
    }
    let latest_ms = rule.policy.ttl.max_ms.zip(entry.stamps()).map(|(max_ms, stamps)| stamps.written_ms + max_ms);
    (deadline_ms + rule.grace_ms).min(latest_ms.unwrap_or(u64::MAX)).max(deadline_ms)
}

/// When `ttl.min` stops sparing the entry from eviction, if that is still to come.
#[inline]
pub fn protected_until_ms(entry: &Entry, ttl: &Ttl, now_ms: u64) -> Option<u64> {
    Some(ttl.min_ms?.saturating_add(entry.stamps()?.written_ms)).filter(|&until_ms| until_ms > now_ms)
}
