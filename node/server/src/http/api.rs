//! The cache API. Each request logs in as a `caller` and becomes `EPSILON.*` commands, which decide everything.
//!
//! `entries` has the routes of one key and `bulk` the others. They read `options`, `conditions` and `text`, and write
//! a `command` and take its `answer` apart. What is in flight is charged to a `budget`.

mod answer;
mod budget;
mod bulk;
mod caller;
mod command;
mod conditions;
mod entries;
mod options;
mod text;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Extension, Request};
use axum::http::{HeaderName, HeaderValue, StatusCode, Uri, header};
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, get, on};
use tokio::sync::Semaphore;

use self::budget::Budget;
use self::caller::Caller;
use self::options::Options;
use super::is_api;
use super::problem::Problem;
use super::server::Connection;
use crate::audit::{MAX_CORRELATION_BYTES, is_correlation_id};
use crate::node::Node;
use crate::workers::Workers;

pub const MAX_REQUESTS: usize = 768;
const CORRELATION: HeaderName = HeaderName::from_static("x-correlation-id");
const ENTRY_PATH: &str = "/api/cache/{*key}";
const DOCUMENT_PATH: &str = "/api/openapi.json";

/// With the query parameters that each takes. `GET` brings `HEAD` with it.
const ROUTES: [(MethodFilter, &str, Operation, &[&str]); 8] = [
    (MethodFilter::GET, ENTRY_PATH, Operation::Get, &["database", "tiers", "timeout"]),
    (MethodFilter::PUT, ENTRY_PATH, Operation::Put, &["database", "durability", "tag", "tiers", "timeout", "ttl"]),
    (MethodFilter::DELETE, ENTRY_PATH, Operation::Delete, &["database", "timeout"]),
    (MethodFilter::POST, "/api/batch-get", Operation::BatchGet, &["database", "timeout"]),
    (MethodFilter::POST, "/api/invalidate", Operation::Invalidate, &["database", "timeout"]),
    (
        MethodFilter::GET,
        "/api/keys",
        Operation::List,
        &["after", "before", "database", "from", "limit", "prefix", "timeout"],
    ),
    (MethodFilter::GET, "/api/stats", Operation::Stats, &["timeout"]),
    (MethodFilter::GET, "/api/health", Operation::Health, &["timeout"]),
];

#[derive(Clone, Copy)]
enum Operation {
    Get,
    Put,
    Delete,
    BatchGet,
    Invalidate,
    List,
    Stats,
    Health,
}

struct Api {
    node: Arc<Node>,
    workers: Arc<Workers>,
    requests: Arc<Semaphore>,
    budget: Budget,
}

#[derive(Clone)]
struct Correlation(HeaderValue);

pub fn router(node: Arc<Node>, workers: Arc<Workers>) -> Router {
    let (requests, budget) = (Arc::new(Semaphore::new(MAX_REQUESTS)), Budget::new(node.clone()));
    let api = Arc::new(Api { node, workers, requests, budget });
    let document = ([(header::CONTENT_TYPE, "application/json")], include_str!("api/openapi.json"));
    let mut router = Router::new().route(DOCUMENT_PATH, get(document));
    for (method, path, operation, parameters) in ROUTES {
        let api = api.clone();
        let handler = move |Extension(connection), Extension(correlation), request| {
            perform(api, operation, parameters, connection, correlation, request)
        };
        router = router.route(path, on(method, handler));
    }
    let wrong_method = async || Problem::new(StatusCode::METHOD_NOT_ALLOWED, "the Allow header lists the methods");
    router.method_not_allowed_fallback(wrong_method).fallback(no_route).layer(from_fn(frame))
}

async fn perform(
    api: Arc<Api>,
    operation: Operation,
    parameters: &'static [&'static str],
    connection: Connection,
    Correlation(correlation): Correlation,
    request: Request,
) -> Result<Response, Problem> {
    let (head, body) = request.into_parts();
    let options = Options::parse(head.uri.query().unwrap_or_default(), parameters)?;
    let caller = Caller::log_in(api, &connection, &head.headers, &correlation, &options).await?;
    match operation {
        Operation::Get => entries::get(caller, &head, &options).await,
        Operation::Put => entries::put(caller, &head, &options, body).await,
        Operation::Delete => entries::delete(caller, &head).await,
        Operation::BatchGet => bulk::get(caller, &head, body).await,
        Operation::Invalidate => bulk::invalidate(caller, &head, &options, body).await,
        Operation::List => bulk::list(caller, &head, &options).await,
        Operation::Stats => bulk::relay(caller, "EPSILON.STATS").await,
        Operation::Health => bulk::relay(caller, "EPSILON.HEALTH").await,
    }
}

async fn no_route(uri: Uri) -> Response {
    if !is_api(&uri) {
        return StatusCode::NOT_FOUND.into_response();
    }
    let mut paths: Vec<_> = ROUTES.iter().map(|route| route.1).chain([DOCUMENT_PATH]).collect();
    paths.dedup();
    let paths = paths.join(", ").replace('*', "");
    Problem::new(StatusCode::NOT_FOUND, format_args!("no such route; the cache API has {paths}")).into_response()
}

/// Gives every response its correlation id, and keeps a browser from running what a user has stored.
async fn frame(mut request: Request, next: Next) -> Response {
    let given = request.headers().get(CORRELATION);
    let is_valid = |id: &&HeaderValue| is_correlation_id(id.as_bytes());
    let random = || HeaderValue::try_from(format!("{:032x}", fastrand::u128(..))).expect("hex digits suit a header");
    let correlation = given.filter(is_valid).map_or_else(random, HeaderValue::clone);
    let mut response = if given.is_some_and(|id| !is_valid(&id)) {
        let advice = format!("X-Correlation-Id must be 1 to {MAX_CORRELATION_BYTES} ASCII characters with no spaces");
        Problem::bad_request(advice).into_response()
    } else {
        request.extensions_mut().insert(Correlation(correlation.clone()));
        next.run(request).await
    };
    response.headers_mut().extend([
        (CORRELATION, correlation),
        (header::CACHE_CONTROL, HeaderValue::from_static("private, no-cache")),
        (header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
        (header::CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox; default-src 'none'")),
    ]);
    response
}
