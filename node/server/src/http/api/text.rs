//! Keys and values in JSON, which cannot hold every byte: a string where that will do, and else `{"base64": "..."}`.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Text(pub Bytes);

#[derive(Serialize, Deserialize)]
#[serde(untagged, deny_unknown_fields, expecting = r#"expected a string or {"base64": "..."}"#)]
enum Form {
    Plain(String),
    Encoded { base64: String },
}

impl AsRef<[u8]> for Text {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Serialize for Text {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        // JSON would spend six bytes on each of these.
        let is_control = |byte: u8| byte < b' ' && !b"\t\n\r".contains(&byte);
        match str::from_utf8(&self.0) {
            Ok(text) if !text.bytes().any(is_control) => serializer.serialize_str(text),
            _ => Form::Encoded { base64: BASE64_STANDARD.encode(&self.0) }.serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(match Form::deserialize(deserializer)? {
            Form::Plain(text) => text.into(),
            Form::Encoded { base64 } => {
                BASE64_STANDARD.decode(base64).map_err(|error| Error::custom(format_args!("base64: {error}")))?.into()
            }
        }))
    }
}
