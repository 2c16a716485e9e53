//! What the operator tells of itself: logs, `/healthz`, `/readyz` and `/metrics`.

mod clusters;
#[cfg(test)]
mod tests;

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use epsilon_metrics::{Exposition, Table};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

use clusters::Clusters;

/// One JSON object a line, at the levels that `RUST_LOG` names, or from `info` up.
pub fn init_logs() {
    let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).from_env_lossy();
    tracing_subscriber::fmt().json().flatten_event(true).with_span_list(false).with_env_filter(filter).init();
}

/// Listens on every address: of both families, or of IPv4 on a host that has no IPv6.
pub async fn listen(port: u16) -> io::Result<TcpListener> {
    match TcpListener::bind((Ipv6Addr::UNSPECIFIED, port)).await {
        Ok(listener) => Ok(listener),
        Err(_) => TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).await,
    }
}

pub struct Telemetry {
    pub clusters: Clusters,
    ready: AtomicBool,
    leader: Gauge,
    elections_won: Counter,
    successes: Counter,
    errors: Counter,
    reconcile_seconds: Histogram,
    maps_stored: Counter,
}

impl Default for Telemetry {
    fn default() -> Self {
        let (clusters, ready, leader, elections_won, successes, errors, maps_stored) = Default::default();
        let reconcile_seconds = Histogram::new(exponential_buckets(0.001, 4.0, 8));
        Self { clusters, ready, leader, elections_won, successes, errors, reconcile_seconds, maps_stored }
    }
}

impl Telemetry {
    /// A standby is ready too, or the operator's own rollout would never finish.
    pub fn set_ready(&self) {
        self.ready.store(true, Ordering::Relaxed);
    }

    pub fn set_leader(&self, leads: bool) {
        self.leader.set(leads.into());
        self.elections_won.inc_by(leads.into());
    }

    pub fn record_reconcile(&self, succeeded: bool, took: Duration) {
        let outcome = if succeeded { &self.successes } else { &self.errors };
        outcome.inc();
        self.reconcile_seconds.observe(took.as_secs_f64());
    }

    pub fn record_map_stored(&self) {
        self.maps_stored.inc();
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener) -> io::Result<()> {
        let routes = Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(readiness))
            .route("/metrics", get(metrics));
        axum::serve(listener, routes.with_state(self)).await
    }

    fn gather(&self) -> Registry {
        let mut registry = Registry::with_prefix("epsilon_operator");
        registry.register("leader", "1 while this replica holds the Lease", self.leader.clone());
        registry.register("elections_won", "Times that this replica took the Lease", self.elections_won.clone());
        registry.register("reconcile_duration_seconds", "The time that a pass takes", self.reconcile_seconds.clone());
        registry.register("maps_stored", "Partition maps written", self.maps_stored.clone());
        let outcomes = [("success", &self.successes), ("error", &self.errors)];
        Table::new(&mut registry, outcomes.map(|(outcome, count)| (vec![("outcome", outcome.to_owned())], count)))
            .counter("reconciles", "Passes over a cluster that ended in `success` or `error`", |count| count.get());
        self.clusters.register(&mut registry);
        registry
    }
}

async fn readiness(State(telemetry): State<Arc<Telemetry>>) -> (StatusCode, &'static str) {
    match telemetry.ready.load(Ordering::Relaxed) {
        true => (StatusCode::OK, "ok\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "waiting for the API server\n"),
    }
}

async fn metrics(State(telemetry): State<Arc<Telemetry>>, headers: HeaderMap) -> impl IntoResponse {
    let accept = headers.get(header::ACCEPT).and_then(|accept| accept.to_str().ok());
    let Exposition { content_type, text } = Exposition::of(&telemetry.gather(), accept);
    ([(header::CONTENT_TYPE, content_type)], text)
}
