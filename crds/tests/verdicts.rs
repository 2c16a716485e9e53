//! The rules exist twice, in CEL for the API server and in Rust for the operator and `check`. These tests hold both
//! to the table in `verdicts.txt`, and to each other.

use std::sync::LazyLock;

use epsilon_crds::{CacheCluster, CachePolicy, manifest};
use kube::CustomResourceExt;
use kube::core::cel::{CompiledSchema, ErrorKind, ValidationError, Validator, apply_defaults, compile_schema};
use proptest::prelude::*;
use serde_json::{Value, json};

struct Case {
    manifest: String,
    refused_by: &'static str,
    finding: Option<&'static str>,
}

fn cases() -> impl Iterator<Item = Case> {
    include_str!("verdicts.txt").lines().filter(|line| !line.is_empty() && !line.starts_with('#')).map(|line| {
        let columns: Vec<_> = line.split(" | ").collect();
        let (kind, name) = columns[0].split_once(' ').unwrap();
        let spec = match (kind, columns[1]) {
            (_, whole) if whole.starts_with('{') => whole.to_owned(),
            ("CachePolicy", fields) => format!(r#"{{cluster: shop, prefixes: ["a:"], {fields}}}"#),
            (_, fields) => format!("{{{fields}}}"),
        };
        Case {
            manifest: format!(
                "apiVersion: cache.epsilon.dev/v1alpha1\nkind: {kind}\nmetadata: {{name: {name}}}\nspec: {spec}\n"
            ),
            refused_by: columns[2],
            finding: columns.get(3).copied(),
        }
    })
}

fn broken_rules(object: &Value, old: Option<&Value>) -> Vec<ValidationError> {
    static SCHEMAS: LazyLock<[(CompiledSchema, Value); 2]> = LazyLock::new(|| {
        [CacheCluster::crd(), CachePolicy::crd()].map(|definition| {
            let schema = json!(definition)["spec"]["versions"][0]["schema"]["openAPIV3Schema"].take();
            (compile_schema(&schema), schema)
        })
    });
    let (compiled, schema) = &SCHEMAS[usize::from(object["kind"] == "CachePolicy")];
    // The API server fills in the fields of an object that was itself a default. The validator needs a second pass.
    let object = apply_defaults(schema, object);
    let errors = Validator::new().validate_compiled(compiled, &object, old).err();
    let errors = errors.map(|errors| errors.into_vec()).unwrap_or_default();
    assert!(errors.iter().all(|error| error.kind == ErrorKind::ValidationFailure), "{object}: {errors:?}");
    errors
}

fn resource(kind: &str, spec: Value) -> Value {
    json!({ "apiVersion": "cache.epsilon.dev/v1alpha1", "kind": kind, "metadata": { "name": "shop" }, "spec": spec })
}

#[test]
fn check_gives_the_verdicts_of_the_table() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut surprises = Vec::new();
    for case in cases() {
        std::fs::write(&file, &case.manifest).unwrap();
        let findings = manifest::check(&[&file]).findings;
        let is_expected = match (&findings[..], case.finding) {
            ([], None) => true,
            ([only], Some(start)) => {
                format!("{}: {}", only.field.as_deref().unwrap_or(""), only.message).starts_with(start)
            }
            _ => false,
        };
        if !is_expected {
            surprises.push(format!("{}{findings:?}", case.manifest));
        }
    }
    assert!(surprises.is_empty(), "{}", surprises.join("\n\n"));
}

#[test]
fn the_rules_give_the_verdicts_of_the_table() {
    for case in cases().filter(|case| case.refused_by != "schema") {
        let mut object: Value = serde_saphyr::from_str(&case.manifest).unwrap();
        object["spec"].as_object_mut().unwrap().retain(|_, value| !value.is_null());
        let blamed: Vec<_> = broken_rules(&object, None)
            .into_iter()
            .map(|error| error.field_path.trim_start_matches('.').to_owned())
            .collect();
        let wanted = case.finding.filter(|_| case.refused_by == "rule").and_then(|finding| finding.split(':').next());
        assert_eq!(blamed, Vec::from_iter(wanted), "{}", case.manifest);
    }
}

#[test]
fn a_change_to_an_immutable_field_is_refused_with_the_way_out() {
    let policy = |cluster| json!({ "cluster": cluster, "prefixes": [""] });
    for (kind, old, new, field) in [
        ("CacheCluster", json!({}), json!({ "partitions": 512 }), "spec.partitions"),
        ("CachePolicy", policy("shop"), policy("search"), "spec.cluster"),
    ] {
        let (old, new) = (resource(kind, old), resource(kind, new));
        assert_eq!(broken_rules(&old, Some(&old)), []);
        let [error] = &broken_rules(&new, Some(&old))[..] else { panic!("{field} should break one rule") };
        assert_eq!(error.field_path, field);
        assert!(error.message.contains(&format!("create a new {kind}")), "{error}");
    }
}

#[test]
fn volumes_may_come_go_and_grow_but_not_shrink_or_change_class() {
    let blamed = |old: &Value, new: &Value| -> Vec<String> {
        let [old, new] =
            [old, new].map(|l3| resource("CacheCluster", if l3.is_null() { json!({}) } else { json!({ "l3": l3 }) }));
        broken_rules(&new, Some(&old)).into_iter().map(|error| error.field_path).collect()
    };
    let sized = |size: Value| json!({ "size": size });
    let (plain, fast) = (sized(json!("1Gi")), json!({ "size": "1Gi", "storageClassName": "fast" }));
    for size in [json!("1024Mi"), json!("1.5Gi"), json!(1 << 30)] {
        assert_eq!(blamed(&plain, &sized(size)), [""; 0]);
    }
    for size in [json!("1G"), json!(1 << 29), json!("lots")] {
        assert_eq!(blamed(&plain, &sized(size)), ["spec.l3.size"]);
    }
    assert_eq!(blamed(&sized(json!(2_000_000_000)), &plain), ["spec.l3.size"]);
    for (old, new) in [(&Value::Null, &fast), (&fast, &Value::Null), (&fast, &fast)] {
        assert_eq!(blamed(old, new), [""; 0]);
    }
    for (old, new) in [(&plain, &fast), (&fast, &plain)] {
        assert_eq!(blamed(old, new), ["spec.l3.storageClassName"]);
    }
}

const DURATION: &str = "([0-9]{1,2}d)?([0-9]{1,3}h)?([0-9]{1,4}m)?([0-9]{1,2}[sx])?";

proptest! {
    #[test]
    fn the_rules_and_the_operator_agree_on_sizes(memory in "[0-9]{0,10}(\\.[0-9]{0,4})?([kKmMGT]i?|e[0-9]|B)?") {
        let object = resource("CacheCluster", json!({ "memory": memory }));
        let cluster: CacheCluster = serde_json::from_value(object.clone()).unwrap();
        prop_assert_eq!(broken_rules(&object, None).is_empty(), cluster.validate().is_ok());
    }

    #[test]
    fn the_rules_and_the_operator_agree_on_durations(min in DURATION, max in DURATION) {
        let spec = json!({ "cluster": "shop", "prefixes": [""], "ttl": { "min": min, "max": max } });
        let object = resource("CachePolicy", spec);
        let policy: CachePolicy = serde_json::from_value(object.clone()).unwrap();
        prop_assert_eq!(broken_rules(&object, None).is_empty(), policy.validate().is_ok());
    }
}
