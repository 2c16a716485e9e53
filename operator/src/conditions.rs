//! The three conditions of kstatus, which are always written together.

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};

pub const READY: &str = "Ready";
pub const RECONCILING: &str = "Reconciling";
pub const STALLED: &str = "Stalled";
/// Kubernetes' limit for a condition's message.
const MAX_MESSAGE_BYTES: usize = 32_768;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    /// What is matches what is asked for.
    Settled,
    /// It will, unaided.
    Reconciling,
    /// It will not until someone acts.
    Stalled,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Health {
    pub ready: bool,
    pub activity: Activity,
    /// One CamelCase word.
    pub reason: &'static str,
    pub message: String,
}

pub fn holds(conditions: &[Condition], kind: &str) -> bool {
    conditions.iter().any(|condition| condition.type_ == kind && condition.status == "True")
}

impl Health {
    pub fn ready(reason: &'static str, message: impl Into<String>) -> Self {
        Self { ready: true, activity: Activity::Settled, reason, message: message.into() }
    }

    pub fn reconciling(reason: &'static str, message: impl Into<String>) -> Self {
        Self { ready: false, activity: Activity::Reconciling, reason, message: message.into() }
    }

    pub fn stalled(reason: &'static str, message: impl Into<String>) -> Self {
        Self { ready: false, activity: Activity::Stalled, reason, message: message.into() }
    }

    /// A condition whose truth is unchanged keeps its transition time, so the same health gives an equal list.
    /// Conditions of other types are someone else's, and are kept.
    pub fn conditions(&self, previous: &[Condition], generation: i64, now: Timestamp) -> Vec<Condition> {
        // The API server keeps whole seconds, and what is written must compare equal to what is read back.
        let now = Time(Timestamp::from_second(now.as_second()).unwrap_or(now));
        let truths = [
            (READY, self.ready),
            (RECONCILING, self.activity == Activity::Reconciling),
            (STALLED, self.activity == Activity::Stalled),
        ];
        let message = &self.message[..self.message.floor_char_boundary(MAX_MESSAGE_BYTES)];
        let ours = truths.map(|(kind, holds)| {
            let status = if holds { "True" } else { "False" };
            let unchanged = previous.iter().find(|condition| condition.type_ == kind && condition.status == status);
            Condition {
                type_: kind.to_owned(),
                status: status.to_owned(),
                reason: self.reason.to_owned(),
                message: if holds || kind == READY { message.to_owned() } else { String::new() },
                observed_generation: Some(generation),
                last_transition_time: unchanged.map_or(&now, |condition| &condition.last_transition_time).clone(),
            }
        });
        let foreign = previous.iter().filter(|condition| truths.iter().all(|(kind, _)| condition.type_ != *kind));
        ours.into_iter().chain(foreign.cloned()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(second: i64) -> Timestamp {
        Timestamp::new(second, 500_000_000).unwrap()
    }

    #[test]
    fn only_a_condition_that_flips_gets_a_new_time() {
        let starting = Health::reconciling("Starting", "1 of 3 nodes").conditions(&[], 1, at(10));
        let ready = Health::ready("Serving", "3 of 3 nodes").conditions(&starting, 2, at(20));
        let summary: Vec<_> =
            ready.iter().map(|each| (&*each.type_, &*each.status, each.last_transition_time.0.as_second())).collect();
        assert_eq!(summary, [(READY, "True", 20), (RECONCILING, "False", 20), (STALLED, "False", 10)]);
        assert!(ready.iter().all(|condition| condition.observed_generation == Some(2)));
    }

    #[test]
    fn the_same_health_equals_what_was_stored_and_keeps_foreign_conditions() {
        let health = Health::stalled("Unschedulable", "no room");
        let mut written = health.conditions(&[], 1, at(10));
        written.push(Condition { type_: "Audited".to_owned(), ..written[0].clone() });
        let stored: Vec<Condition> = serde_json::from_value(serde_json::json!(written)).unwrap();
        assert_eq!(stored, written);
        assert_eq!(health.conditions(&stored, 1, at(99)), written);
    }
}
