//! The Secrets and ConfigMaps among the manifests. What is wrong with one matters only if a resource names it.

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use crate::references::{Entries, Kind, Lookup, Reference, Unavailable};

/// Those of one namespace.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Objects(BTreeMap<Reference, Result<Arc<Entries>, Unavailable>>);

#[derive(Clone, Copy)]
enum Encoding {
    Text,
    Base64,
}

impl Objects {
    /// Passes over a document of any other kind.
    pub fn add(&mut self, document: &Value) {
        // As in the API server, `stringData` comes last and wins.
        let (kind, sections) = match (document["apiVersion"].as_str(), document["kind"].as_str()) {
            (Some("v1"), Some("Secret")) => {
                (Kind::Secret, [("data", Encoding::Base64), ("stringData", Encoding::Text)])
            }
            (Some("v1"), Some("ConfigMap")) => {
                (Kind::ConfigMap, [("data", Encoding::Text), ("binaryData", Encoding::Base64)])
            }
            _ => return,
        };
        let Some(name) = document["metadata"]["name"].as_str() else { return };
        let entries = read_entries(document, sections).map(Arc::new).map_err(Unavailable::Unusable);
        let found = self.0.entry(Reference { kind, name: name.to_owned() }).or_insert_with(|| entries.clone());
        if *found != entries {
            *found = Err(Unavailable::Unusable("is defined twice, with different content; remove one".to_owned()));
        }
    }
}

impl Lookup for Objects {
    fn find(&self, reference: &Reference) -> Result<Arc<Entries>, Unavailable> {
        self.0.get(reference).cloned().unwrap_or(Err(Unavailable::Missing))
    }
}

fn read_entries(document: &Value, sections: [(&str, Encoding); 2]) -> Result<Entries, String> {
    let mut entries = Entries::new();
    for (section, encoding) in sections.into_iter().filter(|(section, _)| !document[section].is_null()) {
        let fields = document[section].as_object().ok_or_else(|| format!("must have a mapping as its {section}"))?;
        for (key, value) in fields {
            let text = value.as_str().or(value.is_null().then_some(""));
            let text = text.ok_or_else(|| format!("must have a string as {section}.{key}; put it in quotes"))?;
            let bytes = match encoding {
                Encoding::Text => text.into(),
                Encoding::Base64 => BASE64_STANDARD
                    .decode(text.replace(['\r', '\n'], ""))
                    .map_err(|_| format!("must have Base64 as {section}.{key}"))?,
            };
            entries.insert(key.clone(), bytes);
        }
    }
    Ok(entries)
}
