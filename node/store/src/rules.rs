//! The policies in force, numbered so that an entry can name its own in twelve bits.

use std::collections::HashMap;

use epsilon_control::Policy;
use epsilon_control::origin::Origin;
use epsilon_control::policy::{EvictionAlgorithm, MAX_POLICIES, Mode, ReplicationMode};
use regex::bytes::Regex;

use crate::prefixes::{Claim, Prefixes};

/// A policy keeps its class for as long as it exists. Class 0 is for the keys that no policy matches.
pub type Class = u16;

pub struct Rulebook {
    /// By class. A class that no policy has any more gets the default rule until it is used again.
    rules: Vec<Rule>,
    prefixes: Prefixes,
    /// Some policy has compression.
    compresses: bool,
}

#[derive(Default)]
pub struct Rule {
    pub policy: Policy,
    key_pattern: Option<Regex>,
    /// Its entries carry stamps.
    pub(crate) stamped: bool,
    /// How long an expired entry is kept for its origin's sake.
    pub(crate) grace_ms: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum InvalidRules {
    #[error("{0} policies are too many: a cluster takes at most {MAX_POLICIES}")]
    TooMany(usize),
    #[error("limits.keyPattern of policy {policy} is not a regular expression: {source}")]
    KeyPattern { policy: String, source: regex::Error },
}

impl Default for Rulebook {
    fn default() -> Self {
        Self { rules: vec![Rule::default()], prefixes: Prefixes::default(), compresses: false }
    }
}

impl Rulebook {
    /// The rulebook that follows this one.
    pub fn revise(&self, policies: &[Policy]) -> Result<Self, InvalidRules> {
        if policies.len() > MAX_POLICIES {
            return Err(InvalidRules::TooMany(policies.len()));
        }
        let known: HashMap<&str, usize> =
            self.rules.iter().enumerate().skip(1).map(|(class, rule)| (rule.policy.name.as_str(), class)).collect();
        // Not one that is being given up now: its keys would count as the newcomer's for a moment.
        let mut unused = (1..).filter(|&class| self.rules.get(class).is_none_or(|rule| rule.policy.name.is_empty()));
        let (mut next, mut claims) = (Self::default(), Vec::new());
        next.rules.resize_with(self.rules.len(), Rule::default);
        for policy in policies {
            let class = known.get(policy.name.as_str()).copied().or_else(|| unused.next()).unwrap_or_default();
            next.rules.resize_with(next.rules.len().max(class + 1), Rule::default);
            next.rules[class] = Rule::new(policy)?;
            next.compresses |= policy.compression.is_some();
            let (databases, class) = (policy.databases, class as Class);
            claims.extend(policy.prefixes.iter().map(|prefix| Claim { prefix, databases, class }));
        }
        Ok(Self { prefixes: Prefixes::new(claims), ..next })
    }

    #[inline]
    pub fn classify(&self, database: u8, key: &[u8]) -> Class {
        self.prefixes.longest(database, key).unwrap_or(0)
    }

    #[inline]
    pub fn rule(&self, class: Class) -> &Rule {
        &self.rules[usize::from(class)]
    }

    /// Whether a copy may have left out keys under this rulebook that it would keep under the `next`.
    pub(crate) fn may_keep_less_than(&self, next: &Self) -> bool {
        self.reach().any(|(.., copies)| copies.is_some()) && self.reach().ne(next.reach())
    }

    /// Whether some keys may be in `Bypass` that were not under the `earlier` rulebook.
    pub(crate) fn may_bypass_more_than(&self, earlier: &Self) -> bool {
        self.rules.iter().any(Rule::is_bypassed) && self.reach().ne(earlier.reach())
    }

    fn reach(&self) -> impl Iterator<Item = (&[String], u16, Option<u8>)> {
        self.rules.iter().map(|rule| (&rule.policy.prefixes[..], rule.policy.databases, rule.copies()))
    }

    #[inline]
    pub(crate) fn compresses(&self) -> bool {
        self.compresses
    }

    /// The rule of the policy with this name.
    pub fn named(&self, name: &str) -> Option<&Rule> {
        self.rules.iter().find(|rule| rule.policy.name == name && !name.is_empty())
    }

    pub(crate) fn classes(&self) -> impl ExactSizeIterator<Item = (Class, &Rule)> {
        self.rules.iter().enumerate().map(|(class, rule)| (class as Class, rule))
    }
}

impl Rule {
    fn new(policy: &Policy) -> Result<Self, InvalidRules> {
        let key_pattern = policy.limits.key_pattern.as_deref().map(Regex::new).transpose();
        let key_pattern =
            key_pattern.map_err(|source| InvalidRules::KeyPattern { policy: policy.name.clone(), source })?;
        let timed = policy.ttl.sliding || policy.ttl.min_ms.is_some() || policy.ttl.max_ms.is_some();
        let ranked = matches!(policy.eviction.algorithm, EvictionAlgorithm::Lru | EvictionAlgorithm::Lfu);
        let grouped = policy.eviction.max_groups_per_owner.is_some();
        let stamped = timed || ranked || grouped || policy.origin.is_some();
        let grace_ms = policy.origin.as_ref().map_or(0, Origin::grace_ms);
        Ok(Self { policy: policy.clone(), key_pattern, stamped, grace_ms })
    }

    #[inline]
    pub fn accepts_key(&self, key: &[u8]) -> bool {
        self.key_pattern.as_ref().is_none_or(|pattern| pattern.is_match(key))
    }

    #[inline]
    pub fn is_sync(&self) -> bool {
        self.policy.replication.mode == ReplicationMode::Sync
    }

    /// Whether some of its keys may not be evicted, for good or for `ttl.min`.
    #[inline]
    pub fn pins_keys(&self) -> bool {
        !self.may_evict(false) || self.policy.ttl.min_ms.is_some()
    }

    #[inline]
    pub(crate) fn may_evict(&self, has_deadline: bool) -> bool {
        let eviction = &self.policy.eviction;
        eviction.algorithm != EvictionAlgorithm::Never && (has_deadline || !eviction.only_expiring)
    }

    /// Whether a copy of this rank keeps the policy's keys.
    #[inline]
    pub(crate) fn is_kept_at(&self, rank: u8) -> bool {
        self.copies().is_none_or(|copies| copies > rank)
    }

    /// `None`: as many as the cluster has.
    #[inline]
    fn copies(&self) -> Option<u8> {
        if self.is_bypassed() { Some(0) } else { self.policy.replication.factor }
    }

    #[inline]
    pub fn is_bypassed(&self) -> bool {
        self.policy.mode == Mode::Bypass
    }
}
