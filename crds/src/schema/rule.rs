//! CEL rules, as schemars transforms.

use schemars::Schema;
use schemars::transform::Transform;
use serde::Serialize;
use serde_json::json;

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
