//! What the operator tells of itself: logs, `/healthz`, `/readyz` and `/metrics`.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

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
    registry: Registry,
    ready: AtomicBool,
    leader: Gauge,
    reconciles: Family<[(&'static str, &'static str); 1], Counter>,
    reconcile_seconds: Histogram,
    maps_stored: Counter,
}

impl Default for Telemetry {
    fn default() -> Self {
        let mut telemetry = Self {
            registry: Registry::with_prefix("epsilon_operator"),
            ready: AtomicBool::new(false),
            leader: Gauge::default(),
            reconciles: Family::default(),
            reconcile_seconds: Histogram::new(exponential_buckets(0.001, 4.0, 8)),
            maps_stored: Counter::default(),
        };
        let Self { registry, leader, reconciles, reconcile_seconds, maps_stored, .. } = &mut telemetry;
        registry.register("leader", "Whether this replica holds the Lease", leader.clone());
        registry.register("reconciles", "Passes over a cluster, by outcome", reconciles.clone());
        registry.register("reconcile_duration_seconds", "The time that a pass takes", reconcile_seconds.clone());
        registry.register("maps_stored", "Partition maps written", maps_stored.clone());
        telemetry
    }
}

impl Telemetry {
    /// A standby is ready too, or the operator's own rollout would never finish.
    pub fn set_ready(&self) {
        self.ready.store(true, Ordering::Relaxed);
    }

    pub fn set_leader(&self, leads: bool) {
        self.leader.set(leads.into());
    }

    pub fn record_reconcile(&self, succeeded: bool, took: Duration) {
        self.reconciles.get_or_create(&[("outcome", if succeeded { "success" } else { "error" })]).inc();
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
}

async fn readiness(State(telemetry): State<Arc<Telemetry>>) -> (StatusCode, &'static str) {
    match telemetry.ready.load(Ordering::Relaxed) {
        true => (StatusCode::OK, "ok\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "waiting for the API server\n"),
    }
}

async fn metrics(State(telemetry): State<Arc<Telemetry>>) -> Response {
    let mut text = String::new();
    match encode(&mut text, &telemetry.registry) {
        Ok(()) => ([(header::CONTENT_TYPE, OPEN_METRICS)], text).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpStream;

    use super::*;

    #[tokio::test]
    async fn the_endpoints_follow_the_state_of_the_process() {
        let (telemetry, listener) = (Arc::new(Telemetry::default()), TcpListener::bind("127.0.0.1:0").await.unwrap());
        let address = listener.local_addr().unwrap();
        tokio::spawn(telemetry.clone().serve(listener));
        let get = async |path: &str| {
            let (mut stream, mut answer) = (TcpStream::connect(address).await.unwrap(), String::new());
            stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await.unwrap();
            stream.read_to_string(&mut answer).await.unwrap();
            answer
        };

        assert!(get("/healthz").await.starts_with("HTTP/1.0 200"));
        assert!(get("/readyz").await.starts_with("HTTP/1.0 503"));
        telemetry.set_ready();
        telemetry.set_leader(true);
        telemetry.record_reconcile(false, Duration::ZERO);
        assert!(get("/readyz").await.starts_with("HTTP/1.0 200"));
        let metrics = get("/metrics").await;
        assert!(metrics.contains("epsilon_operator_leader 1\n"), "{metrics}");
        assert!(metrics.contains("epsilon_operator_reconciles_total{outcome=\"error\"} 1\n"), "{metrics}");
    }
}
