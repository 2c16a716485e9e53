//! A request's query parameters.

use std::ops::RangeInclusive;

use epsilon_control::policy::DATABASE_COUNT;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, percent_decode_str, percent_encode};

use crate::commands::MAX_PAGE_KEYS;
use crate::http::problem::Problem;

const MAX_TIMEOUT_MS: u64 = 300_000;
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b':');

#[derive(Default)]
pub struct Options {
    pub database: Option<u8>,
    pub timeout_ms: Option<u64>,
    pub ttl_ms: Option<u64>,
    pub tags: Vec<Vec<u8>>,
    pub tiers: Option<String>,
    pub durability: Option<String>,
    pub prefix: Option<Vec<u8>>,
    pub from: Option<Vec<u8>>,
    pub after: Option<Vec<u8>>,
    pub before: Option<Vec<u8>>,
    pub limit: Option<u64>,
}

impl Options {
    pub fn parse(query: &str, allowed: &[&str]) -> Result<Self, Problem> {
        let (mut options, mut seen) = (Self::default(), Vec::new());
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            let (name, escaped) = parameter.split_once('=').unwrap_or((parameter, ""));
            let refuse = |reason: &str| Problem::bad_request(format_args!("{name}={escaped}: {reason}"));
            if name != "tag" && seen.contains(&name) {
                return Err(refuse("may be given only once"));
            }
            seen.push(name);
            let value = unescape(&escaped.replace('+', " "))?;
            options.set(name, value, allowed).map_err(|reason| refuse(&reason))?;
        }
        Ok(options)
    }

    fn set(&mut self, name: &str, value: Vec<u8>, allowed: &[&str]) -> Result<(), String> {
        let text = String::from_utf8_lossy(&value);
        match if allowed.contains(&name) { name } else { "" } {
            "database" => self.database = Some(number(&text, 0..=u64::from(DATABASE_COUNT) - 1)? as u8),
            "limit" => self.limit = Some(number(&text, 1..=MAX_PAGE_KEYS as u64)?),
            "ttl" => self.ttl_ms = Some(duration_ms(&text).ok_or("must be a duration such as 500ms, 30s or 12h")?),
            "timeout" => {
                let timeout_ms = duration_ms(&text).filter(|&timeout_ms| timeout_ms <= MAX_TIMEOUT_MS);
                self.timeout_ms = Some(timeout_ms.ok_or("must be a duration from 1ms to 5m, such as 250ms")?);
            }
            "tiers" => {
                text.split(',').try_for_each(|tier| one_of(tier, &["L1", "L2", "L3", "origin"]))?;
                self.tiers = Some(text.into_owned());
            }
            "durability" => {
                one_of(&text, &["memory", "replicated", "disk"])?;
                self.durability = Some(text.into_owned());
            }
            "tag" => self.tags.push(value),
            "prefix" => self.prefix = Some(value),
            "from" => self.from = Some(value),
            "after" => self.after = Some(value),
            "before" => self.before = Some(value),
            _ => return Err(format!("no such option; this route takes {}", allowed.join(", "))),
        }
        Ok(())
    }
}

/// A stray `%` is refused, since guessing would give two spellings of a key different meanings.
pub fn unescape(text: &str) -> Result<Vec<u8>, Problem> {
    let is_escape =
        |rest: &str| rest.as_bytes().get(..2).is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit));
    if !text.split('%').skip(1).all(is_escape) {
        return Err(Problem::bad_request(format_args!("{text}: % must be followed by two hex digits; write % as %25")));
    }
    Ok(percent_decode_str(text).collect())
}

pub fn escape(bytes: &[u8]) -> PercentEncode<'_> {
    percent_encode(bytes, RESERVED)
}

fn number(text: &str, range: RangeInclusive<u64>) -> Result<u64, String> {
    let number = text.parse().ok().filter(|number| range.contains(number));
    number.ok_or_else(|| format!("must be a number from {} to {}", range.start(), range.end()))
}

fn duration_ms(text: &str) -> Option<u64> {
    epsilon_crds::field::parse_duration(text)
        .map(|duration| duration.as_millis() as u64)
        .filter(|&duration_ms| duration_ms > 0)
}

fn one_of(word: &str, words: &[&str]) -> Result<(), String> {
    let is_known = words.iter().any(|known| known.eq_ignore_ascii_case(word));
    if is_known { Ok(()) } else { Err(format!("{word:?} is not one of {}", words.join(", "))) }
}
