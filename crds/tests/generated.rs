//! The CRDs and the field reference are written from the Rust types. These tests fail when the files in the
//! repository differ, and rewrite them when `UPDATE_GENERATED=1` is set.

use std::fs;
use std::path::Path;

use epsilon_crds::{CacheCluster, CachePolicy};
use kube::CustomResourceExt;
use serde_json::{Value, json};

const COMMAND: &str = "UPDATE_GENERATED=1 cargo test -p epsilon-crds generated";

const REFERENCE_OPENING: &str = "\
# Resource reference

Both resources are namespaced, have `apiVersion: cache.epsilon.dev/v1alpha1`, and are listed by `kubectl get epsilon`.
`kubectl explain` shows the descriptions below, and [manifests/examples](../manifests/examples) shows them in use.

- A **size** is a number of bytes with an optional `Ki`, `Mi`, `Gi`, `Ti`, `k`, `M`, `G` or `T`, such as `1.5Gi`.
- A **duration** is whole numbers of `d`, `h`, `m`, `s` and `ms`, largest first, such as `90s` or `1h30m`.

## Checking manifests

`epsilon-node check PATH...` gives the verdicts of the API server and the operator without either:

```
cache.yaml:7: spec.replicationFactor: must be from 1 to 5, not 9
cache.yaml:8: spec.memroy: unknown field; did you mean memory?
```

It reads YAML or JSON in UTF-8 or UTF-16. A file may have 4 MiB, 10,000 documents and 250,000 values, nested 32 deep.
Of other kinds, it reads only the Secrets and ConfigMaps that a resource names, if they are there. In a directory
it reads every `.yaml`, `.yml` and `.json` file at any depth, except hidden ones and `kustomization.yaml`. Of two
policies that claim one prefix, it takes the first that it reads for the older. It cannot see a change to an immutable
field, since it does not know the present value. In `podTemplate` it checks names and types, and that the labels that
select the nodes and the nodes' memory are left alone, but not whether Kubernetes would accept the merged pod. Only
the operator judges the Secrets of `tls` and `l3.encryption`, and which Secrets [may not be named](security.md).

The API server cannot judge `podTemplate`, the syntax of `limits.keyPattern` and of the Service's labels and
annotations, the range of a quoted `cpu`, the order of durations within one second, `l1.size` against `memory`, a
URL's host, placeholders, a schedule's fields and zone, NetworkPolicy peers, or a prefix claimed twice. It accepts such a
mistake, and the operator reports it in the resource's conditions.

## Volumes

With `l3`, the pod `shop-0` mounts the claim `data-shop-0` at `/data`. Its `fsGroup` is 65532, except on OpenShift,
which assigns one; `podTemplate` can name another.

| Change | What happens |
|---|---|
| `l3` is added or removed | The StatefulSet is replaced while its pods run on, and they then restart one at a time. After a removal, the claims stay, and only the keys that fit in memory do. |
| `l3.size` is raised | Each pod's claim is expanded, and its node uses the room once the volume has it. The cluster is `ExpandingVolumes` until then, or stalls with `VolumeNotExpanded` if the storage class refuses. |
| The cluster shrinks | The claims stay, and are used again when it grows. |
| The cluster is deleted | `whenDeleted: Delete` deletes the claims. Kubernetes marks only claims that have a pod, so one that was idle when `whenDeleted` changed keeps its earlier fate, and one that was idle when `l3.size` changed is kept. |

To replace a volume, delete its claim and then its pod, and wait for `Ready` before the next.

A failed disk leaves the cluster `Ready`, with the reason `DiskFailed` and an Event: its node serves from memory until
its pod is restarted. A policy that asks for L3 where there is none is `Ready` with the reason `L3Unavailable`.
";

fn definitions() -> [Value; 2] {
    [json!(CacheCluster::crd()), json!(CachePolicy::crd())]
}

/// Drops what would look like drift for ever. The API server does not store `nullable: false`. And a list is compared
/// whole, so a default inside one makes it differ from its manifest; the operator applies that default instead.
fn drop_causes_of_drift(value: &mut Value, is_in_list: bool) {
    match value {
        Value::Object(fields) => {
            fields.retain(|name, field| !(name == "nullable" && *field == false || name == "default" && is_in_list));
            fields.iter_mut().for_each(|(name, field)| drop_causes_of_drift(field, is_in_list || name == "items"));
        }
        Value::Array(items) => items.iter_mut().for_each(|item| drop_causes_of_drift(item, is_in_list)),
        _ => {}
    }
}

fn schema_of(definition: &Value) -> &Value {
    &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn assert_current(path: &str, wanted: &str) {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path);
    if std::env::var_os("UPDATE_GENERATED").is_some_and(|value| value == "1") {
        fs::write(&file, wanted).unwrap();
    }
    assert!(fs::read_to_string(&file).is_ok_and(|found| found == wanted), "{path} is out of date; run {COMMAND}");
}

fn assert_current_yaml(name: &str, value: &Value) {
    let options = serde_saphyr::ser_options! { prefer_block_scalars: false };
    let yaml = serde_saphyr::to_string_with_options(value, options).unwrap();
    assert_eq!(&serde_saphyr::from_str::<Value>(&yaml).unwrap(), value);
    // `kubectl apply` keeps a copy of the object in an annotation, and annotations end at 256 KiB.
    assert!(yaml.len() < 200_000, "{name} has {} bytes", yaml.len());
    assert_current(&format!("crds/generated/{name}"), &format!("# Generated by {COMMAND}\n{yaml}"));
}

struct Field<'a> {
    path: String,
    schema: &'a Value,
    is_required: bool,
    /// The field's own rules, and those of the objects above it that blame it.
    rules: Vec<&'a str>,
}

/// Every field below `schema`, each before its own fields.
fn fields(schema: &Value) -> Vec<Field<'_>> {
    let mut all = Vec::new();
    for (name, child) in schema["properties"].as_object().into_iter().flatten() {
        let own_rules = list(&child["x-kubernetes-validations"]).filter(|rule| rule["fieldPath"].is_null());
        all.push(Field {
            path: name.clone(),
            schema: child,
            is_required: list(&schema["required"]).any(|required| required == name),
            rules: own_rules.map(|rule| text(&rule["message"])).collect(),
        });
        let (holder, joint) = child.get("items").map_or((child, "."), |items| (items, "[]."));
        all.extend(
            fields(holder).into_iter().map(|field| Field { path: format!("{name}{joint}{}", field.path), ..field }),
        );
    }
    for rule in list(&schema["x-kubernetes-validations"]) {
        if let Some(field) = all.iter_mut().find(|field| rule["fieldPath"] == format!(".{}", field.path)) {
            field.rules.push(text(&rule["message"]));
        }
    }
    all
}

fn type_of(schema: &Value) -> String {
    if schema["enum"].is_array() {
        return list(&schema["enum"]).map(|choice| format!("`{}`", text(choice))).collect::<Vec<_>>().join(", ");
    }
    let first_rule = text(&schema["x-kubernetes-validations"][0]["message"]);
    match text(&schema["type"]) {
        "integer" if schema["maximum"].is_number() => {
            let bound = |name: &str| schema[name].as_f64().unwrap();
            format!("{} to {}", bound("minimum"), bound("maximum"))
        }
        "array" if schema["maxItems"].is_number() => {
            format!("list of up to {}: {}", schema["maxItems"], type_of(&schema["items"]))
        }
        "array" => "list".into(),
        "object" if schema["additionalProperties"].is_object() => "map of strings".into(),
        "string" if first_rule.starts_with("must be a duration") => "duration".into(),
        "string" if schema["format"] == "date-time" => "time".into(),
        "" if schema["x-kubernetes-int-or-string"] == true => "size".into(),
        "" => "quantity".into(),
        name => name.into(),
    }
}

fn spec_row(field: &Field<'_>) -> String {
    let default = match &field.schema["default"] {
        _ if field.is_required => "required".into(),
        Value::Null | Value::Object(_) => String::new(),
        Value::String(default) => format!("`{default}`"),
        default => format!("`{default}`"),
    };
    // An API error needs the examples; here they are at the top of the page.
    let rules = field.rules.iter().filter_map(|rule| rule.split(" in whole units").next()?.split(", such as").next());
    let rules: Vec<_> =
        rules.filter(|rule| *rule != "must be a duration" && !rule.starts_with("must be from")).collect();
    // Kubernetes' rule for the name of an object is well known, and many fields have it.
    let rules: Vec<_> = rules.into_iter().filter(|rule| !rule.starts_with("must be at most 253")).collect();
    let rules = if rules.is_empty() { String::new() } else { format!(" It {}.", rules.join(", and ")) };
    let description = text(&field.schema["description"]);
    format!("| `{}` | {} | {default} | {description}{rules} |\n", field.path, type_of(field.schema))
}

fn reference_section(definition: &Value) -> String {
    let (names, schema) = (&definition["spec"]["names"], schema_of(definition));
    let (kind, short_name) = (text(&names["kind"]), text(&names["shortNames"][0]));
    let mut page = format!("\n## {kind}\n\n{} Short name: `{short_name}`.\n", text(&schema["description"]));
    for rule in list(&schema["x-kubernetes-validations"]) {
        page += &format!("`{}` {}.\n", text(&rule["fieldPath"]).trim_start_matches('.'), text(&rule["message"]));
    }
    page += &format!("\n### {kind} spec\n\n| Field | Type | Default | Meaning |\n|---|---|---|---|\n");
    let is_ours = |field: &&Field<'_>| !field.path.starts_with("networkPolicy.from[]");
    page.extend(fields(&schema["properties"]["spec"]).iter().filter(is_ours).map(spec_row));
    page += &format!("\n### {kind} status\n\n| Field | Type | Meaning |\n|---|---|---|\n");
    for Field { path, schema, .. } in fields(&schema["properties"]["status"]) {
        if !path.starts_with("conditions[]") {
            page += &format!("| `{path}` | {} | {} |\n", type_of(schema), text(&schema["description"]));
        }
    }
    page
}

#[test]
fn generated_definitions_match_the_types() {
    let mut files = Vec::new();
    for mut definition in definitions() {
        drop_causes_of_drift(&mut definition, false);
        let name = format!("{}.yaml", text(&definition["spec"]["names"]["plural"]));
        assert_current_yaml(&name, &definition);
        files.push(name);
    }
    let kustomization =
        json!({ "apiVersion": "kustomize.config.k8s.io/v1beta1", "kind": "Kustomization", "resources": files });
    assert_current_yaml("kustomization.yaml", &kustomization);
}

#[test]
fn generated_reference_matches_the_schema() {
    let sections: String = definitions().iter().map(reference_section).collect();
    assert_current("docs/reference.md", &format!("<!-- Generated by {COMMAND} -->\n{REFERENCE_OPENING}{sections}"));
}

#[test]
fn every_field_has_a_description() {
    for definition in definitions() {
        // The API server refuses a description of metadata.
        for field in fields(schema_of(&definition)).iter().filter(|field| !field.path.starts_with("metadata")) {
            assert!(!text(&field.schema["description"]).is_empty(), "{} has no description", field.path);
        }
    }
}

#[test]
fn a_new_resource_has_observed_no_generation() {
    for definition in definitions() {
        let defaulted = kube::core::cel::apply_defaults(schema_of(&definition), &json!({}));
        assert_eq!(defaulted["status"], json!({ "observedGeneration": -1 }));
    }
}
