//! Judges one document: its kind, then its structure as the API server would, then its values as the operator would.

use std::collections::HashSet;
use std::sync::LazyLock;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::problems::{Problem, Problems, Review, refusal};
use crate::schema::{self, structure};
use crate::{CacheCluster, CachePolicy, GROUP, ValidCluster, ValidPolicy, names};

const CLUSTER: &str = "CacheCluster";
const POLICY: &str = "CachePolicy";

static CLUSTER_SCHEMA: LazyLock<Value> = LazyLock::new(manifest_schema::<CacheCluster>);
static POLICY_SCHEMA: LazyLock<Value> = LazyLock::new(manifest_schema::<CachePolicy>);

pub(super) struct Resource {
    pub kind: &'static str,
    pub namespace: String,
    pub name: String,
    pub content: Content,
}

pub(super) enum Content {
    Invalid,
    Cluster(Box<ValidCluster>),
    Policy { cluster: String, policy: Box<ValidPolicy> },
}

/// The resource, unless the document is not one of Epsilon's, and what is wrong with the document.
pub(super) fn judge(document: &Value) -> (Option<Resource>, Vec<Problem>) {
    let mut review = Review::default();
    let Some(kind) = read_kind(&mut review, document) else { return (None, review.into_problems()) };

    let mut object = document.clone();
    if kind == CLUSTER && object["spec"].is_null() {
        object["spec"] = json!({});
    }
    // The API server drops the status of what is applied.
    object["status"] = Value::Null;
    structure::review(&mut review, if kind == CLUSTER { &CLUSTER_SCHEMA } else { &POLICY_SCHEMA }, "", &mut object);
    let metadata: ObjectMeta = serde_json::from_value(object["metadata"].clone()).unwrap_or_default();
    review_metadata(&mut review, &metadata);

    let mut problems = review.into_problems();
    let content = if kind == CLUSTER {
        read_values(&mut problems, object, |cluster: CacheCluster| Ok(Content::Cluster(Box::new(cluster.validate()?))))
    } else {
        read_values(&mut problems, object, |policy: CachePolicy| {
            Ok(Content::Policy { policy: Box::new(policy.validate()?), cluster: policy.spec.cluster })
        })
    };
    let (namespace, name) = (metadata.namespace.unwrap_or_default(), metadata.name.unwrap_or_default());
    (Some(Resource { kind, namespace, name, content }), problems)
}

/// A CRD leaves metadata to the API server, which holds it to Kubernetes' own schema.
fn manifest_schema<T: JsonSchema>() -> Value {
    let mut schema = schema::inlined::<T>().to_value();
    schema["properties"]["metadata"] = schema::inlined::<ObjectMeta>().to_value();
    schema["properties"]["metadata"]["required"] = json!(["name"]);
    schema["required"] = json!(["metadata", "spec"]);
    schema
}

fn read_kind(review: &mut Review, document: &Value) -> Option<&'static str> {
    if !document.is_object() {
        if !document.is_null() {
            review.refuse("", refusal(document, "must be a resource, with apiVersion, kind, metadata and spec"));
        }
        return None;
    }
    let (written_version, written_kind) = (&document["apiVersion"], &document["kind"]);
    let kind = [CLUSTER, POLICY].into_iter().find(|kind| written_kind == kind);
    let group = written_version.as_str().and_then(|text| text.split_once('/')).map(|(group, _)| group);
    // Other projects have kinds of the same names, so the group decides, with room for a slip in it.
    let is_ours = group.map_or(kind.is_some(), |group| {
        let is_near = strsim::damerau_levenshtein(group, GROUP) <= 2;
        is_near || kind.is_some() && group.contains("epsilon")
    });
    let version = <CacheCluster as kube::Resource>::api_version(&());
    for (field, written, is_right, right) in [
        ("apiVersion", written_version, *written_version == *version, &*version),
        ("kind", written_kind, kind.is_some(), "CacheCluster or CachePolicy"),
    ] {
        if written.is_null() {
            review.refuse(field, format!("is required; Epsilon's resources have {right}"));
        } else if is_ours && !is_right {
            review.refuse(field, refusal(written, &format!("must be {right}")));
        }
    }
    kind.filter(|_| is_ours)
}

fn review_metadata(review: &mut Review, metadata: &ObjectMeta) {
    if let Some(namespace) = metadata.namespace.as_deref().filter(|namespace| !namespace.is_empty()) {
        review.take("metadata.namespace", names::NAMESPACE.read(namespace));
    }
    names::review_labels(review, "metadata.labels", metadata.labels.iter().flatten());
    names::review_annotations(review, "metadata.annotations", metadata.annotations.iter().flat_map(|all| all.keys()));
}

/// Adds the problems of values to those of structure, keeping one for each field.
fn read_values<T: DeserializeOwned>(
    problems: &mut Vec<Problem>,
    object: Value,
    read: impl FnOnce(T) -> Result<Content, Problems>,
) -> Content {
    match serde_json::from_value(object).map(read) {
        Ok(Ok(content)) if problems.is_empty() => return content,
        Ok(Err(more)) => {
            // A field of the wrong type was dropped, so its parent would be blamed for lacking it.
            let parents: HashSet<_> =
                problems.iter().filter_map(|found| Some(found.field.rsplit_once('.')?.0.to_owned())).collect();
            problems.extend(more.into_iter().filter(|problem| !parents.contains(&problem.field)));
        }
        Err(error) if problems.is_empty() => {
            problems.push(Problem { field: String::new(), message: error.to_string() })
        }
        // The structure's problems already say why, such as a required field that is missing.
        Ok(Ok(_)) | Err(_) => {}
    }
    let mut fields = HashSet::new();
    problems.retain(|problem| fields.insert(problem.field.clone()));
    Content::Invalid
}
