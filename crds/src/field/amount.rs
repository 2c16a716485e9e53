//! Sizes and CPU, written as Kubernetes quantities or as plain numbers.

use std::borrow::Cow;
use std::sync::LazyLock;

use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use regex::Regex;
use schemars::transform::Transform;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use epsilon_control::policy::MemoryLimit;

use crate::problems::refusal;
use crate::schema::Rule;

/// Narrower than a quantity in one useful way: `512m`, half a byte, is always a slip for `512Mi`.
const SIZE_PATTERN: &str = "^[0-9]{1,15}([.][0-9]{1,3})?([KMGT]i|[kMGT]|e[0-9])?$";
const PERCENT_PATTERN: &str = "^([1-9][0-9]?|100)%$";
const CORES_PATTERN: &str = "^([0-9]+m|[0-9]*[.]?[0-9]+)$";
const MAX_LENGTH: usize = 32;
const SIZE_UNITS: [(&str, u64); 9] = [
    ("Ti", 1 << 40),
    ("Gi", 1 << 30),
    ("Mi", 1 << 20),
    ("Ki", 1 << 10),
    ("T", 1_000_000_000_000),
    ("G", 1_000_000_000),
    ("M", 1_000_000),
    ("k", 1000),
    ("", 1),
];

/// A size, a share or an amount of CPU as it was written: `1Gi`, `40%`, `250m`, `0.5` or `1073741824`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Amount(pub Value);

impl From<&str> for Amount {
    fn from(text: &str) -> Self {
        Self(text.into())
    }
}

impl JsonSchema for Amount {
    fn schema_name() -> Cow<'static, str> {
        "Amount".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        // Unless told, kube makes such a field nullable, and a stored null would never get the default.
        json_schema!({ "x-kubernetes-int-or-string": true, "nullable": false, "maxLength": MAX_LENGTH })
    }
}

/// A decimal number times `unit`, rounded up as Kubernetes does.
fn scale(decimal: &str, unit: u64) -> Option<u64> {
    let (whole, fraction) = decimal.split_once('.').unwrap_or((decimal, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    digits.checked_mul(unit.into())?.div_ceil(divisor).try_into().ok()
}

/// Bytes, written as in a manifest: `512Mi`, `2G`, `1048576`.
pub fn parse_size(text: &str) -> Option<u64> {
    parse_bytes(&text.into())
}

fn parse_bytes(written: &Value) -> Option<u64> {
    static SYNTAX: LazyLock<Regex> = LazyLock::new(|| Regex::new(SIZE_PATTERN).expect("the pattern is valid"));
    let Value::String(text) = written else { return written.as_u64() };
    let suffix = SYNTAX.captures(text)?.get(2).map_or("", |suffix| suffix.as_str());
    let unit = match suffix.strip_prefix('e') {
        Some(exponent) => 10u64.pow(exponent.parse().ok()?),
        None => SIZE_UNITS.iter().find(|(name, _)| *name == suffix)?.1,
    };
    scale(text.strip_suffix(suffix)?, unit)
}

/// A size in its shortest exact form, which the API server hands back unchanged.
pub(crate) fn memory_quantity(bytes: u64) -> Quantity {
    let exact = SIZE_UNITS
        .iter()
        .filter(|(_, unit)| bytes.is_multiple_of(*unit) && *unit <= bytes.max(1))
        .max_by_key(|(_, unit)| unit);
    let (suffix, unit) = exact.expect("every size is a whole number of bytes");
    Quantity(format!("{}{suffix}", bytes / unit))
}

/// An amount of CPU in the form that the API server hands back unchanged.
pub(crate) fn cpu_quantity(millicores: u64) -> Quantity {
    Quantity(if millicores.is_multiple_of(1000) { (millicores / 1000).to_string() } else { format!("{millicores}m") })
}

/// A size from the first number of bytes to the second.
#[derive(Clone, Copy)]
pub(crate) struct Size(pub u64, pub u64);

impl Size {
    fn phrase(self) -> String {
        format!("a size from {} to {}", memory_quantity(self.0).0, memory_quantity(self.1).0)
    }

    fn requirement(self) -> String {
        let example = if self.1 > 1 << 30 { "512Mi or 2Gi" } else { "4Ki or 1Mi" };
        format!("must be {}, such as {example}", self.phrase())
    }

    /// `string(self) == self` tells a string from an integer; the offline evaluator has no `type()`.
    fn expression(self) -> String {
        let Self(min, max) = self;
        format!(
            "string(self) == self ? (self.matches('{SIZE_PATTERN}') && quantity(self).compareTo(quantity('{}')) >= 0 \
             && quantity(self).compareTo(quantity('{}')) <= 0) : (self >= {min} && self <= {max})",
            memory_quantity(min).0,
            memory_quantity(max).0,
        )
    }

    /// The rule that an edit does not lower a size. It is silent about a malformed one.
    pub fn only_grows() -> Rule {
        let quantity = |subject: &str| {
            format!("(string({subject}) == {subject} ? quantity({subject}) : quantity('0').add(int({subject})))")
        };
        let (new, old) = (quantity("self"), quantity("oldSelf"));
        Rule::new(
            format!("(string(self) == self && !self.matches('{SIZE_PATTERN}')) ? true : {new}.compareTo({old}) >= 0"),
            "may only grow, since a volume cannot shrink",
        )
    }

    pub fn read(self, written: &Amount) -> Result<u64, String> {
        parse_bytes(&written.0)
            .filter(|bytes| (self.0..=self.1).contains(bytes))
            .ok_or_else(|| refusal(written, &self.requirement()))
    }
}

impl Transform for Size {
    fn transform(&mut self, schema: &mut Schema) {
        Rule::new(self.expression(), self.requirement()).transform(schema);
    }
}

/// A whole percentage, or a size.
#[derive(Clone, Copy)]
pub(crate) struct Share(pub Size);

impl Share {
    fn requirement(self) -> String {
        format!("must be a whole percentage from 1% to 100% or {}, such as 40% or 512Mi", self.0.phrase())
    }

    pub fn read(self, written: &Amount) -> Result<MemoryLimit, String> {
        static SYNTAX: LazyLock<Regex> = LazyLock::new(|| Regex::new(PERCENT_PATTERN).expect("the pattern is valid"));
        let percent = written.0.as_str().and_then(|text| SYNTAX.captures(text)?[1].parse().ok());
        match percent {
            Some(percent) => Ok(MemoryLimit::Percent(percent)),
            None => self.0.read(written).map(MemoryLimit::Bytes).map_err(|_| refusal(written, &self.requirement())),
        }
    }
}

impl Transform for Share {
    fn transform(&mut self, schema: &mut Schema) {
        let percent = format!("string(self) == self && self.matches('{PERCENT_PATTERN}')");
        Rule::new(format!("({percent}) || ({})", self.0.expression()), self.requirement()).transform(schema);
    }
}

/// An amount of CPU from one millicore to this many cores.
#[derive(Clone, Copy)]
pub(crate) struct Cores(pub u64);

impl Cores {
    pub fn read_millicores(self, written: &Amount) -> Result<u64, String> {
        static SYNTAX: LazyLock<Regex> = LazyLock::new(|| Regex::new(CORES_PATTERN).expect("the pattern is valid"));
        let text = written.0.as_str().map_or_else(|| written.0.to_string(), str::to_owned);
        let (decimal, unit) = text.strip_suffix('m').map_or((text.as_str(), 1000), |millicores| (millicores, 1));
        let requirement = format!("must be an amount of CPU from 1m to {}, such as 250m, 0.5 or 2", self.0);
        scale(decimal, unit)
            .filter(|millicores| SYNTAX.is_match(&text) && (1..=self.0 * 1000).contains(millicores))
            .ok_or_else(|| refusal(written, &requirement))
    }
}

impl Transform for Cores {
    /// A CRD has no type for "number or string", and int-or-string refuses `cpu: 0.5`, which every pod accepts. So the
    /// field has no type. That hides it from CEL, but a pattern still binds strings and a range still binds numbers.
    fn transform(&mut self, schema: &mut Schema) {
        schema.remove("x-kubernetes-int-or-string");
        schema.insert("x-kubernetes-preserve-unknown-fields".into(), true.into());
        schema.insert("pattern".into(), CORES_PATTERN.into());
        // The API server would round a minimum of 0.001 down to compare it with a whole number, and so let 0 in.
        schema.insert("minimum".into(), 0.into());
        schema.insert("exclusiveMinimum".into(), true.into());
        schema.insert("maximum".into(), self.0.into());
    }
}
