//! An HTTP origin. It answers `/ID` with `ID@VERSION`, by the version at which the request came, and has no `/none*`.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use tokio::runtime::Runtime;
use tokio::sync::watch;

use super::wait_until;

pub struct Origin {
    pub address: SocketAddr,
    state: Arc<watch::Sender<Behaviour>>,
    _runtime: Runtime,
}

#[derive(Clone, Default)]
pub struct Behaviour {
    pub version: u32,
    /// Requests wait.
    pub is_held: bool,
    pub is_down: bool,
    requests: usize,
}

impl Origin {
    pub fn start() -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let (address, state) = (listener.local_addr().unwrap(), Arc::<watch::Sender<Behaviour>>::default());
        let router = axum::Router::new().route("/{id}", axum::routing::get(answer)).with_state(state.clone());
        runtime.spawn(axum::serve(listener, router).into_future());
        Self { address, state, _runtime: runtime }
    }

    /// The field of a policy, with `more` inside it.
    pub fn field(&self, more: &str) -> String {
        format!("origin: {{http: {{url: \"http://{}/$(id)\"}}, timeout: 50s, {more}}}", self.address)
    }

    pub fn set(&self, change: impl FnOnce(&mut Behaviour)) {
        self.state.send_modify(change);
    }

    pub fn requests(&self) -> usize {
        self.state.borrow().requests
    }

    #[track_caller]
    pub fn await_requests(&self, count: usize) {
        wait_until("the origin is asked", || self.requests() >= count);
    }
}

async fn answer(State(state): State<Arc<watch::Sender<Behaviour>>>, Path(id): Path<String>) -> (StatusCode, String) {
    let Behaviour { version, is_down, .. } = state.borrow().clone();
    state.send_modify(|behaviour| behaviour.requests += 1);
    _ = state.subscribe().wait_for(|behaviour| !behaviour.is_held).await;
    match (is_down, id.starts_with("none")) {
        (true, _) => (StatusCode::SERVICE_UNAVAILABLE, String::new()),
        (false, true) => (StatusCode::NOT_FOUND, String::new()),
        (false, false) => (StatusCode::OK, format!("{id}@{version}")),
    }
}
