//! The HTTP port: health, readiness, metrics and the cache `api`. Its `server` runs off the data threads.

mod api;
mod problem;
mod server;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::response::IntoResponse;
use axum::routing::get;
use epsilon_control::MemberState;
use epsilon_metrics::Exposition;
pub use server::Server;

use crate::metrics;
use crate::node::Node;
use crate::peers::Cluster;
use crate::workers::Workers;

const HEALTH_PATIENCE: Duration = Duration::from_secs(4);

#[derive(Clone)]
pub struct Subject {
    pub node: Arc<Node>,
    pub workers: Arc<Workers>,
    pub cluster: Option<Arc<Cluster>>,
}

pub fn router(subject: Subject) -> Router {
    let api = api::router(subject.node.clone(), subject.workers.clone());
    Router::new()
        .route("/healthz", get(health))
        .route("/readyz", get(readiness))
        .route("/metrics", get(scrape))
        .with_state(subject.clone())
        .merge(crate::events::router(subject.node, subject.workers))
        .merge(api)
}

fn is_api(uri: &Uri) -> bool {
    uri.path().split('/').nth(1) == Some("api")
}

async fn health(State(subject): State<Subject>) -> impl IntoResponse {
    match tokio::time::timeout(HEALTH_PATIENCE, subject.workers.roll_call()).await {
        Ok(true) => (StatusCode::OK, "ok\n"),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "a data thread does not answer\n"),
    }
}

async fn readiness(State(Subject { node, cluster, .. }): State<Subject>) -> impl IntoResponse {
    let obstacle = match node.state() {
        _ if cluster.is_some_and(|cluster| cluster.control.is_leaving()) => "stopping\n",
        _ if !node.configuration.load().known => "waiting for the operator\n",
        Some(MemberState::Ready) if !node.is_warm.load(std::sync::atomic::Ordering::Relaxed) => {
            "warming up from disk\n"
        }
        Some(MemberState::Ready) if node.peers.leases().0 => return (StatusCode::OK, "ok\n"),
        Some(MemberState::Ready | MemberState::Absent) => "cut off from the cluster\n",
        Some(MemberState::Joining) => "copies are not in sync yet\n",
        Some(MemberState::Released) => "released\n",
        None => "not a member yet\n",
    };
    (StatusCode::SERVICE_UNAVAILABLE, obstacle)
}

async fn scrape(State(subject): State<Subject>, headers: HeaderMap) -> impl IntoResponse {
    let accept = headers.get(header::ACCEPT).and_then(|accept| accept.to_str().ok());
    let Exposition { content_type, text } = Exposition::of(&metrics::gather(&subject.node), accept);
    ([(header::CONTENT_TYPE, content_type)], text)
}
