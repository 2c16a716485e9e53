//! From text to the JSON that kubectl would send, with the line of every field.

use std::fmt;
use std::path::Path;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::Value;
use serde_saphyr::{MessageFormatter, Spanned, UserMessageFormatter};

use super::Finding;

const MAX_DEPTH: usize = 32;
const MAX_DOCUMENTS: usize = 10_000;
/// Both limits count what aliases expand to.
const MAX_NODES: usize = 250_000;
const MAX_SCALAR_BYTES: usize = 8 << 20;

pub(super) struct Document {
    pub value: Value,
    root: Placed,
}

/// A node, and the line of its key or, if it has none, its own.
struct Placed {
    line: u64,
    node: Node,
}

enum Node {
    Scalar(Value),
    List(Vec<Placed>),
    Mapping(Vec<(String, Placed)>),
}

/// The documents of a file. A `List`, which is what `kubectl get -o yaml` prints, stands for its items.
pub(super) fn parse(file: &Path, text: &str) -> Result<Vec<Document>, Finding> {
    let options = serde_saphyr::options! {
        budget: serde_saphyr::budget! {
            max_depth: MAX_DEPTH,
            max_documents: MAX_DOCUMENTS,
            max_nodes: MAX_NODES,
            max_total_scalar_bytes: MAX_SCALAR_BYTES,
            enforce_alias_anchor_ratio: false,
        },
        // Kubernetes reads YAML 1.1, in which 010 is eight.
        legacy_octal_numbers: true,
        emit_comments: false,
        with_snippet: false,
    };
    let roots: Vec<Placed> = serde_saphyr::from_str_multiple_with_options(text, options).map_err(|error| Finding {
        line: error.location().map(|location| location.line()),
        ..Finding::of(file, explain(&error, text))
    })?;
    let documents = roots.into_iter().flat_map(Placed::into_resources);
    Ok(documents.map(|root| Document { value: root.to_value(), root }).collect())
}

fn explain(error: &serde_saphyr::Error, text: &str) -> String {
    if error.budget_breach().is_some() {
        return format!(
            "holds too much: a file may have {MAX_DOCUMENTS} documents and {MAX_NODES} values, nested {MAX_DEPTH} \
             deep, with {} MiB of text once its aliases are expanded",
            MAX_SCALAR_BYTES >> 20
        );
    }
    let hint = error.location().and_then(|location| likely_cause(text, location.line() as usize)).unwrap_or_default();
    format!("is not valid YAML: {}{hint}", UserMessageFormatter.format_message(error))
}

/// Causes that the parser's own message does not point to. It may stumble as late as the line after one.
fn likely_cause(text: &str, line: usize) -> Option<String> {
    const CAUSES: [(&str, &str); 2] = [
        ("\u{a0}", "has a no-break space; replace it with a plain one"),
        ("{{", "looks like a template; render it first"),
    ];
    text.lines().zip(1..=line).skip(line.saturating_sub(2)).find_map(|(content, number)| {
        let (_, cause) = CAUSES.iter().find(|(sign, _)| content.contains(sign))?;
        Some(format!(" (line {number} {cause})"))
    })
}

impl Document {
    /// The line of a field such as `spec.prefixes[1]` or, if it is absent, of the nearest field that would hold it.
    pub fn line_of(&self, field: &str) -> u64 {
        let (mut placed, mut rest) = (&self.root, field);
        while let Some((child, below)) = placed.step(rest) {
            (placed, rest) = (child, below.strip_prefix('.').unwrap_or(below));
        }
        placed.line
    }
}

impl Placed {
    /// The child that `path` starts with, and the rest of the path.
    fn step<'a>(&self, path: &'a str) -> Option<(&Self, &'a str)> {
        match &self.node {
            Node::Scalar(_) => None,
            Node::List(items) => {
                let (index, rest) = path.strip_prefix('[')?.split_once(']')?;
                Some((items.get(index.parse::<usize>().ok()?)?, rest))
            }
            // A label's key may hold dots, so the longest key that fits is the one meant.
            Node::Mapping(fields) => fields
                .iter()
                .filter_map(|(key, child)| Some((child, path.strip_prefix(key.as_str())?)))
                .filter(|(_, rest)| rest.is_empty() || rest.starts_with(['.', '[']))
                .min_by_key(|(_, rest)| rest.len()),
        }
    }

    fn into_resources(mut self) -> Vec<Self> {
        let is_list = self
            .step("kind")
            .is_some_and(|(kind, _)| matches!(&kind.node, Node::Scalar(Value::String(kind)) if kind.ends_with("List")));
        if is_list
            && let Node::Mapping(fields) = &mut self.node
            && let Some((_, Self { node: Node::List(items), .. })) = fields.iter_mut().find(|(key, _)| key == "items")
        {
            return std::mem::take(items);
        }
        vec![self]
    }

    fn to_value(&self) -> Value {
        match &self.node {
            Node::Scalar(value) => value.clone(),
            Node::List(items) => items.iter().map(Self::to_value).collect(),
            Node::Mapping(fields) => fields.iter().map(|(key, child)| (key.clone(), child.to_value())).collect(),
        }
    }
}

impl<'de> Deserialize<'de> for Placed {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let spanned = Spanned::<Node>::deserialize(deserializer)?;
        Ok(Self { line: spanned.referenced.line(), node: spanned.value })
    }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(NodeVisitor)
    }
}

struct NodeVisitor;

impl<'de> Visitor<'de> for NodeVisitor {
    type Value = Node;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a value that JSON can hold")
    }

    fn visit_unit<E>(self) -> Result<Node, E> {
        Ok(Node::Scalar(Value::Null))
    }

    fn visit_bool<E>(self, value: bool) -> Result<Node, E> {
        Ok(Node::Scalar(value.into()))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Node, E> {
        Ok(Node::Scalar(value.into()))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Node, E> {
        Ok(Node::Scalar(value.into()))
    }

    /// kubectl sends `3.0` and `1e6` as whole numbers.
    fn visit_f64<E>(self, value: f64) -> Result<Node, E> {
        let is_whole = value.fract() == 0.0 && value.abs() < i64::MAX as f64;
        Ok(Node::Scalar(if is_whole { (value as i64).into() } else { value.into() }))
    }

    fn visit_str<E>(self, value: &str) -> Result<Node, E> {
        Ok(Node::Scalar(value.into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Node, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose()).collect::<Result<_, _>>().map(Node::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Node, A::Error> {
        let mut fields = Vec::new();
        while let Some((key, node)) = entries.next_entry::<Spanned<String>, Node>()? {
            fields.push((key.value, Placed { line: key.referenced.line(), node }));
        }
        Ok(Node::Mapping(fields))
    }
}
