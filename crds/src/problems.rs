//! What is wrong with a resource, field by field.

use std::fmt;
use std::sync::LazyLock;

use regex::Regex;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {message}")]
pub struct Problem {
    /// A path such as `spec.prefixes[1]`.
    pub field: String,
    /// Names the value and what would be right.
    pub message: String,
}

/// One problem or more. Displays on one line, to suit a condition or an Event.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problems(Vec<Problem>);

impl std::ops::Deref for Problems {
    type Target = [Problem];

    fn deref(&self) -> &[Problem] {
        &self.0
    }
}

impl IntoIterator for Problems {
    type Item = Problem;
    type IntoIter = std::vec::IntoIter<Problem>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

impl fmt::Display for Problems {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.iter().map(Problem::to_string).collect::<Vec<_>>().join("; "))
    }
}

impl std::error::Error for Problems {}

/// Gathers problems, so that one pass over a resource reports them all.
#[derive(Default)]
pub(crate) struct Review(Vec<Problem>);

impl Review {
    pub fn refuse(&mut self, field: impl Into<String>, message: impl Into<String>) {
        self.0.push(Problem { field: field.into(), message: message.into() });
    }

    /// The value that was read, or a placeholder that [`Review::conclude`] never lets out.
    pub fn take<T: Default>(&mut self, field: &str, reading: Result<T, String>) -> T {
        reading.unwrap_or_else(|message| {
            self.refuse(field, message);
            T::default()
        })
    }

    /// Whether none of these fields has been refused, so that comparing them makes sense.
    pub fn accepts(&self, fields: &[&str]) -> bool {
        self.0.iter().all(|problem| !fields.contains(&problem.field.as_str()))
    }

    pub fn into_problems(self) -> Vec<Problem> {
        self.0
    }

    pub fn conclude<T>(self, value: T) -> Result<T, Problems> {
        if self.0.is_empty() { Ok(value) } else { Err(Problems(self.0)) }
    }
}

/// A value as a message shows it: in JSON, and cut short if it is long.
pub(crate) fn shown(value: &(impl serde::Serialize + ?Sized)) -> String {
    const MAX_CHARACTERS: usize = 70;
    // A URL that was written in the wrong place may hold a password.
    static CREDENTIALS: LazyLock<Regex> = LazyLock::new(|| Regex::new("://[^\"]*@").expect("the pattern is valid"));
    let text = serde_json::to_string(value).unwrap_or_default();
    let text = CREDENTIALS.replace_all(&text, "://...@").into_owned();
    match text.char_indices().nth(MAX_CHARACTERS) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text,
    }
}

/// The message for a value that breaks `requirement`, a phrase that starts with "must".
pub(crate) fn refusal(value: &(impl serde::Serialize + ?Sized), requirement: &str) -> String {
    format!("{requirement}, not {}", shown(value))
}
