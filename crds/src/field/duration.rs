//! Durations: `500ms`, `90s`, `1h30m`, `7d`.

use std::sync::LazyLock;
use std::time::Duration;

use regex::Regex;
use schemars::transform::Transform;
use schemars::{JsonSchema, Schema};
use serde::{Deserialize, Serialize};

use crate::problems::refusal;
use crate::schema::Rule;

/// The digits are bounded so that no sum overflows a CEL duration, which ends at 292 years.
const PATTERN: &str = "^([0-9]{1,4}d)?([0-9]{1,5}h)?([0-9]{1,7}m)?([0-9]{1,9}s)?([0-9]{1,9}ms)?$";
const UNITS_MS: [u64; 5] = [86_400_000, 3_600_000, 60_000, 1000, 1];
const MAX_LENGTH: usize = 40;

/// A duration as it was written.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct DurationText(pub String);

impl From<&str> for DurationText {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl DurationText {
    /// In the largest units, such as `1h30m`.
    pub fn from_ms(mut total_ms: u64) -> Self {
        let mut text = String::new();
        for (unit, unit_ms) in ["d", "h", "m", "s", "ms"].into_iter().zip(UNITS_MS) {
            if total_ms >= unit_ms {
                text += &format!("{}{unit}", total_ms / unit_ms);
                total_ms %= unit_ms;
            }
        }
        Self(if text.is_empty() { "0s".to_owned() } else { text })
    }
}

/// In whole units, the largest first.
pub fn parse(text: &str) -> Option<Duration> {
    static SYNTAX: LazyLock<Regex> = LazyLock::new(|| Regex::new(PATTERN).expect("the pattern is valid"));
    let parts = SYNTAX.captures(text).filter(|_| !text.is_empty())?;
    let mut total_ms = 0;
    for (part, unit_ms) in parts.iter().skip(1).zip(UNITS_MS) {
        if let Some(part) = part {
            total_ms += part.as_str().trim_end_matches(char::is_alphabetic).parse::<u64>().ok()? * unit_ms;
        }
    }
    Some(Duration::from_millis(total_ms))
}

/// A duration no shorter than this, which is itself at most an hour.
#[derive(Clone, Copy)]
pub(crate) struct AtLeast(pub &'static str);

impl AtLeast {
    fn requirement(self) -> String {
        let bound =
            if parse(self.0) == Some(Duration::ZERO) { String::new() } else { format!(" of {} or more", self.0) };
        format!("must be a duration{bound} in whole units, such as 500ms, 90s, 1h30m or 7d")
    }

    pub fn read(self, written: &DurationText) -> Result<Duration, String> {
        parse(&written.0)
            .filter(|duration| Some(*duration) >= parse(self.0))
            .ok_or_else(|| refusal(written, &self.requirement()))
    }
}

impl Transform for AtLeast {
    fn transform(&mut self, schema: &mut Schema) {
        schema.insert("maxLength".into(), MAX_LENGTH.into());
        // CEL knows no days. Against a bound of an hour or less, reading them as hours gives the same answer.
        let long_enough = format!("duration(self.replace('d', 'h')) >= duration('{}')", self.0);
        Rule::new(format!("{} && {long_enough}", well_formed("self")), self.requirement()).transform(schema);
    }
}

fn well_formed(subject: &str) -> String {
    format!("{subject} != '' && {subject}.matches('{PATTERN}')")
}

/// CEL knows no days, so each is read as one hour and the other 23 are added.
fn whole_seconds(subject: &str) -> String {
    format!(
        "duration({subject}.replace('d', 'h')).getSeconds() + \
         ({subject}.contains('d') ? int({subject}.substring(0, {subject}.indexOf('d'))) * 82800 : 0)"
    )
}

/// The rule that one duration of an object is no longer than another. It is silent about a value that is absent or
/// malformed, and compares whole seconds: the check in Rust has the last word on fractions.
pub(crate) fn in_order(shorter: &str, longer: &str) -> Rule {
    let (first, second) = (format!("self.{shorter}"), format!("self.{longer}"));
    let comparable = format!("has({first}) && has({second}) && {} && {}", well_formed(&first), well_formed(&second));
    let expression = format!("({comparable}) ? {} <= {} : true", whole_seconds(&first), whole_seconds(&second));
    Rule::new(expression, format!("must be no longer than {longer}")).at(shorter)
}
