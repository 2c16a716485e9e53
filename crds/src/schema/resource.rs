//! The schema of a whole resource, put together from those of its spec and status.

use schemars::generate::SchemaSettings;
use schemars::transform::{RecursiveTransform, Transform};
use schemars::{JsonSchema, Schema, json_schema};
use serde_json::{Value, json};

/// The schema of `T` with no references in it, and no nulls: the API server drops a null that the schema does not
/// allow and then applies the default, which is what a YAML key with nothing after it should mean.
pub(crate) fn inlined<T: JsonSchema>() -> Schema {
    let settings = SchemaSettings::draft07().with(|settings| {
        settings.inline_subschemas = true;
        settings.meta_schema = None;
    });
    let mut schema =
        settings.with_transform(RecursiveTransform(forbid_null)).into_generator().into_root_schema_for::<T>();
    schema.remove("title");
    schema
}

pub(crate) fn resource<Spec: JsonSchema, Status: JsonSchema>(description: &str) -> Schema {
    let mut spec = inlined::<Spec>();
    let spec_is_required = spec.get("required").is_some();
    if !spec_is_required {
        spec.insert("default".into(), json!({}));
    }
    RecursiveTransform(leave_defaults_to_fields).transform(&mut spec);

    // A fresh object must say that no generation has been observed, or kstatus takes it for current. Nothing else in
    // the status is true until the operator has written it.
    let mut status = inlined::<Status>();
    RecursiveTransform(|schema: &mut Schema| drop(schema.remove("default"))).transform(&mut status);
    status.ensure_object()["properties"]["observedGeneration"]["default"] = json!(-1);
    status.insert("default".into(), json!({ "observedGeneration": -1 }));

    let mut schema = json_schema!({
        "description": description,
        "type": "object",
        "properties": {
            "apiVersion": { "description": "The group and version of this resource.", "type": "string" },
            "kind": { "description": "The kind of this resource.", "type": "string" },
            "metadata": { "type": "object", "properties": { "name": { "type": "string" } } },
            "spec": spec,
            "status": status,
        },
    });
    if spec_is_required {
        schema.insert("required".into(), json!(["spec"]));
    }
    RecursiveTransform(unwrap_description).transform(&mut schema);
    schema
}

/// Makes a list of conditions a map by type, so that server-side apply merges it.
pub(crate) fn conditions(schema: &mut Schema) {
    schema.insert("x-kubernetes-list-type".into(), json!("map"));
    schema.insert("x-kubernetes-list-map-keys".into(), json!(["type"]));
}

/// Makes a list a map by name, in which the API server refuses a name that is there twice.
pub(crate) fn keyed_by_name(schema: &mut Schema) {
    schema.insert("x-kubernetes-list-type".into(), json!("map"));
    schema.insert("x-kubernetes-list-map-keys".into(), json!(["name"]));
}

fn forbid_null(schema: &mut Schema) {
    if let Some(Value::Array(types)) = schema.get("type")
        && let Some(only) = types.iter().find(|name| *name != "null").cloned()
    {
        schema.insert("type".into(), only);
    }
}

/// An object defaults to `{}`, which the API server then fills from the defaults of its fields.
fn leave_defaults_to_fields(schema: &mut Schema) {
    if schema.get("properties").is_some() && schema.get("default").is_some() {
        schema.insert("default".into(), json!({}));
    }
}

/// A doc comment's line breaks belong to the source file.
fn unwrap_description(schema: &mut Schema) {
    if let Some(Value::String(description)) = schema.get_mut("description") {
        *description = description.split_whitespace().collect::<Vec<_>>().join(" ");
    }
}
