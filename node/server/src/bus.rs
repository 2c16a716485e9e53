//! What nodes tell each other that is neither a request nor a copy: published messages, invalidations, loaded scripts.
//!
//! A node keeps one `link` to each peer, and sends [`Message`]s down it in order. Sending never waits, so it may be
//! done under a shard's lock. A link that breaks or falls too far behind loses what it held. It then starts again with
//! all of the sender's state, and the receiver drops whatever depended on hearing everything.

mod link;
mod message;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use epsilon_control::NodeId;
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep, timeout};

pub use link::serve_bus;
pub use message::Message;

use crate::node::Node;
use crate::peers::{Peer, Presence};

/// A map has at most one member for each, and a client's id has that of its node.
pub type Ordinal = u16;

/// The outboxes together may take one part in so many of the node's memory.
const MEMORY_SHARE: usize = 16;

#[derive(Default)]
pub struct Bus {
    outboxes: RwLock<BTreeMap<Ordinal, Arc<Outbox>>>,
    /// The peers that are heard, each with a number for its link, which tells that from one that it replaced.
    heard: Mutex<HashMap<NodeId, u64>>,
}

struct Outbox {
    peer: Arc<Peer>,
    queue: Mutex<Queue>,
    wake: Notify,
    overflowed: Notify,
}

#[derive(Default)]
struct Queue {
    frames: Vec<u8>,
    max_bytes: usize,
    waiting: HashMap<u64, oneshot::Sender<bool>>,
    last_receipt: u64,
}

impl Bus {
    /// Opens a link to each new member of the map.
    pub fn follow_members(node: &Arc<Node>) {
        let (peers, mut outboxes) = (node.peers.all(), node.bus.outboxes.write());
        outboxes.retain(|_, outbox| outbox.peer.presence() != Presence::Removed);
        let max_bytes = node.configuration.load().share_bytes(MEMORY_SHARE) / peers.len().max(1);
        for peer in peers {
            let outbox = outboxes.entry(peer.id.ordinal).or_insert_with(|| {
                let (queue, wake, overflowed) = Default::default();
                let outbox = Arc::new(Outbox { peer, queue, wake, overflowed });
                tokio::spawn(link::keep_open(node.clone(), outbox.clone()));
                outbox
            });
            outbox.queue.lock().max_bytes = max_bytes;
        }
    }

    /// Whether the peer's link to this node is open. Copies of its keys are dropped when that ends.
    pub fn hears(&self, peer: NodeId) -> bool {
        self.heard.lock().contains_key(&peer)
    }

    /// Returns whether there is such a peer.
    pub fn send(&self, to: Ordinal, message: &Message<'_>) -> bool {
        self.outboxes.read().get(&to).map(|outbox| outbox.push(message, None)).is_some()
    }

    pub fn broadcast(&self, message: &Message<'_>) {
        self.outboxes.read().values().for_each(|outbox| outbox.push(message, None));
    }

    /// Returns whether the peer accepted the message.
    pub async fn ask(&self, to: Ordinal, message: &Message<'_>, patience: Duration) -> bool {
        let Some(receipt) = self.outboxes.read().get(&to).map(|outbox| outbox.ask(message)) else { return false };
        timeout(patience, receipt).await == Ok(Ok(true))
    }

    /// Waits until every peer that can be reached has acted on all that was sent so far.
    pub async fn settle(&self, patience: Duration) {
        let is_present = |outbox: &&Arc<Outbox>| outbox.peer.presence() == Presence::Present;
        let receipts: Vec<_> =
            self.outboxes.read().values().filter(is_present).map(|outbox| outbox.ask(&Message::Ping)).collect();
        _ = timeout(patience, futures::future::join_all(receipts)).await;
    }

    /// Holds a publisher back while a link is behind, so that a burst does not overflow it.
    pub async fn make_way(&self, patience: Duration) {
        let is_behind = |outbox: &Arc<Outbox>| {
            let queue = outbox.queue.lock();
            queue.frames.len() > queue.max_bytes / 2
        };
        let mut deadline = None;
        while self.outboxes.read().values().any(is_behind)
            && Instant::now() < *deadline.get_or_insert_with(|| Instant::now() + patience)
        {
            sleep(Duration::from_millis(1)).await;
        }
    }
}

impl Outbox {
    fn ask(&self, message: &Message<'_>) -> oneshot::Receiver<bool> {
        let (sender, receiver) = oneshot::channel();
        self.push(message, Some(sender));
        receiver
    }

    fn push(&self, message: &Message<'_>, waiter: Option<oneshot::Sender<bool>>) {
        let mut queue = self.queue.lock();
        if queue.frames.len() > queue.max_bytes {
            return self.overflowed.notify_one();
        }
        let receipt = waiter.map_or(0, |waiter| {
            queue.last_receipt += 1;
            let receipt = queue.last_receipt;
            queue.waiting.insert(receipt, waiter);
            receipt
        });
        message.encode(receipt, &mut queue.frames);
        self.wake.notify_one();
    }
}
