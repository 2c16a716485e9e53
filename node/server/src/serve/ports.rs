//! Listening, and taking each connection to the thread that serves it.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::sleep;

use crate::client::{Clients, Port, serve_client};
use crate::http;
use crate::node::Node;
use crate::tls::Tls;
use crate::workers::Workers;

const BACKLOG: u32 = 4096;

/// Shells and container runtimes often set a soft limit of 1,024. A node that reached it would shut out its peers and
/// its probes along with the next client.
pub fn allow_open_files() {
    match rlimit::increase_nofile_limit(u64::MAX) {
        Ok(limit) if limit > Clients::MAX_CONNECTIONS as u64 => {}
        Ok(limit) => tracing::warn!(limit, "the limit on open files caps the connections; `ulimit -n` raises it"),
        Err(error) => tracing::warn!(%error, "cannot raise the limit on open files"),
    }
}

pub fn listen(ip: IpAddr, port: u16, flag: &str) -> Result<TcpListener> {
    let address = SocketAddr::new(ip, port);
    let listen = || {
        let socket = if ip.is_ipv6() { TcpSocket::new_v6() } else { TcpSocket::new_v4() }?;
        socket.set_reuseaddr(true)?;
        socket.set_keepalive(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    listen().with_context(|| format!("cannot listen on {address}; {flag} chooses another port"))
}

/// Deals a listener's connections out to the data threads.
pub fn accept<F: Future<Output = ()> + Send + 'static>(
    listener: TcpListener,
    workers: Arc<Workers>,
    serve: impl Fn(TcpStream, usize) -> F + Clone + Send + Sync + 'static,
) -> JoinHandle<()> {
    tokio::spawn(async move {
        loop {
            deal(&workers, next_connection(&listener).await, serve.clone());
        }
    })
}

/// While there are too many handshakes, further clients wait in the kernel's backlog.
pub async fn accept_tls(listener: TcpListener, workers: Arc<Workers>, node: Arc<Node>, port: Port, tls: Arc<Tls>) {
    loop {
        let socket = next_connection(&listener).await;
        let (seat, node, tls) = (tls.handshakes.take().await, node.clone(), tls.clone());
        deal(&workers, socket, move |socket, worker| async move {
            // Boxed, so that the handshake's state is given back when it is over.
            if let Some(stream) = Box::pin(tls.greet_redis_client(socket, seat)).await {
                _ = serve_client(node, stream, worker, port).await;
            }
        });
    }
}

pub async fn accept_http(listener: TcpListener, server: http::Server) {
    loop {
        server.admit(next_connection(&listener).await).await;
    }
}

async fn next_connection(listener: &TcpListener) -> TcpStream {
    loop {
        match listener.accept().await {
            Ok((socket, _)) => return socket,
            // Most likely out of descriptors, which only time can mend.
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

/// Moves a connection to the data thread whose turn it is.
fn deal<F: Future<Output = ()> + Send + 'static>(
    workers: &Workers,
    socket: TcpStream,
    serve: impl FnOnce(TcpStream, usize) -> F + Send + 'static,
) {
    let Ok(socket) = socket.into_std() else { return };
    workers.spawn(|worker| async move {
        if let Ok(socket) = TcpStream::from_std(socket) {
            serve(socket, worker).await;
        }
    });
}
