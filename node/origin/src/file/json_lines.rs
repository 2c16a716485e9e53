//! One JSON object on each line.

use std::collections::BTreeMap;

use epsilon_control::origin::Table;
use serde_json::value::RawValue;

use super::rows::Builder;
use super::{Cause, Flaw, places_of, text};

/// Values stay as they were written, so that no number is rounded and no object reordered.
type Object<'a> = BTreeMap<String, &'a RawValue>;

pub fn is_json(text: &str, file_name: &str) -> bool {
    let extension = file_name.rsplit('.').next().unwrap_or_default().to_ascii_lowercase();
    matches!(&*extension, "json" | "jsonl" | "ndjson")
        || text.trim_start().strip_prefix(['{', '[']).is_some_and(|rest| rest.trim_start().starts_with(['"', '{']))
}

pub fn read(text: &str, table: &Table, rows: &mut Builder) -> Result<(), Flaw> {
    if let Some((number, _)) = text::filled_lines(text).next().filter(|(_, line)| line.starts_with('[')) {
        return Err((number, Cause::JsonArray));
    }
    // Lines above the first brace are a title, unless there is nothing else.
    let title_lines = text::filled_lines(text).position(|(_, line)| line.contains('{')).unwrap_or(0);
    for (number, line) in text::filled_lines(text).skip(title_lines) {
        if let Some((key, value)) = entry(line, table).map_err(|cause| (number, cause))? {
            rows.push(number, &key, &value)?;
        }
    }
    Ok(())
}

/// `None` if the value is null.
fn entry(line: &str, table: &Table) -> Result<Option<(String, String)>, Cause> {
    let object: Object = serde_json::from_str(line).map_err(|error| Cause::NotJson(error.column().max(1)))?;
    let key = field(&object, &table.key_column)?;
    if !key.starts_with(|first: char| matches!(first, '"' | '-' | '0'..='9')) {
        return Err(Cause::KeyNotText);
    }
    let value = table.value_column.as_ref().map_or(Ok(line), |name| field(&object, name))?;
    Ok((value != "null").then(|| (unquoted(key), unquoted(value))))
}

fn field<'a>(object: &Object<'a>, name: &str) -> Result<&'a str, Cause> {
    let value = match places_of(name, object.keys().map(String::as_str))[..] {
        [place] => object.values().nth(place),
        _ => None,
    };
    value.map(|&value| value.get()).ok_or_else(|| Cause::NoField(name.to_owned()))
}

/// A string's text, or any other JSON as it is.
fn unquoted(json: &str) -> String {
    serde_json::from_str(json).unwrap_or_else(|_| json.to_owned())
}
