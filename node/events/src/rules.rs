//! From an event to what it removes.

use std::collections::BTreeMap;
use std::time::Duration;

use epsilon_control::Policy;
use epsilon_control::events::{EventRule, Propagation, RuleTarget};

use crate::event::{BadEvent, Event};

/// How many keys, tags or prefixes one rule may make of one event's arrays.
const MAX_FAN_OUT: usize = 256;
const MAX_TEXT_BYTES: usize = 4096;
const MAX_REASON_CHARACTERS: usize = 256;
const ID_FIELD: &str = "id";

/// The rules that name one source, from all policies.
#[derive(Default)]
pub struct Rules(Vec<Rule>);

/// An invalidation, which must touch no key of another policy.
#[derive(Clone, Debug, PartialEq)]
pub struct Removal {
    pub target: RuleTarget,
    /// The key, tag or prefix. It is never a pattern.
    pub text: String,
    pub reason: String,
    pub policy: String,
    pub databases: u16,
    pub propagation: Propagation,
    pub timeout: Duration,
}

/// What the rules make of an event.
#[derive(Default)]
pub(crate) struct Plan {
    pub removals: Vec<Removal>,
    /// Why the event is bad. If that is only so for some rules, the others still act: one policy's mistake must not
    /// leave another's keys stale.
    pub fault: Option<BadEvent>,
    /// What tells the event from others.
    pub id: Option<String>,
}

struct Rule {
    matches: BTreeMap<String, String>,
    /// The template's fields, each with the text that comes before it.
    parts: Vec<(String, String)>,
    ending: String,
    /// With the template as its text, and the match as its reason.
    pattern: Removal,
}

impl Rules {
    pub fn of(source: &str, policies: &[Policy]) -> Self {
        let rules = policies.iter().flat_map(|policy| policy.invalidation.rules.iter().map(move |rule| (policy, rule)));
        Self(rules.filter(|(_, rule)| rule.source == source).map(|(policy, rule)| Rule::new(policy, rule)).collect())
    }

    pub(crate) fn plan(&self, payload: &[u8]) -> Plan {
        let event = match Event::parse(payload) {
            Ok(event) => event,
            Err(fault) => return Plan { fault: Some(fault), ..Plan::default() },
        };
        let filled = |name| event.text(name).filter(|text| !text.is_empty());
        let reason: Option<String> = filled("reason").map(|text| text.chars().take(MAX_REASON_CHARACTERS).collect());
        let mut plan = Plan { id: filled(ID_FIELD), ..Plan::default() };
        for rule in self.0.iter().filter(|rule| rule.is_for(&event)) {
            // Then it is the id of the thing that changed, which may well change again.
            if rule.reads(ID_FIELD) {
                plan.id = None;
            }
            let reason = reason.as_ref().unwrap_or(&rule.pattern.reason);
            let removal = |text| Removal { text, reason: reason.clone(), ..rule.pattern.clone() };
            match rule.expand(&event) {
                Ok(texts) => plan.removals.extend(texts.into_iter().map(removal)),
                Err(fault) => plan.fault = Some(fault),
            }
        }
        plan
    }
}

impl Rule {
    fn new(policy: &Policy, rule: &EventRule) -> Self {
        let (mut parts, mut rest) = (Vec::new(), rule.template.as_str());
        while let Some((before, after)) = rest.split_once("$(")
            && let Some((name, after)) = after.split_once(')')
        {
            parts.push((before.to_owned(), name.to_owned()));
            rest = after;
        }
        let conditions: Vec<_> = rule.matches.iter().map(|(name, text)| format!("{name}={text}")).collect();
        let pattern = Removal {
            target: rule.target,
            text: rule.template.clone(),
            reason: if conditions.is_empty() { "event".to_owned() } else { conditions.join(",") },
            policy: policy.name.clone(),
            databases: policy.databases,
            propagation: policy.invalidation.propagation,
            timeout: Duration::from_millis(policy.invalidation.timeout_ms),
        };
        Self { matches: rule.matches.clone(), parts, ending: rest.to_owned(), pattern }
    }

    fn is_for(&self, event: &Event<'_>) -> bool {
        self.matches.iter().all(|(name, wanted)| event.text(name).as_ref() == Some(wanted))
    }

    fn reads(&self, field: &str) -> bool {
        self.matches.contains_key(field) || self.parts.iter().any(|(_, name)| name == field)
    }

    /// One text for each way to choose a value of each field.
    fn expand(&self, event: &Event<'_>) -> Result<Vec<String>, BadEvent> {
        let template = || self.pattern.text.clone();
        let (mut fields, mut count) = (BTreeMap::new(), 1);
        for (_, name) in &self.parts {
            if !fields.contains_key(name) {
                let (values, stride) = (event.values(name)?, count);
                count *= values.len();
                if count > MAX_FAN_OUT {
                    return Err(BadEvent::TooMany { template: template(), limit: MAX_FAN_OUT });
                }
                fields.insert(name, (values, stride));
            }
        }
        let fill = |choice: usize| {
            let mut text = String::new();
            for (before, name) in &self.parts {
                let (values, stride) = &fields[name];
                text.extend([before.as_str(), &values[choice / stride % values.len()]]);
            }
            text.push_str(&self.ending);
            let fits = text.len() <= MAX_TEXT_BYTES;
            fits.then_some(text).ok_or_else(|| BadEvent::TooLong { template: template(), limit: MAX_TEXT_BYTES })
        };
        (0..count).map(fill).collect()
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    /// Each rule is a match, as `name=text` or nothing, and the template of a prefix.
    pub fn rules(rules: &[(&str, &str)]) -> Rules {
        let rule = |&(condition, template): &(&str, &str)| EventRule {
            source: "shop".to_owned(),
            matches: condition.split_once('=').map(|(name, text)| (name.into(), text.into())).into_iter().collect(),
            target: RuleTarget::Prefix,
            template: template.to_owned(),
        };
        let mut policy = Policy::default();
        policy.invalidation.rules = rules.iter().map(rule).collect();
        policy.invalidation.rules.push(EventRule { source: "other".to_owned(), ..rule(&("", "other:")) });
        Rules::of("shop", &[policy])
    }

    fn texts(plan: &Plan) -> Vec<&str> {
        plan.removals.iter().map(|removal| removal.text.as_str()).collect()
    }

    #[test]
    fn a_rule_acts_on_the_events_that_it_matches_and_gives_a_reason() {
        let rules = rules(&[("meta.version=2", "p:$(sku):"), ("live=true", "live:")]);
        let plan = rules.plan(br#"{"meta": {"version": 2}, "sku": "*$(live)", "live": false}"#);
        assert_eq!((texts(&plan), plan.removals[0].reason.as_str()), (vec!["p:*$(live):"], "meta.version=2"));
        let plan = rules.plan(br#"{"live": "true", "reason": "recall"}"#);
        assert_eq!((texts(&plan), plan.removals[0].reason.as_str()), (vec!["live:"], "recall"));
        let plan = rules.plan(b"{}");
        assert_eq!((plan.removals, plan.fault), (vec![], None));
    }

    #[test]
    fn a_field_with_no_text_is_a_fault_and_never_a_wider_prefix() {
        let many = format!("{:?}", [1; MAX_FAN_OUT + 1]);
        let long = format!("{:?}", "x".repeat(MAX_TEXT_BYTES));
        for value in [r#""""#, "null", "[]", r#"["a", ""]"#, "{}", "[[1]]", "[1, null]", &many, &long] {
            let plan = rules(&[("", "p:$(sku)")]).plan(format!(r#"{{"sku": {value}}}"#).as_bytes());
            assert!(plan.removals.is_empty() && plan.fault.is_some(), "{value}");
        }
        let plan = rules(&[("", "p:$(sku)"), ("", "u:$(user)")]).plan(br#"{"user": 1}"#);
        assert_eq!((texts(&plan), &plan.fault), (vec!["u:1"], &Some(BadEvent::Missing("sku".to_owned()))));
    }

    #[test]
    fn arrays_fan_out() {
        let plan = rules(&[("", "$(a):$(b):$(a)")]).plan(br#"{"a": [1, "x"], "b": [true, 2]}"#);
        assert_eq!(texts(&plan), ["1:true:1", "x:true:x", "1:2:1", "x:2:x"]);
    }

    #[test]
    fn an_id_that_names_the_key_does_not_name_the_event() {
        let payload = br#"{"id": 7, "sku": 1}"#;
        assert_eq!(rules(&[("", "p:$(sku)")]).plan(payload).id.as_deref(), Some("7"));
        assert_eq!(rules(&[("", "p:$(id)")]).plan(payload).id, None);
    }
}
