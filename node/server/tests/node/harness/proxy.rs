//! A TCP proxy in front of a node's internal port.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::sleep;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flow {
    Open,
    /// Bytes towards the node pass at this rate on each connection.
    Slow {
        bytes_per_second: u32,
    },
    /// Nothing passes, and nothing is closed.
    Stalled,
    /// Connections from before this stall for ever, as when a firewall has lost its table. New ones work.
    Forgetful,
    /// Every connection is closed, new ones too.
    Severed,
}

/// Runs until the sender of `flow` is dropped.
pub async fn relay(listener: TcpListener, node: SocketAddr, flow: watch::Receiver<Flow>) {
    let accept = async {
        while let Ok((socket, _)) = listener.accept().await {
            tokio::spawn(connect(socket, node, flow.clone()));
        }
    };
    let mut flow = flow.clone();
    tokio::select! {
        () = accept => {}
        _ = flow.wait_for(|_| false) => {}
    }
}

async fn connect(mut outer: TcpStream, node: SocketAddr, flow: watch::Receiver<Flow>) -> io::Result<()> {
    let mut inner = TcpStream::connect(node).await?;
    outer.set_nodelay(true)?;
    inner.set_nodelay(true)?;
    let ((from_outer, to_outer), (from_inner, to_inner), mut watched) = (outer.split(), inner.split(), flow.clone());
    tokio::select! {
        biased;
        _ = watched.wait_for(|&flow| flow == Flow::Severed) => Ok(()),
        ended = pass(from_outer, to_inner, flow.clone(), true) => ended,
        ended = pass(from_inner, to_outer, flow, false) => ended,
    }
}

async fn pass(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    mut flow: watch::Receiver<Flow>,
    towards_node: bool,
) -> io::Result<()> {
    let forgotten = (*flow.borrow() != Flow::Forgetful).then_some(Flow::Forgetful);
    let mut buffer = vec![0; 16 << 10];
    loop {
        let length = from.read(&mut buffer).await?;
        let now =
            *flow.wait_for(|&flow| flow != Flow::Stalled && Some(flow) != forgotten).await.map_err(io::Error::other)?;
        if length == 0 {
            return Ok(());
        }
        if let (Flow::Slow { bytes_per_second }, true) = (now, towards_node) {
            sleep(Duration::from_secs(length as u64) / bytes_per_second).await;
        }
        to.write_all(&buffer[..length]).await?;
    }
}
