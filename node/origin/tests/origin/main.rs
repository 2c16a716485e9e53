//! Origins against real servers on loopback, and files in the forms that people save.

mod files;
mod http;
mod redis;
mod web_server;

use std::time::Duration;

use epsilon_control::origin::{self as spec, OriginSource};
use epsilon_origin::{FetchError, Fetched, Origin, ReplyBudget, Request, Urgency};

const MAX_BYTES: usize = 100_000;

fn spec(source: OriginSource) -> spec::Origin {
    spec::Origin {
        source,
        timeout_ms: 30_000,
        requests_per_second: 10_000,
        not_found_ttl_ms: 0,
        refresh_ahead_percent: None,
        stale_while_revalidate_ms: 0,
        stale_if_error_ms: 0,
    }
}

fn budget() -> ReplyBudget {
    ReplyBudget::new(2 * MAX_BYTES)
}

async fn fetch_as(origin: &Origin, id: &str, urgency: Urgency) -> Result<Option<Fetched>, FetchError> {
    let key = format!("item:{id}");
    origin.fetch(Request { key: key.as_bytes(), id: id.as_bytes(), max_bytes: MAX_BYTES, urgency }).await
}

async fn fetch(origin: &Origin, id: &str) -> Result<Option<Fetched>, FetchError> {
    fetch_as(origin, id, Urgency::Waiting).await
}

async fn text(origin: &Origin, id: &str) -> String {
    String::from_utf8(fetch(origin, id).await.unwrap().unwrap().value.into()).unwrap()
}

async fn eventually(condition: impl Fn() -> bool) {
    let wait = async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(30), wait).await.expect("the condition never held");
}
