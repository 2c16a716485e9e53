//! Bounds what waiting connections hold together: half-read requests, queued transactions and unsent replies.
//!
//! When half the limit is taken, large requests are read one at a time. Past the limit, those who have gone longest
//! without progress are disconnected, strangers first. A connection that is not waiting is not counted.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep};

use super::{Client, Session};
use crate::health::Category;
use crate::node::Node;

const MEMORY_SHARE: usize = 4;
/// Up to this, a request never waits for its turn, and a newcomer is never the one to go.
pub const SMALL_BYTES: usize = 64 << 10;
/// Those who hold no more go last, as that frees next to nothing. All connections at this are within the limit.
const TINY_BYTES: usize = 1 << 10;
/// A turn lasts this long, and a second more for each megabyte that has come.
const TURN_PATIENCE: Duration = Duration::from_secs(5);
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

pub struct Backlog {
    state: Mutex<State>,
    turn: Arc<Semaphore>,
}

/// Whether it has logged in, whether it holds little, and when it began to wait.
type Rank = (bool, bool, u64);

#[derive(Default)]
struct State {
    holders: BTreeMap<Rank, (Arc<Client>, usize)>,
    held_bytes: usize,
    /// Of those that have been told to go, and have yet to run.
    leaving_bytes: usize,
    last_rank: u64,
}

/// The right to go on reading a large request while the backlog is crowded.
pub struct Turn {
    began: Instant,
    _permit: OwnedSemaphorePermit,
}

/// One wait of one connection.
pub struct Hold<'a> {
    backlog: &'a Backlog,
    rank: Rank,
    bytes: usize,
    pub has_ousted: bool,
}

impl Default for Backlog {
    fn default() -> Self {
        Self { state: Mutex::default(), turn: Arc::new(Semaphore::new(1)) }
    }
}

impl Backlog {
    pub fn max_bytes(node: &Node) -> usize {
        node.configuration.load().share_bytes(MEMORY_SHARE)
    }

    pub fn held_bytes(&self) -> usize {
        self.state.lock().held_bytes
    }

    pub fn is_crowded(node: &Node) -> bool {
        node.clients.backlog.held_bytes() > Self::max_bytes(node) / 2
    }

    /// `None` if the crowd has gone meanwhile.
    pub async fn turn(node: &Node) -> Option<Turn> {
        let eased = async {
            while Self::is_crowded(node) {
                sleep(LOOK_INTERVAL).await;
            }
        };
        tokio::select! {
            permit = node.clients.backlog.turn.clone().acquire_owned() => {
                Some(Turn { began: Instant::now(), _permit: permit.ok()? })
            }
            () = eased => None,
        }
    }

    /// Discards the clients that must go to make room, which may be this one.
    #[cold]
    pub fn hold(session: &Session, bytes: usize) -> Hold<'_> {
        let (node, mut ousted) = (&*session.node, Vec::new());
        let (backlog, max_bytes) = (&node.clients.backlog, Self::max_bytes(node));
        let mut state = backlog.state.lock();
        // In a flood, newcomers take memory faster than those who were told to go can give it back.
        let is_flood = state.leaving_bytes > max_bytes / 2 && bytes > SMALL_BYTES;
        state.last_rank += 1;
        let rank = (session.logged_in, bytes <= TINY_BYTES, state.last_rank);
        state.holders.insert(rank, (session.client.clone(), bytes));
        state.held_bytes += bytes;
        if is_flood {
            ousted.extend(state.oust(rank));
        }
        while state.held_bytes > max_bytes && state.holders.len() > 1 {
            let first = state.holders.keys().next().copied();
            ousted.extend(first.and_then(|first| state.oust(first)));
        }
        drop(state);
        let message = format_args!("disconnected, since waiting clients may hold {max_bytes} bytes together");
        node.health.record(Category::Client, ousted.len(), message);
        ousted.iter().for_each(|client| client.discard(node));
        Hold { backlog, rank, bytes, has_ousted: !ousted.is_empty() }
    }
}

impl State {
    fn oust(&mut self, rank: Rank) -> Option<Arc<Client>> {
        let (client, bytes) = self.holders.remove(&rank)?;
        self.held_bytes -= bytes;
        self.leaving_bytes += bytes;
        Some(client)
    }
}

impl Turn {
    /// For a request of which so much has come.
    pub fn deadline(&self, bytes: usize) -> Instant {
        self.began + TURN_PATIENCE + Duration::from_micros(bytes as u64)
    }
}

impl Hold<'_> {
    pub fn is_ousted(&self) -> bool {
        !self.backlog.state.lock().holders.contains_key(&self.rank)
    }
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        let mut state = self.backlog.state.lock();
        match state.holders.remove(&self.rank) {
            Some(_) => state.held_bytes -= self.bytes,
            None => state.leaving_bytes -= self.bytes,
        }
    }
}
