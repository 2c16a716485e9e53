//! Checks `spec.podTemplate`, which the API server stores without looking into it.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use k8s_openapi::api::core::v1::PodTemplateSpec;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use schemars::Schema;
use schemars::transform::{RecursiveTransform, Transform};
use serde_json::{Map, Value};

use crate::names;
use crate::problems::{Review, refusal};
use crate::schema::{self, structure};

/// On every child and pod, with the cluster's name. The operator watches nothing that lacks it.
pub const CLUSTER_LABEL: &str = "cache.epsilon.dev/cluster";
/// Tells cache nodes from any other pod of the cluster.
pub const COMPONENT_LABEL: &str = "app.kubernetes.io/component";
pub const NODE_COMPONENT: &str = "cache";
pub const NODE_CONTAINER: &str = "cache";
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
pub(super) fn read(review: &mut Review, cluster: &str, written: &Map<String, Value>) -> Value {
    let mut template = Value::Object(written.clone());
    if !written.is_empty() {
        structure::review(review, &SCHEMA, FIELD, &mut template);
        let strings = |name: &str| -> BTreeMap<String, String> {
            serde_json::from_value(template["metadata"][name].clone()).unwrap_or_default()
        };
        names::review_labels(review, &format!("{FIELD}.metadata.labels"), &strings("labels"));
        names::review_annotations(review, &format!("{FIELD}.metadata.annotations"), strings("annotations").keys());
        review_selector(review, cluster, &strings("labels"));
        review_memory(review, &template);
    }
    template
}

fn review_selector(review: &mut Review, cluster: &str, labels: &BTreeMap<String, String>) {
    for (key, selected) in [(CLUSTER_LABEL, cluster), (COMPONENT_LABEL, NODE_COMPONENT)] {
        if let Some(value) = labels.get(key).filter(|value| *value != selected) {
            let requirement = format!("must be left out, since the nodes are selected by its being {selected}");
            review.refuse(format!("{FIELD}.metadata.labels.{key}"), refusal(value, &requirement));
        }
    }
}

fn review_memory(review: &mut Review, template: &Value) {
    let containers = template["spec"]["containers"].as_array().into_iter().flatten().enumerate();
    for (index, node) in containers.filter(|(_, container)| container["name"] == NODE_CONTAINER) {
        for bound in ["requests", "limits"].into_iter().filter(|bound| !node["resources"][bound]["memory"].is_null()) {
            let field = format!("{FIELD}.spec.containers[{index}].resources.{bound}.memory");
            review.refuse(field, "must be left out; set spec.memory instead");
        }
    }
}
