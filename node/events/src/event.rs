//! An event is a JSON object, whose fields are read as text.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

pub const MAX_EVENT_BYTES: usize = 64 << 10;

/// No message quotes the event, which may hold personal data.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadEvent {
    #[error("the event has more than {MAX_EVENT_BYTES} bytes")]
    TooLarge,
    #[error("the event is not a JSON object (line {line}, column {column})")]
    NotAnObject { line: usize, column: usize },
    #[error("the field {0} is missing or empty")]
    Missing(String),
    #[error("the field {0} must be text, a number, a boolean, or an array of those")]
    NotScalar(String),
    #[error("{template} would have more than {limit} values; send them in several events")]
    TooMany { template: String, limit: usize },
    #[error("{template} would be longer than {limit} bytes")]
    TooLong { template: String, limit: usize },
}

/// Values stay as they were written, so that a long number or `1.10` names the key that its sender meant.
pub struct Event<'a>(BTreeMap<String, &'a RawValue>);

impl<'a> Event<'a> {
    pub fn parse(payload: &'a [u8]) -> Result<Self, BadEvent> {
        if payload.len() > MAX_EVENT_BYTES {
            return Err(BadEvent::TooLarge);
        }
        serde_json::from_slice(payload.strip_prefix("\u{feff}".as_bytes()).unwrap_or(payload))
            .map(Self)
            .map_err(|error| BadEvent::NotAnObject { line: error.line(), column: error.column() })
    }

    /// `None` unless the field is a scalar.
    pub fn text(&self, name: &str) -> Option<String> {
        scalar(self.field(name)?)
    }

    /// A scalar, or those of an array. There is at least one, and none is empty.
    pub fn values(&self, name: &str) -> Result<Vec<String>, BadEvent> {
        let missing = || BadEvent::Missing(name.to_owned());
        let field = self.field(name).filter(|field| field.get() != "null").ok_or_else(missing)?;
        let items: Vec<&RawValue> = serde_json::from_str(field.get()).unwrap_or_else(|_| vec![field]);
        let values: Option<Vec<_>> = items.into_iter().map(scalar).collect();
        let values = values.ok_or_else(|| BadEvent::NotScalar(name.to_owned()))?;
        if values.is_empty() || values.iter().any(String::is_empty) { Err(missing()) } else { Ok(values) }
    }

    /// A dot reaches into an object, unless a field has the dot in its own name.
    fn field(&self, name: &str) -> Option<&'a RawValue> {
        self.0.get(name).copied().or_else(|| {
            let (outer, inner) = name.split_once('.')?;
            Self(serde_json::from_str(self.0.get(outer)?.get()).ok()?).field(inner)
        })
    }
}

fn scalar(value: &RawValue) -> Option<String> {
    match value.get().as_bytes().first()? {
        b'"' => serde_json::from_str(value.get()).ok(),
        b'{' | b'[' | b'n' => None,
        _ => Some(value.get().to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scalars_read_as_they_were_written() {
        let payload = br#"{"price": 1.10, "sku": 123456789012345678901234567890, "live": true, "name": "caf\u00e9",
            "data": {"item": {"id": 7}}, "data.kind": "flat"}"#;
        let event = Event::parse(payload).unwrap();
        let texts = ["price", "sku", "live", "name", "data.item.id", "data.kind"].map(|name| event.text(name).unwrap());
        assert_eq!(texts, ["1.10", "123456789012345678901234567890", "true", "café", "7", "flat"]);
        assert_eq!(["data", "data.item.id.deeper", "absent"].map(|name| event.text(name)), [None, None, None]);
    }

    #[test]
    fn only_a_json_object_of_bounded_size_is_an_event() {
        let nested = "[".repeat(MAX_EVENT_BYTES);
        for payload in [&b""[..], b"[]", b"\"text\"", b"null", b"{\"a\":", b"{} {}", b"\xff\xfe", nested.as_bytes()] {
            assert!(matches!(Event::parse(payload), Err(BadEvent::NotAnObject { .. })));
        }
        let large = format!(r#"{{"a":"{}"}}"#, "x".repeat(MAX_EVENT_BYTES));
        assert!(matches!(Event::parse(large.as_bytes()), Err(BadEvent::TooLarge)));
        assert!(Event::parse("\u{feff}{}\r\n".as_bytes()).is_ok());
    }
}
