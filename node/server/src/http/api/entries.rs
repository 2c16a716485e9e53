//! `GET`, `PUT` and `DELETE` of one key.

use std::fmt::Write;

use axum::body::Body;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};

use super::answer::Answer;
use super::caller::Caller;
use super::command::Command;
use super::conditions::{Conditions, Versions};
use super::options::{Options, escape, unescape};
use crate::http::problem::Problem;

const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");
const TAGS: HeaderName = HeaderName::from_static("epsilon-tags");
const UNTYPED: HeaderValue = HeaderValue::from_static("application/octet-stream");

/// What a change asks of the entry, in a form that a command checks as it makes the change.
enum Guard {
    None,
    Absent,
    Present,
    Version(String),
}

pub async fn get(mut caller: Caller, head: &Parts, options: &Options) -> Result<Response, Problem> {
    let conditions = Conditions::of(&head.headers)?;
    let command = Command::new("EPSILON.GET").with(key(head)?).option("TIERS", &options.tiers);
    let entry = caller.run(command.number("TIMEOUT", options.timeout_ms)).await?;
    let (mut headers, version) = (describe(&entry), entry.field("version").word());
    let Some(value) = entry.field("value").bytes() else {
        let reason = entry.field("reason").word().unwrap_or("unknown");
        return Ok((headers, Problem::new(StatusCode::NOT_FOUND, explain(reason))).into_response());
    };
    if conditions.fails_match(version) {
        return Ok((headers, precondition_failed()).into_response());
    }
    if conditions.fails_none_match(version) {
        return Ok((StatusCode::NOT_MODIFIED, headers).into_response());
    }
    // A Redis client may have set a type that is no header.
    let content_type = entry.field("type").word().and_then(|text| HeaderValue::from_str(text).ok());
    headers.insert(header::CONTENT_TYPE, content_type.unwrap_or(UNTYPED));
    Ok((headers, caller.into_body(value.clone())?).into_response())
}

pub async fn put(mut caller: Caller, head: &Parts, options: &Options, body: Body) -> Result<Response, Problem> {
    let (key, conditions) = (key(head)?, Conditions::of(&head.headers)?);
    if head.headers.get(header::CONTENT_ENCODING).is_some_and(|coding| coding != "identity") {
        let advice = "Content-Encoding is not kept with a value: send the bytes that readers are to get";
        return Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, advice));
    }
    if head.headers.contains_key(header::CONTENT_RANGE) {
        return Err(Problem::bad_request("Content-Range is not taken: send the whole value"));
    }
    let command = Command::new("EPSILON.SET")
        .with(&key)
        .with(caller.read(body, caller.max_value_bytes()).await?)
        .number("PX", options.ttl_ms)
        .option("TAG", &options.tags)
        .option("TYPE", head.headers.get(header::CONTENT_TYPE).filter(|text| !text.is_empty()))
        .option("TIERS", &options.tiers)
        .option("DURABILITY", &options.durability);
    let (command, status) = match guard(&mut caller, &key, &conditions).await? {
        Guard::None => (command, StatusCode::NO_CONTENT),
        Guard::Absent => (command.with("NX"), StatusCode::CREATED),
        Guard::Present => (command.with("XX"), StatusCode::NO_CONTENT),
        Guard::Version(version) => (command.with("IFVERSION").with(version), StatusCode::NO_CONTENT),
    };
    let version = caller.run(command).await?;
    let version = version.word().ok_or_else(precondition_failed)?;
    Ok((status, [(header::ETAG, format!("\"{version}\""))]).into_response())
}

pub async fn delete(mut caller: Caller, head: &Parts) -> Result<Response, Problem> {
    let (key, conditions) = (key(head)?, Conditions::of(&head.headers)?);
    let absent = || Problem::new(StatusCode::NOT_FOUND, explain("unknown"));
    let version = match guard(&mut caller, &key, &conditions).await? {
        Guard::None | Guard::Present => None,
        Guard::Version(version) => Some(version),
        Guard::Absent if current_version(&mut caller, &key).await?.is_some() => return Err(precondition_failed()),
        Guard::Absent => return Err(absent()),
    };
    match caller.run(Command::new("EPSILON.DEL").with(key).option("IFVERSION", version)).await?.integer() {
        Some(1) => Ok(StatusCode::NO_CONTENT.into_response()),
        Some(_) if conditions.must_match.is_none() => Err(absent()),
        _ => Err(precondition_failed()),
    }
}

fn key(head: &Parts) -> Result<Vec<u8>, Problem> {
    unescape(head.uri.path().strip_prefix("/api/cache/").unwrap_or_default())
}

/// Conditions that no command can state are judged here, and the change then requires the entry that was judged.
async fn guard(caller: &mut Caller, key: &[u8], conditions: &Conditions) -> Result<Guard, Problem> {
    Ok(match (&conditions.must_match, &conditions.must_not_match) {
        (None, None) => Guard::None,
        (None, Some(Versions::Any)) => Guard::Absent,
        (Some(Versions::Any), None) => Guard::Present,
        (Some(Versions::Listed(versions)), None) if versions.len() == 1 => Guard::Version(versions[0].clone()),
        _ => {
            let version = current_version(caller, key).await?;
            if conditions.fails_match(version.as_deref()) || conditions.fails_none_match(version.as_deref()) {
                return Err(precondition_failed());
            }
            version.map_or(Guard::Absent, Guard::Version)
        }
    })
}

async fn current_version(caller: &mut Caller, key: &[u8]) -> Result<Option<String>, Problem> {
    let entry = caller.run(Command::new("EPSILON.GET").with(key).with("TIERS").with("L2,L3")).await?;
    Ok(entry.field("version").word().map(str::to_owned))
}

fn precondition_failed() -> Problem {
    Problem::new(StatusCode::PRECONDITION_FAILED, "the entry is not as If-Match or If-None-Match requires")
}

fn explain(reason: &str) -> &'static str {
    match reason {
        "expired" => "the key has expired",
        "evicted" => "the key was evicted",
        "removed" => "the key was deleted or invalidated",
        "absent" => "the key was never there",
        "not-found" => "the origin does not have the key",
        "bypass" => "the key's policy bypasses the cache",
        "tier" => "the key is in none of the tiers that were asked",
        _ => "the key is not in the cache",
    }
}

fn describe(entry: &Answer) -> HeaderMap {
    let tags: Vec<_> =
        entry.field("tags").items().iter().filter_map(Answer::bytes).map(|tag| escape(tag).to_string()).collect();
    let headers = [
        (CACHE_STATUS, Some(cache_status(entry))),
        (header::ETAG, entry.field("version").word().map(|version| format!("\"{version}\""))),
        (header::AGE, entry.field("age").integer().map(|age_ms| (age_ms.max(0) / 1000).to_string())),
        (TAGS, (!tags.is_empty()).then(|| tags.join(","))),
    ];
    headers.into_iter().filter_map(|(name, value)| Some((name, value?.try_into().ok()?))).collect()
}

/// RFC 9211.
fn cache_status(entry: &Answer) -> String {
    let reason = entry.field("reason").word();
    let mut status = String::from(match (entry.field("status").word(), reason) {
        (Some("hit"), _) => "Epsilon; hit",
        (Some("stale"), _) => "Epsilon; fwd=stale",
        (_, Some("bypass")) => "Epsilon; fwd=bypass",
        (Some("loaded"), _) if entry.field("stored").integer() == Some(1) => "Epsilon; fwd=miss; stored",
        _ => "Epsilon; fwd=miss",
    });
    // Rounded down, so that any staleness shows as a negative number.
    if let Some(ttl_ms) = entry.field("ttl").integer() {
        _ = write!(status, "; ttl={}", ttl_ms.div_euclid(1000));
    }
    if let Some(detail) = entry.field("tier").word().or(reason) {
        _ = write!(status, "; detail={detail}");
    }
    status
}
