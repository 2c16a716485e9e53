//! `If-Match` and `If-None-Match`, as in RFC 9110. An entry's `ETag` is its version in quotes.

use axum::http::{HeaderMap, HeaderName, header};

use crate::http::problem::Problem;

pub struct Conditions {
    pub must_match: Option<Versions>,
    pub must_not_match: Option<Versions>,
}

pub enum Versions {
    Any,
    Listed(Vec<String>),
}

impl Conditions {
    pub fn of(headers: &HeaderMap) -> Result<Self, Problem> {
        Ok(Self {
            must_match: Versions::of(headers, header::IF_MATCH)?,
            must_not_match: Versions::of(headers, header::IF_NONE_MATCH)?,
        })
    }

    /// `version` is `None` for an absent key.
    pub fn fails_match(&self, version: Option<&str>) -> bool {
        self.must_match.as_ref().is_some_and(|versions| !versions.include(version))
    }

    pub fn fails_none_match(&self, version: Option<&str>) -> bool {
        self.must_not_match.as_ref().is_some_and(|versions| versions.include(version))
    }
}

impl Versions {
    fn of(headers: &HeaderMap, name: HeaderName) -> Result<Option<Self>, Problem> {
        let lines: Vec<_> =
            headers.get_all(&name).iter().map(|line| String::from_utf8_lossy(line.as_bytes())).collect();
        if lines.is_empty() {
            return Ok(None);
        }
        let text = lines.join(",");
        let versions =
            if text == "*" { Some(Self::Any) } else { list(&text, name == header::IF_NONE_MATCH).map(Self::Listed) };
        let malformed =
            || Problem::bad_request(format_args!("{name}: {text}: must be * or ETags, each with its quotes"));
        versions.map(Some).ok_or_else(malformed)
    }

    fn include(&self, version: Option<&str>) -> bool {
        match (self, version) {
            (_, None) => false,
            (Self::Any, _) => true,
            (Self::Listed(versions), Some(version)) => versions.iter().any(|listed| listed == version),
        }
    }
}

fn list(mut text: &str, takes_weak: bool) -> Option<Vec<String>> {
    let mut versions = Vec::new();
    loop {
        let strong = text.strip_prefix("W/").unwrap_or(text);
        let (version, rest) = strong.strip_prefix('"')?.split_once('"')?;
        if takes_weak || strong.len() == text.len() {
            versions.push(version.to_owned());
        }
        text = rest.trim_start_matches([',', ' ', '\t']);
        if text.is_empty() {
            return Some(versions);
        }
    }
}
