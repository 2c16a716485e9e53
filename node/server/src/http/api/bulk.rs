//! The routes that are about many keys, and speak JSON.

use axum::body::Body;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use indexmap::IndexSet;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::answer::Answer;
use super::caller::Caller;
use super::command::Command;
use super::options::{Options, escape};
use super::text::Text;
use crate::commands::DEFAULT_PAGE_KEYS;
use crate::http::problem::Problem;

const JSON: &str = "application/json";
const MAX_JSON_BYTES: usize = 1 << 20;
const MAX_BATCH_KEYS: usize = 1000;
/// For the keys and values of one reply. A small node allows less.
const MAX_REPLY_BYTES: usize = 16 << 20;
/// A batch is fetched in rounds that grow by this factor, so that one of large values is stopped early.
const ROUND_GROWTH: usize = 8;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Batch {
    keys: Vec<Text>,
}

#[derive(Default, Serialize)]
struct Found {
    hits: Vec<Hit>,
    misses: Vec<Text>,
}

#[derive(Serialize)]
struct Hit {
    key: Text,
    value: Text,
}

#[derive(Serialize)]
struct Page {
    keys: Vec<Text>,
    #[serde(skip_serializing_if = "Option::is_none")]
    next: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Invalidation {
    key: Option<Text>,
    tag: Option<Text>,
    prefix: Option<Text>,
    pattern: Option<Text>,
    policy: Option<Text>,
    #[serde(default)]
    all: bool,
    reason: Option<String>,
    source: Option<String>,
    propagation: Option<String>,
    #[serde(default)]
    count: bool,
}

#[derive(Serialize)]
struct Invalidated<'a> {
    state: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    count: Option<i64>,
}

pub async fn get(mut caller: Caller, head: &Parts, body: Body) -> Result<Response, Problem> {
    let Batch { keys } = read_json(&mut caller, head, body).await?;
    if keys.len() > MAX_BATCH_KEYS {
        let advice = format!("keys has {} items; a batch may have at most {MAX_BATCH_KEYS}", keys.len());
        return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, advice));
    }
    let mut keys = IndexSet::<Text>::from_iter(keys).into_iter();
    let (mut found, mut found_bytes, mut round_keys) = (Found::default(), 0, ROUND_GROWTH);
    while keys.len() > 0 {
        let round = caller.run(Command::new("EPSILON.MGET").with_all(keys.by_ref().take(round_keys))).await?;
        for (key, value) in round.field("hits").pairs() {
            let hit = Hit { key: text(key)?, value: text(value)? };
            found_bytes += hit.key.0.len() + hit.value.0.len();
            found.hits.push(hit);
        }
        found.misses.extend(texts(round.field("misses"))?);
        let room_bytes = room_bytes(&caller, found_bytes)?;
        caller.hold(found_bytes)?;
        let hit_bytes = found_bytes / found.hits.len().max(1);
        round_keys = (room_bytes / hit_bytes.max(1)).clamp(1, round_keys * ROUND_GROWTH);
    }
    respond(caller, StatusCode::OK, &found)
}

pub async fn list(mut caller: Caller, head: &Parts, options: &Options) -> Result<Response, Problem> {
    let limit = options.limit.unwrap_or(DEFAULT_PAGE_KEYS as u64);
    let command = Command::new("EPSILON.KEYS")
        .option("PREFIX", &options.prefix)
        .option("FROM", &options.from)
        .option("AFTER", &options.after)
        .option("BEFORE", &options.before)
        .number("LIMIT", Some(limit));
    let keys = texts(&caller.run(command).await?)?;
    room_bytes(&caller, keys.iter().map(|key| key.0.len()).sum())?;
    let next = keys.last().filter(|_| keys.len() as u64 == limit).map(|last| {
        let parameters = head.uri.query().unwrap_or_default().split('&');
        let kept = parameters.filter(|parameter| !matches!(parameter.split('=').next(), Some("" | "from" | "after")));
        let kept: String = kept.flat_map(|parameter| [parameter, "&"]).collect();
        format!("{}?{kept}after={}", head.uri.path(), escape(&last.0))
    });
    respond(caller, StatusCode::OK, &Page { keys, next })
}

pub async fn invalidate(mut caller: Caller, head: &Parts, options: &Options, body: Body) -> Result<Response, Problem> {
    let order: Invalidation = read_json(&mut caller, head, body).await?;
    let targets = [
        ("KEY", order.key),
        ("TAG", order.tag),
        ("PREFIX", order.prefix),
        ("PATTERN", order.pattern),
        ("POLICY", order.policy),
    ];
    if targets.iter().filter(|(_, target)| target.is_some()).count() + usize::from(order.all) != 1 {
        return Err(Problem::bad_request(r#"give exactly one of key, tag, prefix, pattern, policy and "all": true"#));
    }
    let command = (targets.into_iter())
        .fold(Command::new("EPSILON.INVALIDATE"), |command, (keyword, target)| command.option(keyword, target))
        .with_all(order.all.then_some("ALL"))
        .option("REASON", order.reason)
        .option("SOURCE", [order.source.as_deref().unwrap_or("http")])
        .option("PROPAGATION", order.propagation)
        .number("TIMEOUT", options.timeout_ms)
        .with_all(order.count.then_some("COUNT"));
    let report = caller.run(command).await?;
    let state = report.field("state").word().ok_or_else(Problem::unexpected_reply)?;
    let status = if state == "confirmed" { StatusCode::OK } else { StatusCode::ACCEPTED };
    respond(caller, status, &Invalidated { state, count: report.field("count").integer() })
}

/// For a command whose reply is JSON already.
pub async fn relay(mut caller: Caller, command: &str) -> Result<Response, Problem> {
    let Text(json) = text(&caller.run(Command::new(command)).await?)?;
    respond_with(caller, StatusCode::OK, json)
}

/// Insists on the type, which a web page cannot send to another site without leave.
async fn read_json<T: DeserializeOwned>(caller: &mut Caller, head: &Parts, body: Body) -> Result<T, Problem> {
    let media_type = head.headers.get(header::CONTENT_TYPE).and_then(|text| text.to_str().ok()?.split(';').next());
    if !media_type.is_some_and(|media_type| media_type.trim().eq_ignore_ascii_case(JSON)) {
        return Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, format_args!("Content-Type must be {JSON}")));
    }
    let bytes = caller.read(body, MAX_JSON_BYTES).await?;
    let json = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
    // serde would also fill the fields from an array, by position.
    if !json.trim_ascii_start().starts_with(b"{") {
        return Err(Problem::bad_request("the body must be a JSON object in UTF-8"));
    }
    serde_json::from_slice(json).map_err(|error| Problem::bad_request(format_args!("the body is not valid: {error}")))
}

/// What a reply that holds so much may still take.
fn room_bytes(caller: &Caller, held_bytes: usize) -> Result<usize, Problem> {
    let max_bytes = MAX_REPLY_BYTES.min(caller.max_value_bytes() / 4);
    let advice = || format!("a reply may hold at most {max_bytes} bytes of keys and values: ask for fewer keys");
    max_bytes.checked_sub(held_bytes).ok_or_else(|| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, advice()))
}

fn text(answer: &Answer) -> Result<Text, Problem> {
    answer.bytes().cloned().map(Text).ok_or_else(Problem::unexpected_reply)
}

fn texts(answer: &Answer) -> Result<Vec<Text>, Problem> {
    answer.items().iter().map(text).collect()
}

fn respond(caller: Caller, status: StatusCode, content: &impl Serialize) -> Result<Response, Problem> {
    let mut json = serde_json::to_vec(content).map_err(|_| Problem::unexpected_reply())?;
    json.push(b'\n');
    respond_with(caller, status, json.into())
}

fn respond_with(caller: Caller, status: StatusCode, json: Bytes) -> Result<Response, Problem> {
    Ok((status, [(header::CONTENT_TYPE, JSON)], caller.into_body(json)?).into_response())
}
