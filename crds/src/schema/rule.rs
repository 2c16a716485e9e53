//! CEL rules, as schemars transforms.

use schemars::Schema;
use schemars::transform::Transform;
use serde::Serialize;
use serde_json::json;

use crate::problems::Review;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Rule {
    rule: String,
    message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    field_path: Option<String>,
}

impl Rule {
    /// `message` says what would be right, and reads on from the field's name.
    pub fn new(expression: impl Into<String>, message: impl Into<String>) -> Self {
        Self { rule: expression.into(), message: message.into(), field_path: None }
    }

    /// `remedy` says what to do instead of changing the field.
    pub fn immutable(remedy: &str) -> Self {
        Self::new("self == oldSelf", format!("is immutable: keep its present value, or {remedy}"))
    }

    /// Blames a field below the object that carries the rule.
    pub fn at(self, field: &str) -> Self {
        Self { field_path: Some(format!(".{field}")), ..self }
    }
}

impl Transform for Rule {
    fn transform(&mut self, schema: &mut Schema) {
        let rules = schema.ensure_object().entry("x-kubernetes-validations").or_insert(json!([]));
        rules.as_array_mut().expect("the rules are a list").push(json!(self));
    }
}

/// Fields of an object, of which it must have exactly one.
#[derive(Clone, Copy)]
pub(crate) struct OneOf<const N: usize>(pub [&'static str; N]);

impl<const N: usize> OneOf<N> {
    fn requirement(self) -> String {
        format!("must have exactly one of {} and {}", self.0[..N - 1].join(", "), self.0[N - 1])
    }

    /// The only one of `values`, which are in the order of the fields.
    pub fn read<T>(self, review: &mut Review, field: &str, values: [Option<T>; N]) -> Option<T> {
        let given: Vec<_> =
            self.0.into_iter().zip(&values).filter_map(|(name, value)| value.as_ref().map(|_| name)).collect();
        match given.len() {
            1 => return values.into_iter().flatten().next(),
            0 => review.refuse(field, self.requirement()),
            _ => review.refuse(field, format!("{}, not {}", self.requirement(), given.join(" and "))),
        }
        None
    }
}

impl<const N: usize> Transform for OneOf<N> {
    fn transform(&mut self, schema: &mut Schema) {
        let count = self.0.map(|name| format!("(has(self.{name}) ? 1 : 0)")).join(" + ");
        Rule::new(format!("{count} == 1"), self.requirement()).transform(schema);
    }
}
