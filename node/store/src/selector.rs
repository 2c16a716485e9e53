//! Which keys an invalidation is about.
//!
//! ```text
//! databases u16 | target u8 | its text | policy | each of `within`
//! ```
//!
//! Each text is a little-endian `u32` length and that many bytes. Nodes exchange this form.

use bytes::{Buf, BufMut};
use epsilon_control::policy::ALL_DATABASES;
use epsilon_replication::append_record;
use epsilon_values::{Notes, glob_matches};

use crate::Rulebook;
use crate::effect::records;

/// A key is selected if it meets every field.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Selector {
    pub target: Target,
    /// Bit `n` stands for database `n`.
    pub databases: u16,
    pub policy: Option<String>,
    /// Prefixes, of which the key must have one. Empty: any key.
    pub within: Vec<Box<[u8]>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Key(Box<[u8]>),
    Tag(Box<[u8]>),
    Prefix(Box<[u8]>),
    Pattern(Box<[u8]>),
    All,
}

impl Target {
    /// What kind it is, and its text.
    pub fn parts(&self) -> (&'static str, &[u8]) {
        match self {
            Self::Key(key) => ("key", key),
            Self::Tag(tag) => ("tag", tag),
            Self::Prefix(prefix) => ("prefix", prefix),
            Self::Pattern(pattern) => ("pattern", pattern),
            Self::All => ("all", b""),
        }
    }
}

impl Selector {
    pub fn everything() -> Self {
        Self { target: Target::All, databases: ALL_DATABASES, policy: None, within: Vec::new() }
    }

    pub fn is_whole_databases(&self) -> bool {
        self.target == Target::All && self.policy.is_none() && self.within.is_empty()
    }

    /// Whether the key is selected, provided that it has the tag if the target is one.
    #[inline]
    pub fn reaches(&self, rules: &Rulebook, database: u8, key: &[u8]) -> bool {
        let is_targeted = || match &self.target {
            Target::Key(only) => key == &**only,
            Target::Prefix(prefix) => key.starts_with(prefix),
            Target::Pattern(pattern) => glob_matches(pattern, key),
            Target::Tag(_) | Target::All => true,
        };
        self.databases >> database & 1 == 1
            && is_targeted()
            && (self.within.is_empty() || self.within.iter().any(|prefix| key.starts_with(prefix)))
            && self.policy.as_ref().is_none_or(|name| rules.rule(rules.classify(database, key)).policy.name == *name)
    }

    #[inline]
    pub(crate) fn selects(&self, rules: &Rulebook, database: u8, key: &[u8], notes: Notes<'_>) -> bool {
        let lacks_tag = matches!(&self.target, Target::Tag(tag) if !notes.tags().any(|own| own == &**tag));
        !lacks_tag && self.reaches(rules, database, key)
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_u16_le(self.databases);
        out.put_u8(match self.target {
            Target::Key(_) => 1,
            Target::Tag(_) => 2,
            Target::Prefix(_) => 3,
            Target::Pattern(_) => 4,
            Target::All => 5,
        });
        let texts = [self.target.parts().1, self.policy.as_deref().unwrap_or_default().as_bytes()];
        for text in texts.into_iter().chain(self.within.iter().map(|prefix| &**prefix)) {
            append_record(out, |out| out.put_slice(text));
        }
    }

    pub fn decode(mut input: &[u8]) -> Option<Self> {
        let (databases, kind) = (input.try_get_u16_le().ok()?, input.try_get_u8().ok()?);
        let mut texts = records(input).map(Box::from);
        let target = match (kind, texts.next()?) {
            (1, key) => Target::Key(key),
            (2, tag) => Target::Tag(tag),
            (3, prefix) => Target::Prefix(prefix),
            (4, pattern) => Target::Pattern(pattern),
            (5, _) => Target::All,
            _ => return None,
        };
        let policy = Some(String::from_utf8(texts.next()?.into()).ok()?).filter(|name| !name.is_empty());
        Some(Self { target, databases, policy, within: texts.collect() })
    }
}
