//! Whether a live object already says all that a desired one does.

use serde_json::Value;

use crate::quantity::thousandths;

/// Flags that the API server stores only when true. For any other, such as `automountServiceAccountToken`, absent
/// and false differ.
const OMITTED_WHEN_FALSE: [&str; 8] =
    ["hostIPC", "hostNetwork", "hostPID", "publishNotReadyAddresses", "readOnly", "stdin", "stdinOnce", "tty"];
/// Fields that hold a quantity, or a map of them.
const QUANTITY_FIELDS: [&str; 5] = ["divisor", "limits", "overhead", "requests", "sizeLimit"];

pub fn is_satisfied(desired: &Value, live: &Value) -> bool {
    field_is_satisfied("", desired, live)
}

/// An absent field is `Null`.
fn field_is_satisfied(field: &str, desired: &Value, live: &Value) -> bool {
    match (desired, live) {
        (Value::Null, _) => true,
        // One more label in a selector is no harmless addition: it selects other pods.
        (Value::Object(_), _) if field == "selector" => is_satisfied(desired, live) && is_satisfied(live, desired),
        (Value::Object(fields), _) => fields.iter().all(|(key, value)| {
            let meaning = if QUANTITY_FIELDS.contains(&field) { field } else { key };
            field_is_satisfied(meaning, value, &live[key])
        }),
        (Value::Array(wanted), Value::Array(present)) if wanted.iter().all(Value::is_object) => {
            wanted.iter().all(|wanted| present.iter().any(|present| is_satisfied(wanted, present)))
        }
        (Value::String(wanted), Value::String(present)) if QUANTITY_FIELDS.contains(&field) => {
            wanted == present || thousandths(wanted).is_some_and(|amount| Some(amount) == thousandths(present))
        }
        (Value::Array(items), Value::Null) => items.is_empty(),
        (Value::String(text), Value::Null) => text.is_empty(),
        (Value::Number(number), Value::Null) => number.as_i64() == Some(0),
        (Value::Bool(flag), Value::Null) => !flag && OMITTED_WHEN_FALSE.contains(&field),
        _ => desired == live,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn defaults_and_additions_satisfy() {
        for (desired, live) in [
            (json!({"a": 1}), json!({"a": 1, "defaulted": 2})),
            (json!({"ports": [{"port": 1}]}), json!({"ports": [{"port": 9}, {"port": 1, "protocol": "TCP"}]})),
            (json!({"labels": {}, "args": [], "value": "", "hostPort": 0, "readOnly": false}), json!({})),
        ] {
            assert!(is_satisfied(&desired, &live), "{desired} by {live}");
        }
    }

    #[test]
    fn edits_and_removals_do_not_satisfy() {
        for (desired, live) in [
            (json!({"replicas": 0}), json!({"replicas": 3})),
            (json!({"labels": {"a": "b"}}), json!({})),
            (json!({"ports": [{"port": 1}, {"port": 2}]}), json!({"ports": [{"port": 1}]})),
            (json!({"command": ["a", "b"]}), json!({"command": ["a", "b", "c"]})),
            (json!({"selector": {"a": "b"}}), json!({"selector": {"a": "b", "c": "d"}})),
            (json!({"automountServiceAccountToken": false}), json!({})),
            (json!({"value": "1024Mi"}), json!({"value": "1Gi"})),
        ] {
            assert!(!is_satisfied(&desired, &live), "{desired} by {live}");
        }
    }

    #[test]
    fn quantities_are_compared_by_amount() {
        let same = |ours, theirs| is_satisfied(&json!({"limits": {"cpu": ours}}), &json!({"limits": {"cpu": theirs}}));
        for (ours, theirs) in [
            ("1024Mi", "1Gi"),
            ("1073741824", "1Gi"),
            ("1.5Gi", "1536Mi"),
            ("0.1Gi", "107374182400m"),
            (".25", "250m"),
            ("1e3", "1k"),
            ("100u", "1m"),
        ] {
            assert!(same(ours, theirs), "{ours} and {theirs}");
        }
        for (ours, theirs) in [("1G", "1Gi"), ("1073741825", "1Gi"), ("lots", "plenty"), ("1e9999", "2e9999")] {
            assert!(!same(ours, theirs), "{ours} and {theirs}");
        }
    }
}
