//! Holds a value against a structural schema as the API server does under strict field validation: everything but
//! patterns, CEL rules and the range of a quantity, which the `read` of each kind of field repeats.

use serde_json::{Map, Value};

use crate::problems::{Review, refusal, shown};

/// Reports what is wrong with `value`, and removes nulls, unknown fields and fields of the wrong type from it, so
/// that later checks can still read the rest. Returns whether `value` itself has the right type.
pub(crate) fn review(review: &mut Review, schema: &Value, field: &str, value: &mut Value) -> bool {
    if let Some(message) = wrong_type(schema, value) {
        review.refuse(field, message);
        return false;
    }
    if let Some(message) = out_of_bounds(schema, value) {
        review.refuse(field, message);
    }
    if let Some(choices) = schema["enum"].as_array().filter(|choices| !choices.contains(value)) {
        let names: Vec<_> = choices.iter().filter_map(Value::as_str).collect();
        review.refuse(field, refusal(value, &format!("must be one of {}", names.join(", "))));
        return false;
    }
    match value {
        Value::Object(fields) => review_fields(review, schema, field, fields),
        Value::Array(items) => return review_items(review, schema, field, items),
        _ => {}
    }
    true
}

pub(crate) fn child_path(parent: &str, name: &str) -> String {
    if parent.is_empty() { name.to_owned() } else { format!("{parent}.{name}") }
}

/// The one of `known` that `written` is most likely a slip for.
pub(crate) fn nearest<'a>(written: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let written: String = written.chars().take(64).collect::<String>().to_lowercase();
    let similarity = |name: &str| {
        let name = name.to_lowercase();
        let begins_alike = written.len() >= 3 && (name.starts_with(&written) || written.starts_with(&name));
        strsim::normalized_damerau_levenshtein(&written, &name).max(if begins_alike { 0.6 } else { 0.0 })
    };
    let scored = known.into_iter().map(|name| (similarity(name), name)).filter(|(score, _)| *score >= 0.6);
    scored.max_by(|left, right| left.0.total_cmp(&right.0)).map(|(_, name)| name)
}

fn review_fields(found: &mut Review, schema: &Value, parent: &str, fields: &mut Map<String, Value>) {
    for name in schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str) {
        if fields.get(name).is_none_or(Value::is_null) {
            found.refuse(child_path(parent, name), "is required");
        }
    }
    let known = schema["properties"].as_object();
    fields.retain(|name, value| {
        let field = child_path(parent, name);
        match (schema["properties"].get(name).or(schema.get("additionalProperties")), known) {
            (Some(schema), _) => !value.is_null() && review(found, schema, &field, value),
            (None, Some(known)) => {
                found.refuse(field, unknown_field(name, known));
                false
            }
            (None, None) => !value.is_null(),
        }
    });
}

fn unknown_field(name: &str, known: &Map<String, Value>) -> String {
    let names = || known.keys().map(String::as_str);
    match nearest(name, names()) {
        Some(near) => format!("unknown field; did you mean {near}?"),
        None if known.is_empty() => "unknown field; there are no fields here".to_owned(),
        None => format!("unknown field; the fields here are {}", names().collect::<Vec<_>>().join(", ")),
    }
}

fn review_items(found: &mut Review, schema: &Value, parent: &str, items: &mut [Value]) -> bool {
    let mut seen = std::collections::HashSet::new();
    let mut well_typed = true;
    for (index, item) in items.iter_mut().enumerate() {
        let field = format!("{parent}[{index}]");
        well_typed &= review(found, &schema["items"], &field, item);
        if schema["x-kubernetes-list-type"] == "set" && !seen.insert(item.to_string()) {
            found.refuse(field, format!("{} is listed twice; remove one", shown(item)));
        }
    }
    well_typed
}

fn wrong_type(schema: &Value, value: &mut Value) -> Option<String> {
    // A pod's quantities may be any number, though their schema says integer or string.
    if schema["format"] == "quantity" && value.is_number() {
        *value = value.to_string().into();
    }
    let (fits, wanted) = match schema["type"].as_str() {
        Some("object") => (value.is_object(), "a mapping of fields"),
        Some("array") => (value.is_array(), "a list"),
        Some("string") => (value.is_string(), "a string"),
        Some("boolean") => (value.is_boolean(), "true or false"),
        Some("number") => (value.is_number(), "a number"),
        Some("integer") if schema["format"] == "int32" && value.is_i64() => {
            (value.as_i64().is_some_and(|number| i32::try_from(number).is_ok()), "a whole number of 32 bits")
        }
        Some("integer") => (value.is_i64(), "a whole number"),
        _ if schema["x-kubernetes-int-or-string"] == true => {
            (value.is_i64() || value.is_string(), "a whole number or a string")
        }
        _ => return None,
    };
    if fits {
        return None;
    }
    // A scalar's own rule or range says more about what would be right than its type does.
    let own_rule = schema["x-kubernetes-validations"][0]["message"].as_str();
    let own_rule = own_rule.filter(|message| schema["type"] != "object" && message.starts_with("must"));
    let range = || range_requirement(schema).filter(|_| value.is_number() && !value.is_f64());
    let requirement = own_rule.map(str::to_owned).or_else(range).unwrap_or_else(|| format!("must be {wanted}"));
    let hint = match (schema["type"].as_str(), &*value) {
        (Some("string"), Value::Bool(_) | Value::Number(_)) if own_rule.is_none() => "; put it in quotes",
        (Some("string"), Value::Object(fields)) if fields.len() == 1 && fields.values().all(Value::is_null) => {
            "; put it in quotes, since YAML takes a final colon for the start of a mapping"
        }
        (Some("integer"), Value::String(text)) if text.parse::<i64>().is_ok() => "; remove the quotes",
        (Some("boolean"), Value::String(text)) if text.parse::<bool>().is_ok() => "; remove the quotes",
        _ => "",
    };
    Some(refusal(value, &requirement) + hint)
}

fn range_requirement(schema: &Value) -> Option<String> {
    Some(format!("must be from {} to {}", schema["minimum"].as_f64()?, schema["maximum"].as_f64()?))
}

fn out_of_bounds(schema: &Value, value: &Value) -> Option<String> {
    let (length, unit, min_key, max_key) = match value {
        Value::Number(number) if schema["type"] == "integer" => {
            let allowed = schema["minimum"].as_f64()?..=schema["maximum"].as_f64()?;
            let requirement = range_requirement(schema)?;
            return (!allowed.contains(&number.as_f64()?)).then(|| refusal(value, &requirement));
        }
        Value::String(text) => (text.chars().count(), "characters", "minLength", "maxLength"),
        Value::Array(items) => (items.len(), "items", "minItems", "maxItems"),
        Value::Object(fields) => (fields.len(), "entries", "minProperties", "maxProperties"),
        Value::Null | Value::Bool(_) | Value::Number(_) => return None,
    };
    let (min, max) = (schema[min_key].as_u64().unwrap_or(0), schema[max_key].as_u64()?);
    (!(min..=max).contains(&(length as u64))).then(|| format!("must have from {min} to {max} {unit}, not {length}"))
}
