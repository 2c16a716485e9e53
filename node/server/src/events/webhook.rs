//! `POST /api/events/{source}`. The signature takes the place of a login.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};
use epsilon_events::signature::{ID_HEADER, SIGNATURE_HEADER, Signed, TIMESTAMP_HEADER};
use epsilon_events::{BadEvent, MAX_EVENT_BYTES, Outcome, Refusal};
use serde_json::json;
use tokio::time::timeout;

use super::Reach;
use crate::node::Node;
use crate::workers::Workers;

const BODY_PATIENCE: Duration = Duration::from_secs(10);

pub fn router(node: Arc<Node>, workers: Arc<Workers>) -> Router {
    Router::new().route("/api/events/{source}", post(receive)).with_state(Reach { node, workers })
}

async fn receive(State(reach): State<Reach>, Path(name): Path<String>, headers: HeaderMap, body: Body) -> Response {
    let events = &reach.node.events;
    if !events.informed.load(Relaxed) {
        return failure(StatusCode::SERVICE_UNAVAILABLE, "this node has yet to hear which events have been seen");
    }
    let Some(source) = events.sources.lock().get(&name).filter(|source| source.is_webhook()).cloned() else {
        return failure(StatusCode::NOT_FOUND, "the cluster has no webhook of that name");
    };
    let body = match timeout(BODY_PATIENCE, to_bytes(body, MAX_EVENT_BYTES)).await {
        Ok(Ok(body)) => body,
        unread => {
            source.note_unread_webhook();
            return match unread {
                Ok(_) => failure(StatusCode::PAYLOAD_TOO_LARGE, BadEvent::TooLarge),
                Err(_) => failure(StatusCode::REQUEST_TIMEOUT, format!("the body took over {BODY_PATIENCE:?}")),
            };
        }
    };
    // In a task of its own, so that a sender which hangs up cannot leave an event applied but not remembered.
    let take = tokio::spawn(async move {
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let (id, timestamp, signatures) = (text(ID_HEADER), text(TIMESTAMP_HEADER), text(SIGNATURE_HEADER));
        let outcome = source.take_webhook(&reach, Signed { id, timestamp, signatures, body: &body }).await;
        // By the time of the answer, every node takes it for a replay.
        if outcome == Ok(Outcome::Applied) {
            reach.node.settle_bus().await;
        }
        outcome
    });
    answer(take.await.unwrap_or(Err(Refusal::Unconfirmed)))
}

fn answer(outcome: Result<Outcome, Refusal>) -> Response {
    let (status, state) = match outcome {
        Ok(Outcome::Applied) => (StatusCode::OK, "applied"),
        Ok(Outcome::Ignored) => (StatusCode::OK, "ignored"),
        Ok(Outcome::Duplicate) => (StatusCode::OK, "duplicate"),
        Ok(Outcome::Partial) => (StatusCode::ACCEPTED, "partial"),
        Ok(Outcome::Bad(fault)) => return failure(StatusCode::BAD_REQUEST, fault),
        Err(refusal @ Refusal::Unproven(_)) => return failure(StatusCode::UNAUTHORIZED, refusal),
        Err(refusal @ (Refusal::TooFast | Refusal::Forgotten)) => {
            return failure(StatusCode::TOO_MANY_REQUESTS, refusal);
        }
        Err(refusal @ (Refusal::NoKey | Refusal::Unconfirmed)) => {
            return failure(StatusCode::SERVICE_UNAVAILABLE, refusal);
        }
    };
    (status, Json(json!({ "state": state }))).into_response()
}

/// `Retry-After` marks the failures that a later attempt may not meet.
fn failure(status: StatusCode, cause: impl ToString) -> Response {
    let passes = [StatusCode::REQUEST_TIMEOUT, StatusCode::TOO_MANY_REQUESTS, StatusCode::SERVICE_UNAVAILABLE];
    let retry = passes.contains(&status).then_some([(header::RETRY_AFTER, "1")]);
    (status, retry, Json(json!({ "error": cause.to_string() }))).into_response()
}
