//! The connections of the HTTP port, and their limits.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::http::{Request, StatusCode};
use axum::response::IntoResponse;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::problem::Problem;
use super::{api, is_api};
use crate::seats::{Seat, Seats};
use crate::tls::{Greeted, Tls};

/// More than the API's requests can fill, so that there is always one to oust for a probe.
const MAX_CONNECTIONS: usize = api::MAX_REQUESTS + 256;
/// The request line and the headers.
const MAX_HEAD_BYTES: usize = 16 << 10;
/// For the next request's head, and so also how long an idle connection is kept.
const HEAD_PATIENCE: Duration = Duration::from_secs(30);
/// From a response until the next request.
const RESPONSE_PATIENCE: Duration = Duration::from_secs(60);
const LINGER: Duration = Duration::from_secs(2);

pub struct Server {
    router: Router,
    tls: Option<Arc<Tls>>,
    seats: Seats,
}

/// An extension of every request.
#[derive(Clone)]
pub struct Connection {
    pub peer: SocketAddr,
    pub local: SocketAddr,
    pub seat: Arc<Seat>,
}

impl Server {
    pub fn new(router: Router, tls: Option<Arc<Tls>>) -> Self {
        Self { router, tls, seats: Seats::new(MAX_CONNECTIONS, Duration::ZERO) }
    }

    /// Returns once the connection has a seat and a task of its own.
    pub async fn admit(&self, socket: TcpStream) {
        let (Ok(peer), Ok(local), Ok(())) = (socket.peer_addr(), socket.local_addr(), socket.set_nodelay(true)) else {
            return;
        };
        let (seat, router, tls) = (Arc::new(self.seats.take().await), self.router.clone(), self.tls.clone());
        let connection = Connection { peer, local, seat: seat.clone() };
        let served = async move {
            let Some(tls) = tls else { return connection.converse(socket, router, true).await };
            match tls.greet(socket).await {
                Some(Greeted::Secure(stream)) => connection.converse(stream, router, true).await,
                Some(Greeted::Plain(socket)) => connection.converse(socket, router, false).await,
                None => {}
            }
        };
        tokio::spawn(async move { seat.occupy(served).await });
    }
}

impl Connection {
    async fn converse(self, mut stream: impl AsyncRead + AsyncWrite + Unpin, router: Router, offers_api: bool) {
        let (router, responded) = (TowerToHyperService::new(router), Mutex::new(None));
        let service = service_fn(|mut request: Request<Incoming>| {
            let (router, responded) = (&router, &responded);
            request.extensions_mut().insert(self.clone());
            async move {
                *responded.lock() = None;
                let response = if offers_api || !is_api(request.uri()) {
                    router.call(request).await
                } else {
                    Ok(Problem::new(StatusCode::FORBIDDEN, "the API is served only over TLS: use https://")
                        .into_response())
                };
                *responded.lock() = Some(Instant::now());
                response
            }
        });
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(HEAD_PATIENCE);
        // With `writev` a body is held, not copied, until it is sent, and so stays charged to the budget.
        http.max_header_size(MAX_HEAD_BYTES).max_buf_size(MAX_HEAD_BYTES).writev(true);
        let overdue = async {
            while responded.lock().is_none_or(|since| since.elapsed() < RESPONSE_PATIENCE) {
                sleep(RESPONSE_PATIENCE / 12).await;
            }
        };
        tokio::select! {
            _ = http.serve_connection(TokioIo::new(&mut stream), service) => {}
            () = overdue => return,
        }
        // Closing on a refused body that is still coming would reset the connection, and lose the refusal.
        let linger = async {
            _ = stream.shutdown().await;
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        };
        _ = timeout(LINGER, linger).await;
    }
}
