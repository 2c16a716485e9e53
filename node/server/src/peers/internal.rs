//! The internal port, and what only a node in a cluster has.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use epsilon_control::message::Purpose;
use epsilon_link::LinkError;
use tokio::net::TcpStream;
use tokio::time::Instant;

use super::throttle::Throttle;
use super::{Control, control, session};
use crate::node::Node;
use crate::route::serve_forwarded;
use crate::workers::Workers;

pub struct Cluster {
    pub node: Arc<Node>,
    pub workers: Arc<Workers>,
    pub control: Control,
    pub(super) throttle: Throttle,
    /// There is no room for more that may not be evicted.
    pub(super) is_full: AtomicBool,
}

impl Cluster {
    pub fn new(node: Arc<Node>, workers: Arc<Workers>) -> Self {
        Self {
            node,
            workers,
            control: Control::default(),
            throttle: Throttle::new(Instant::now()),
            is_full: false.into(),
        }
    }
}

pub async fn serve_internal(cluster: Arc<Cluster>, tcp: TcpStream) {
    if let Err(error) = serve(cluster, tcp).await {
        tracing::debug!(%error, "internal connection closed");
    }
}

async fn serve(cluster: Arc<Cluster>, tcp: TcpStream) -> Result<(), LinkError> {
    let node = &cluster.node;
    let Some(credentials) = node.peers.credentials.load_full() else { return Ok(()) };
    let (stream, purpose) = credentials.accept(tcp).await?;
    match purpose {
        Purpose::Control => control::serve(&cluster, stream).await,
        Purpose::Forwarding { to, .. } if to == node.id => serve_forwarded(node.clone(), stream).await,
        Purpose::Bus { from, to } if to == node.id => crate::bus::serve_bus(node, from, stream).await,
        Purpose::Replication { from, to } if to == node.id => {
            // The peer may have been given the map that lists them both a moment sooner.
            node.wait_until(node.peers.lease(), || node.peers.get(from).is_some()).await;
            if let Some(peer) = node.peers.get(from) {
                session::run(&cluster, &peer, stream).await;
            }
            Ok(())
        }
        // Meant for a process that had this address before.
        Purpose::Bus { .. } | Purpose::Forwarding { .. } | Purpose::Replication { .. } => Ok(()),
    }
}
