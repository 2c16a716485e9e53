//! How a policy's keys are invalidated: as written, and as a node takes it.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use epsilon_control::events::{self as resolved, RuleTarget};

use crate::field::{AtLeast, DurationText, template};
use crate::names;
use crate::problems::{Review, refusal, shown};
use crate::schema::OneOf;

const TARGETS: OneOf<3> = OneOf(["key", "tag", "prefix"]);
const TIMEOUT: AtLeast = AtLeast("1ms");

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Invalidation {
    /// `Guaranteed` answers once every copy in every tier is gone, and fails if that is not confirmed in time.
    /// `BestEffort` tries until the timeout and says how far it got. `Eventual` answers at once and tries until done.
    pub propagation: Propagation,
    /// The longest that an invalidation waits for the nodes.
    #[schemars(transform = TIMEOUT)]
    pub timeout: DurationText,
    /// From the cluster's `events` to this policy's keys. Every rule that matches an event is applied.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub rules: Vec<EventRule>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Propagation {
    Guaranteed,
    BestEffort,
    Eventual,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(transform = TARGETS)]
pub struct EventRule {
    /// The name of one of the cluster's `events`.
    #[schemars(transform = &names::SOURCE)]
    pub source: String,
    /// Fields that the event must have, each with this text. When absent: every event of the source.
    #[serde(default, rename = "match", skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 16))]
    pub matches: BTreeMap<String, String>,
    /// The key to remove. Here and in `tag` and `prefix`, `$(name)` stands for a field of the event.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 1024))]
    pub key: Option<String>,
    /// The tag whose keys to remove.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 1024))]
    pub tag: Option<String>,
    /// The prefix whose keys to remove.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 1024))]
    pub prefix: Option<String>,
}

impl Default for Invalidation {
    fn default() -> Self {
        let timeout = DurationText::from_ms(resolved::Invalidation::default().timeout_ms);
        Self { propagation: Propagation::Guaranteed, timeout, rules: Vec::new() }
    }
}

pub(super) fn read(review: &mut Review, spec: &Invalidation, prefixes: &[String]) -> resolved::Invalidation {
    resolved::Invalidation {
        propagation: match spec.propagation {
            Propagation::Guaranteed => resolved::Propagation::Guaranteed,
            Propagation::BestEffort => resolved::Propagation::BestEffort,
            Propagation::Eventual => resolved::Propagation::Eventual,
        },
        timeout_ms: review.take("spec.invalidation.timeout", TIMEOUT.read(&spec.timeout)).as_millis() as u64,
        rules: (spec.rules.iter().enumerate())
            .filter_map(|(index, rule)| read_rule(review, &format!("spec.invalidation.rules[{index}]"), rule, prefixes))
            .collect(),
    }
}

fn read_rule(review: &mut Review, field: &str, rule: &EventRule, prefixes: &[String]) -> Option<resolved::EventRule> {
    let source = review.take(&format!("{field}.source"), names::SOURCE.read(&rule.source));
    let targets = [
        rule.key.as_ref().map(|text| ("key", RuleTarget::Key, text)),
        rule.tag.as_ref().map(|text| ("tag", RuleTarget::Tag, text)),
        rule.prefix.as_ref().map(|text| ("prefix", RuleTarget::Prefix, text)),
    ];
    let (name, target, text) = TARGETS.read(review, field, targets)?;
    let template = review.take(&format!("{field}.{name}"), read_template(target, text, prefixes));
    Some(resolved::EventRule { source, matches: rule.matches.clone(), target, template })
}

/// A rule acts on its own policy's keys only, so one that can name none of them is a mistake.
fn read_template(target: RuleTarget, written: &str, prefixes: &[String]) -> Result<String, String> {
    let is_open_ended = !template::placeholders(written)?.is_empty() || target == RuleTarget::Prefix;
    let start = written.split("$(").next().unwrap_or_default();
    let reaches = |prefix: &String| start.starts_with(prefix) || is_open_ended && prefix.starts_with(start);
    match prefixes.first() {
        Some(first) if target != RuleTarget::Tag && !prefixes.iter().any(reaches) => {
            Err(refusal(written, &format!("must start with one of the policy's prefixes, such as {}", shown(first))))
        }
        _ => Ok(written.to_owned()),
    }
}
