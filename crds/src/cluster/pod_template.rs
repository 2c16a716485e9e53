//! Checks `spec.podTemplate`, which the API server stores without looking into it.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use k8s_openapi::api::core::v1::PodTemplateSpec;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use schemars::Schema;
use schemars::transform::{RecursiveTransform, Transform};
use serde_json::{Map, Value};

use crate::names;
use crate::problems::Review;
use crate::schema::{self, structure};

const FIELD: &str = "spec.podTemplate";

/// Kubernetes' own schema, except that the operator supplies the containers that a pod must have.
static SCHEMA: LazyLock<Value> = LazyLock::new(|| {
    let quantity = schema::inlined::<Quantity>();
    let mut template = schema::inlined::<PodTemplateSpec>();
    RecursiveTransform(|schema: &mut Schema| {
        if *schema == quantity {
            schema.insert("format".into(), "quantity".into());
        }
    })
    .transform(&mut template);
    let mut template = template.to_value();
    template["properties"]["spec"]["required"] = Value::Null;
    template
});

/// The template without its nulls, and with its quantities as strings.
pub(super) fn read(review: &mut Review, written: &Map<String, Value>) -> Value {
    let mut template = Value::Object(written.clone());
    if !written.is_empty() {
        structure::review(review, &SCHEMA, FIELD, &mut template);
        let strings = |name: &str| -> BTreeMap<String, String> {
            serde_json::from_value(template["metadata"][name].clone()).unwrap_or_default()
        };
        names::review_labels(review, &format!("{FIELD}.metadata.labels"), &strings("labels"));
        names::review_annotations(review, &format!("{FIELD}.metadata.annotations"), strings("annotations").keys());
    }
    template
}
