//! The messages of a broker that keeps none, from their arrival until some node has dealt with them.
//!
//! Two nodes listen. The leader acts on each message, and says so. The standby strikes those off, and acts on whatever
//! is left for too long: the leader has died, or has lost the broker. When in doubt, both act.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use crate::digest;

const OVERHEAD_BYTES: usize = 64;
/// The leader's word may come before the message itself. It is kept only briefly, lest it strike off a later twin.
const EARLY_WORD_LIFE: Duration = Duration::from_secs(1);
const MAX_EARLY_WORDS: usize = 4096;
/// How far from the oldest message the leader's next word is looked for.
const SEARCH_DEPTH: usize = 4096;

/// A node's part in consuming one source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    Leader,
    /// It gives the leader this long.
    Standby(Duration),
    #[default]
    Idle,
}

pub struct Published {
    pub payload: Box<[u8]>,
    pub digest: u64,
    pub arrived: Instant,
}

#[derive(Default)]
pub struct Backlog {
    waiting: VecDeque<Published>,
    bytes: usize,
    early_words: VecDeque<(u64, Instant)>,
    /// When the leader last dealt with the oldest message. One that is only behind is left to it.
    progress: Option<Instant>,
}

impl Backlog {
    /// Returns whether there was room.
    pub fn push(&mut self, payload: &[u8], role: Role, max_bytes: usize, now: Instant) -> bool {
        let digest = digest("message", payload);
        self.early_words.retain(|&(_, heard)| role != Role::Leader && now < heard + EARLY_WORD_LIFE);
        if let Some(index) = self.early_words.iter().position(|&(word, _)| word == digest) {
            self.early_words.remove(index);
        } else if self.bytes < max_bytes {
            self.bytes += payload.len() + OVERHEAD_BYTES;
            self.waiting.push_back(Published { payload: payload.into(), digest, arrived: now });
        } else {
            return false;
        }
        true
    }

    /// Another node has dealt with one such message.
    pub fn strike_off(&mut self, digest: u64, now: Instant) {
        match self.waiting.iter().take(SEARCH_DEPTH).position(|published| published.digest == digest) {
            Some(index) => {
                self.remove(index);
                self.progress = if index == 0 { Some(now) } else { self.progress };
            }
            None if self.early_words.len() < MAX_EARLY_WORDS => self.early_words.push_back((digest, now)),
            None => {}
        }
    }

    /// When to act on the oldest message.
    pub fn due(&self, role: Role) -> Option<Instant> {
        let arrived = self.waiting.front()?.arrived;
        Some(match role {
            Role::Standby(patience) => self.progress.unwrap_or(arrived).max(arrived) + patience,
            Role::Leader | Role::Idle => arrived,
        })
    }

    pub fn remove(&mut self, index: usize) -> Option<Published> {
        self.waiting.remove(index).inspect(|published| self.bytes -= published.payload.len() + OVERHEAD_BYTES)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const STANDBY: Role = Role::Standby(Duration::from_secs(2));

    fn word(payload: &[u8]) -> u64 {
        digest("message", payload)
    }

    #[test]
    fn a_standby_is_left_with_just_what_the_leader_has_not_done() {
        let (mut backlog, start) = (Backlog::default(), Instant::now());
        backlog.strike_off(word(b"early"), start);
        for payload in [&b"early"[..], b"twin", b"twin", b"later"] {
            assert!(backlog.push(payload, STANDBY, 1000, start));
        }
        backlog.strike_off(word(b"twin"), start + SECOND);
        backlog.strike_off(word(b"later"), start + 2 * SECOND);
        assert_eq!((backlog.due(STANDBY), backlog.due(Role::Leader)), (Some(start + 3 * SECOND), Some(start)));
        assert_eq!(&*backlog.remove(0).unwrap().payload, b"twin");
        assert_eq!((backlog.due(STANDBY), backlog.bytes), (None, 0));
    }

    #[test]
    fn word_of_a_message_that_was_missed_does_not_strike_off_a_later_twin() {
        let (mut backlog, start) = (Backlog::default(), Instant::now());
        backlog.strike_off(word(b"twin"), start);
        assert!(backlog.push(b"twin", STANDBY, 1, start + SECOND));
        assert!(backlog.due(STANDBY).is_some());
        assert!(!backlog.push(b"one too many", STANDBY, 1, start + SECOND));
    }
}
