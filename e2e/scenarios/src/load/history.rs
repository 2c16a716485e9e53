//! The values that one key may hold, given the writes that were sent and those that were acknowledged.

#[derive(Debug, PartialEq)]
pub(super) enum Reading {
    Right,
    /// An acknowledged write is missing.
    Lost(String),
    /// Nobody had written this value under this key.
    Wrong(String),
}

pub(super) struct History {
    key: String,
    /// The version of the write in flight. Versions count from 1.
    latest: u64,
    acknowledged: Option<u64>,
    /// A write whose outcome is unknown may take effect at any later time.
    unacknowledged: Vec<u64>,
}

impl History {
    pub fn new(key: String) -> Self {
        Self { key, latest: 0, acknowledged: None, unacknowledged: Vec::new() }
    }

    pub fn key(&self) -> &str {
        &self.key
    }

    /// Returns the value to write.
    pub fn begin_write(&mut self) -> String {
        self.latest += 1;
        self.unacknowledged.push(self.latest);
        format!("{}={}", self.key, self.latest)
    }

    pub fn acknowledge(&mut self) {
        self.acknowledged = self.unacknowledged.pop();
    }

    /// Judges a read that was sent just before the write in flight.
    pub fn judge(&self, value: Option<&str>) -> Reading {
        let story = || format!("{} read {value:?} after version {:?} was acknowledged", self.key, self.acknowledged);
        let Some(value) = value else {
            return if self.acknowledged.is_none() { Reading::Right } else { Reading::Lost(story()) };
        };
        let version = value.split_once('=').filter(|(key, _)| *key == self.key).and_then(|(_, text)| text.parse().ok());
        match version.filter(|version| (1..self.latest).contains(version)) {
            None => Reading::Wrong(story()),
            Some(version) if Some(version) == self.acknowledged || self.unacknowledged.contains(&version) => {
                Reading::Right
            }
            Some(_) => Reading::Lost(story()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One write for each outcome, and then one in flight.
    fn after(acknowledgements: &[bool]) -> History {
        let mut history = History::new("k".into());
        for &acknowledged in acknowledgements {
            history.begin_write();
            if acknowledged {
                history.acknowledge();
            }
        }
        history.begin_write();
        history
    }

    #[test]
    fn a_missing_or_older_value_is_a_lost_write() {
        let history = after(&[true, true]);
        assert_eq!(history.judge(Some("k=2")), Reading::Right);
        assert!(matches!(history.judge(Some("k=1")), Reading::Lost(_)));
        assert!(matches!(history.judge(None), Reading::Lost(_)));
    }

    #[test]
    fn an_unacknowledged_write_may_or_may_not_show() {
        assert_eq!(after(&[false]).judge(None), Reading::Right);
        for value in ["k=1", "k=2", "k=3"] {
            assert_eq!(after(&[false, true, false]).judge(Some(value)), Reading::Right);
        }
    }

    #[test]
    fn a_value_of_another_key_or_of_a_later_write_is_wrong() {
        for value in ["j=1", "k=2", "k="] {
            assert!(matches!(after(&[true]).judge(Some(value)), Reading::Wrong(_)), "{value}");
        }
    }
}
