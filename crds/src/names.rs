//! Kubernetes' rules for names, labels and annotations.

use std::sync::LazyLock;

use regex::Regex;
use schemars::Schema;
use schemars::transform::Transform;

use crate::problems::{Review, refusal, shown};
use crate::schema::Rule;

/// One kind of name.
pub(crate) struct Name {
    pub pattern: &'static str,
    pub max_length: usize,
    pub requirement: &'static str,
    compiled: LazyLock<Regex>,
}

macro_rules! name {
    ($pattern:literal, $max_length:literal, $requirement:literal) => {
        Name {
            pattern: $pattern,
            max_length: $max_length,
            requirement: $requirement,
            compiled: LazyLock::new(|| Regex::new($pattern).expect("the pattern is valid")),
        }
    };
}

/// A cluster names a Service, so it is a DNS-1035 label. It also names a StatefulSet, whose pods carry that name and
/// an 11-character revision in a label of at most 63.
pub(crate) static CLUSTER: Name = name!(
    "^[a-z]([-a-z0-9]*[a-z0-9])?$",
    52,
    "must be at most 52 lower-case letters, digits and hyphens, starting with a letter and not ending with a hyphen"
);
pub(crate) static NAMESPACE: Name = name!(
    "^[a-z0-9]([-a-z0-9]*[a-z0-9])?$",
    63,
    "must be at most 63 lower-case letters, digits and hyphens, starting and ending with a letter or digit"
);
pub(crate) static OBJECT: Name = name!(
    "^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$",
    253,
    "must be at most 253 lower-case letters, digits, hyphens and dots, starting and ending with a letter or digit"
);
pub(crate) static DATA_KEY: Name = name!(
    "^[.]?[-_A-Za-z0-9][-._A-Za-z0-9]*$",
    253,
    "must be a file name of letters, digits, hyphens, underscores and dots"
);
pub(crate) static USER: Name = name!(
    "^[A-Za-z0-9][-A-Za-z0-9_.@]*$",
    63,
    "must be at most 63 letters, digits, hyphens, underscores, dots and @, starting with a letter or digit"
);
/// The name of a source of events is part of a URL.
pub(crate) static SOURCE: Name = name!(
    "^[A-Za-z0-9][-A-Za-z0-9_.]*$",
    63,
    "must be at most 63 letters, digits, hyphens, underscores and dots, starting with a letter or digit"
);
pub(crate) static TOPIC: Name =
    name!("^[-A-Za-z0-9_.]+$", 249, "must be at most 249 letters, digits, hyphens, underscores and dots");
static KEY: Name = name!(
    "^[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$",
    63,
    "must be a key such as team or example.com/team: at most 63 letters, digits, hyphens, underscores and dots after \
     an optional domain"
);
static LABEL_VALUE: Name = name!(
    "^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$",
    63,
    "must be at most 63 letters, digits, hyphens, underscores and dots, starting and ending with a letter or digit"
);

impl Name {
    fn allows(&self, text: &str) -> bool {
        text.len() <= self.max_length && self.compiled.is_match(text)
    }

    pub fn read(&self, text: &str) -> Result<String, String> {
        if self.allows(text) { Ok(text.to_owned()) } else { Err(refusal(text, self.requirement)) }
    }

    pub fn review(&self, review: &mut Review, field: &str, text: Option<&str>) {
        review.take(field, text.map(|text| self.read(text)).transpose());
    }

    /// The same test in CEL, of the string that `subject` evaluates to.
    pub fn expression(&self, subject: &str) -> String {
        format!("{subject}.size() <= {} && {subject}.matches('{}')", self.max_length, self.pattern)
    }
}

impl Transform for &Name {
    fn transform(&mut self, schema: &mut Schema) {
        schema.insert("maxLength".into(), self.max_length.into());
        Rule::new(self.expression("self"), self.requirement).transform(schema);
    }
}

/// `names` are those of the items of the list `field`.
pub(crate) fn review_distinct<'a>(review: &mut Review, field: &str, names: impl Iterator<Item = &'a String>) {
    let mut seen = std::collections::HashSet::new();
    for (index, name) in names.enumerate().filter(|(_, name)| !seen.insert(*name)) {
        review
            .refuse(format!("{field}[{index}].name"), format!("{} is listed twice; rename or remove one", shown(name)));
    }
}

fn is_key(key: &str) -> bool {
    match key.split_once('/') {
        Some((domain, name)) => OBJECT.allows(domain) && KEY.allows(name),
        None => KEY.allows(key),
    }
}

pub(crate) fn review_labels<'a>(
    review: &mut Review,
    field: &str,
    labels: impl IntoIterator<Item = (&'a String, &'a String)>,
) {
    for (key, value) in labels {
        let reading = if is_key(key) { LABEL_VALUE.read(value) } else { Err(refusal(key, KEY.requirement)) };
        review.take(&format!("{field}.{key}"), reading);
    }
}

pub(crate) fn review_annotations<'a>(review: &mut Review, field: &str, keys: impl IntoIterator<Item = &'a String>) {
    for key in keys.into_iter().filter(|key| !is_key(&key.to_ascii_lowercase())) {
        review.refuse(format!("{field}.{key}"), refusal(key, KEY.requirement));
    }
}
