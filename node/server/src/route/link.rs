//! One thread's connection for forwarding to one peer. All of the thread's clients share it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use epsilon_control::message::Purpose;
use epsilon_link::{FrameReader, LinkError, Stream, append_frame};
use epsilon_resp::Protocol;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::envelope::{self, ID_BYTES};
use crate::execute::Job;
use crate::node::Node;
use crate::peers::{Outgoing, Peer, Presence, REDIAL_PAUSE};

const SILENCE_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Link {
    state: Mutex<State>,
    wake: Notify,
}

#[derive(Default)]
struct State {
    phase: Phase,
    unsent: Vec<u8>,
    waiting: BTreeMap<u64, oneshot::Sender<Vec<u8>>>,
    last_id: u64,
    answers: u64,
}

#[derive(Default, PartialEq)]
enum Phase {
    #[default]
    Idle,
    Dialling,
    Open,
}

impl Link {
    /// Sends a bundle. `None` means that nothing was sent, and a receiver that fails means that nobody knows whether
    /// it arrived. A connection has one bundle at a time on a link, which bounds what can wait here.
    pub fn send<'a>(
        node: &Arc<Node>,
        peer: &Arc<Peer>,
        worker: usize,
        protocol: Protocol,
        jobs: impl ExactSizeIterator<Item = Job<'a>> + Clone,
    ) -> Option<oneshot::Receiver<Vec<u8>>> {
        let link = &peer.links[worker];
        let mut state = link.state.lock();
        if state.phase == Phase::Idle {
            state.phase = Phase::Dialling;
            tokio::spawn(Self::run(node.clone(), peer.clone(), worker));
        }
        if state.phase != Phase::Open {
            return None;
        }
        state.last_id += 1;
        let (id, (sender, receiver)) = (state.last_id, oneshot::channel());
        state.waiting.insert(id, sender);
        append_frame(&mut state.unsent, |out| envelope::encode(id, protocol, jobs, out));
        link.wake.notify_one();
        Some(receiver)
    }

    async fn run(node: Arc<Node>, peer: Arc<Peer>, worker: usize) {
        let link = &peer.links[worker];
        let exchange = async {
            let stream = node.peers.dial(&peer, Purpose::Forwarding { from: node.id, to: peer.id }).await?;
            link.exchange(stream).await
        };
        // A frozen peer closes nothing, so it is the map that ends the wait for its answers.
        tokio::select! {
            result = exchange => tracing::debug!(peer = %peer.id, ?result, "forwarding link closed"),
            () = peer.until(|presence| presence != Presence::Present) => {}
            () = link.fall_silent() => tracing::warn!(peer = %peer.id, "replacing a forwarding link that is silent"),
        }
        *link.state.lock() = State { phase: Phase::Dialling, ..State::default() };
        tokio::time::sleep(REDIAL_PAUSE).await;
        link.state.lock().phase = Phase::Idle;
    }

    /// Ends once a bundle has been given up on and no other is being answered. The fault may be this connection's
    /// alone, as when a firewall has forgotten it, and then no map would ever end it.
    async fn fall_silent(&self) {
        let mut answers = 0;
        loop {
            tokio::time::sleep(SILENCE_INTERVAL).await;
            let state = self.state.lock();
            let silent = std::mem::replace(&mut answers, state.answers) == state.answers;
            if silent && state.waiting.values().any(oneshot::Sender::is_closed) {
                return;
            }
        }
    }

    fn take_waiting(&self, id: u64) -> Option<oneshot::Sender<Vec<u8>>> {
        let mut state = self.state.lock();
        state.answers += 1;
        state.waiting.remove(&id)
    }

    async fn exchange(&self, stream: Stream) -> Result<(), LinkError> {
        let (reader, writer) = tokio::io::split(stream);
        let mut reader = FrameReader::new(reader);
        // The peer's empty first frame says that it is the node that was meant. Until then a write could be lost in a
        // stranger, and would have to be reported as of unknown outcome.
        if tokio::time::timeout(epsilon_link::HANDSHAKE_DEADLINE, reader.next()).await.unwrap_or(Ok(None))?.is_none() {
            return Ok(());
        }
        self.state.lock().phase = Phase::Open;
        let read = async {
            while let Some((id, answers)) = reader.next().await?.and_then(<[u8]>::split_first_chunk::<ID_BYTES>) {
                if let Some(sender) = self.take_waiting(u64::from_le_bytes(*id)) {
                    _ = sender.send(answers.to_vec());
                }
            }
            Ok(())
        };
        let write = async {
            let mut outgoing = Outgoing::new(writer);
            loop {
                self.wake.notified().await;
                std::mem::swap(&mut outgoing.bytes, &mut self.state.lock().unsent);
                outgoing.flush().await?;
            }
        };
        tokio::select! {
            result = read => result,
            result = write => result,
        }
    }
}
