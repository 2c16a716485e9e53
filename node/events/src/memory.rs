//! What has been done about a source's events. Every node keeps all of it, so any of them can go on from there.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde::{Deserialize, Serialize};

use crate::signature::TOLERANCE_SECONDS;

/// Longer than a signature is good for, whichever node's clock judges it.
const RETENTION_SECONDS: u64 = 2 * TOLERANCE_SECONDS;
/// What an id takes in the two collections, and more than it takes in [`News`].
pub const ID_BYTES: usize = 64;
const IDS_IN_ONE_NEWS: usize = 1000;

/// What one node tells the others. Hearing it twice, or out of order, does no harm.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct News {
    /// Events that were applied: when each was sent, in Unix seconds, and the digest of its id.
    pub(crate) seen: Vec<(u64, u64)>,
    /// Events that were sent in this second or before may be left out.
    pub(crate) horizon_seconds: u64,
    pub(crate) positions: Vec<Position>,
    /// The digest of a published message that has been dealt with.
    pub(crate) handled: Option<u64>,
}

/// Where to go on in a partition of a Kafka topic.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Position {
    pub topic: String,
    pub partition: i32,
    pub offset: i64,
    /// The later wins, rather than the greater offset, since a topic may be made anew.
    pub version: u64,
}

#[derive(Default)]
pub(crate) struct Memory {
    sent_seconds: HashMap<u64, u64>,
    by_age: BTreeSet<(u64, u64)>,
    horizon_seconds: u64,
    positions: BTreeMap<(String, i32), Position>,
}

impl News {
    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).unwrap_or_default()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        serde_json::from_slice(bytes).ok()
    }
}

impl Memory {
    pub fn has_seen(&self, id: u64, now_seconds: u64) -> bool {
        self.sent_seconds.get(&id).is_some_and(|sent| sent + RETENTION_SECONDS >= now_seconds)
    }

    /// Whether an event that was sent then, and is not remembered, is sure to be new.
    pub fn reaches_back_to(&self, sent_seconds: u64) -> bool {
        sent_seconds > self.horizon_seconds
    }

    pub fn position(&self, topic: &str, partition: i32) -> Option<&Position> {
        self.positions.get(&(topic.to_owned(), partition))
    }

    pub fn learn(&mut self, news: &News, max_ids: usize, now_seconds: u64) {
        self.horizon_seconds = self.horizon_seconds.max(news.horizon_seconds);
        for &(sent, id) in &news.seen {
            let latest = self.sent_seconds.entry(id).or_insert(sent);
            self.by_age.remove(&(*latest, id));
            *latest = sent.max(*latest);
            self.by_age.insert((*latest, id));
        }
        while let Some(&(sent, id)) = self.by_age.first()
            && (self.by_age.len() > max_ids || sent + RETENTION_SECONDS < now_seconds)
        {
            self.by_age.pop_first();
            self.sent_seconds.remove(&id);
            self.horizon_seconds = self.horizon_seconds.max(sent);
        }
        for position in &news.positions {
            if self.position(&position.topic, position.partition).is_none_or(|known| known.version < position.version) {
                self.positions.insert((position.topic.clone(), position.partition), position.clone());
            }
        }
    }

    /// All of it, but for the ids beyond the latest `max_ids`.
    pub fn describe(&self, max_ids: usize) -> Vec<News> {
        let mut latest_first = self.by_age.iter().rev().copied();
        let seen: Vec<_> = latest_first.by_ref().take(max_ids).collect();
        let horizon_seconds = latest_first.next().map_or(0, |(sent, _)| sent).max(self.horizon_seconds);
        let rest = News { horizon_seconds, positions: self.positions.values().cloned().collect(), ..News::default() };
        seen.chunks(IDS_IN_ONE_NEWS).map(|seen| News { seen: seen.to_vec(), ..News::default() }).chain([rest]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seen(seen: &[(u64, u64)]) -> News {
        News { seen: seen.to_vec(), ..News::default() }
    }

    #[test]
    fn what_is_forgotten_for_lack_of_room_is_behind_the_horizon_of_every_node() {
        let (mut memory, mut newcomer) = (Memory::default(), Memory::default());
        memory.learn(&seen(&[(101, 1), (102, 2), (103, 3), (104, 4), (105, 1), (100, 1)]), 3, 105);
        assert_eq!([1, 2, 3].map(|id| memory.has_seen(id, 105)), [true, false, true]);
        assert_eq!([102, 103].map(|sent| memory.reaches_back_to(sent)), [false, true]);

        memory.describe(2).iter().for_each(|news| newcomer.learn(&News::decode(&news.encode()).unwrap(), 3, 105));
        assert_eq!([1, 3, 4].map(|id| newcomer.has_seen(id, 105)), [true, false, true]);
        assert_eq!([103, 104].map(|sent| newcomer.reaches_back_to(sent)), [false, true]);
        assert_eq!([705, 706].map(|now| newcomer.has_seen(1, now)), [true, false]);
    }

    #[test]
    fn the_latest_position_wins_even_if_it_is_further_back() {
        let mut memory = Memory::default();
        for (version, offset) in [(1, 50), (3, 0), (2, 60)] {
            let positions = vec![Position { topic: "t".to_owned(), partition: 0, offset, version }];
            memory.learn(&News { positions, ..News::default() }, 0, 0);
        }
        assert_eq!(memory.position("t", 0).unwrap().offset, 0);
    }

    #[test]
    fn news_of_a_later_release_is_understood() {
        assert_eq!(News::decode(br#"{"seen": [[1, 2]], "novel": true}"#), Some(seen(&[(1, 2)])));
    }
}
