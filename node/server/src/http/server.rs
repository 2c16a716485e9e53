//! The connections of the HTTP port, and their limits.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use crate::seats::Seats;
use crate::tls::{Greeted, Tls};

const MAX_CONNECTIONS: usize = 1024;
/// The request line and the headers.
const MAX_HEAD_BYTES: usize = 16 << 10;
/// For the next request's head, and so also how long an idle connection is kept.
const HEAD_PATIENCE: Duration = Duration::from_secs(30);

pub struct Server {
    router: Router,
    tls: Option<Arc<Tls>>,
    seats: Seats,
}

impl Server {
    pub fn new(router: Router, tls: Option<Arc<Tls>>) -> Self {
        Self { router, tls, seats: Seats::new(MAX_CONNECTIONS, Duration::ZERO) }
    }

    /// Returns once the connection has a seat and a task of its own.
    pub async fn admit(&self, socket: TcpStream) {
        let (seat, router, tls) = (self.seats.take().await, self.router.clone(), self.tls.clone());
        let served = async move {
            let greeted = match tls {
                Some(tls) => tls.greet(socket).await,
                None => Some(Greeted::Plain(socket)),
            };
            match greeted {
                Some(Greeted::Secure(stream)) => converse(stream, router).await,
                Some(Greeted::Plain(socket)) => converse(socket, router).await,
                None => {}
            }
        };
        tokio::spawn(async move { seat.occupy(served).await });
    }
}

async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin, router: Router) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEAD_PATIENCE).max_buf_size(MAX_HEAD_BYTES);
    _ = http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router)).await;
}
