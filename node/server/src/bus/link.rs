//! The two ends of a link of the bus.

use std::sync::Arc;
use std::time::Duration;

use epsilon_control::NodeId;
use epsilon_control::message::Purpose;
use epsilon_link::{FrameReader, LinkError, Stream, append_frame};
use epsilon_replication::Contacts;
use tokio::time::{sleep, timeout};

use super::{Message, Outbox};
use crate::client::tracking;
use crate::health::Category;
use crate::node::Node;
use crate::peers::{Outgoing, Presence, REDIAL_PAUSE};
use crate::stale_copies;

pub(super) async fn keep_open(node: Arc<Node>, outbox: Arc<Outbox>) {
    let peer = &outbox.peer;
    let dial = async {
        let mut pause = REDIAL_PAUSE;
        loop {
            let link = async {
                let stream = node.peers.dial(peer, Purpose::Bus { from: node.id, to: peer.id }).await?;
                pause = REDIAL_PAUSE;
                send(&node, &outbox, stream).await
            };
            tokio::select! {
                result = link => tracing::debug!(peer = %peer.id, ?result, "bus link closed"),
                () = outbox.overflowed.notified() => tracing::warn!(peer = %peer.id, "a peer fell behind and lost messages"),
            }
            {
                let mut queue = outbox.queue.lock();
                (queue.frames, queue.waiting) = Default::default();
            }
            sleep(pause).await;
            pause = (2 * pause).min(ping_interval(&node));
        }
    };
    // Requests may still reach an owner whose invalidations do not come back.
    let watch = async {
        loop {
            sleep(node.configuration.load().lease() / 2).await;
            if !node.bus.hears(peer.id) && owns_keys(&node, peer.id) {
                stale_copies::drop_all(&node);
            }
        }
    };
    tokio::select! {
        _ = async { tokio::join!(dial, watch) } => {}
        () = peer.until(|presence| presence == Presence::Removed) => {}
    }
}

async fn send(node: &Node, outbox: &Outbox, stream: Stream) -> Result<(), LinkError> {
    let (reader, writer) = tokio::io::split(stream);
    let (mut reader, mut outgoing) = (FrameReader::new(reader), Outgoing::new(writer));
    // Into the queue, so that it keeps its place among the changes to it.
    let mut tell = |message: Message<'_>| message.encode(0, &mut outbox.queue.lock().frames);
    node.topics.describe(&mut tell);
    node.scripts.describe(&mut tell);
    node.tunables.describe(&mut tell);
    node.events.describe(node, &mut tell);
    outbox.wake.notify_one();
    let write = async {
        loop {
            outbox.wake.notified().await;
            std::mem::swap(&mut outgoing.bytes, &mut outbox.queue.lock().frames);
            outgoing.flush().await?;
        }
    };
    let ping = async {
        while timeout(2 * node.configuration.load().lease(), outbox.ask(&Message::Ping)).await.is_ok() {
            sleep(ping_interval(node)).await;
        }
    };
    let read = async {
        while let Some((receipt, answer)) = reader.next().await?.and_then(<[u8]>::split_first_chunk) {
            if let Some(waiter) = outbox.queue.lock().waiting.remove(&u64::from_le_bytes(*receipt)) {
                _ = waiter.send(answer.first() == Some(&1));
            }
        }
        Ok(())
    };
    // The first write must take the description out of the queue before the first ping finds that full.
    tokio::select! {
        biased;
        result = read => result,
        result = write => result,
        () = ping => Ok(()),
    }
}

pub async fn serve_bus(node: &Node, from: NodeId, stream: Stream) -> Result<(), LinkError> {
    let link = fastrand::u64(..);
    {
        let mut heard = node.bus.heard.lock();
        heard.insert(from, link);
        node.topics.forget_peer(from);
    }
    if owns_keys(node, from) {
        stale_copies::drop_all(node);
    }
    let result = receive(node, from, link, stream).await;
    let mut heard = node.bus.heard.lock();
    if heard.get(&from) == Some(&link) {
        heard.remove(&from);
        node.topics.forget_peer(from);
        stale_copies::drop_all(node);
    }
    result
}

async fn receive(node: &Node, from: NodeId, link: u64, stream: Stream) -> Result<(), LinkError> {
    let (reader, writer) = tokio::io::split(stream);
    let (mut reader, mut outgoing) = (FrameReader::new(reader), Outgoing::new(writer));
    loop {
        if !reader.has_buffered_frame() {
            outgoing.flush().await?;
            // Subscribers on this thread get their turn to write.
            tokio::task::yield_now().await;
        }
        let lease = node.configuration.load().lease();
        let frame = timeout(lease, reader.next()).await.unwrap_or(Ok(None))?;
        let Some((receipt, body)) = frame.and_then(<[u8]>::split_first_chunk::<8>) else { return Ok(()) };
        if node.bus.heard.lock().get(&from) != Some(&link) {
            return Ok(());
        }
        let accepted = Message::decode(body).is_some_and(|message| act(node, from, message));
        if *receipt != [0; 8] {
            append_frame(&mut outgoing.bytes, |out| out.extend(receipt.iter().chain(&[accepted.into()])));
        }
    }
}

fn act(node: &Node, from: NodeId, message: Message<'_>) -> bool {
    match message {
        Message::Ping => {}
        Message::Interest { kind, name, clients } => node.topics.note_interest(from, kind, name, clients),
        Message::Publish { kind, channel, payload } => node.topics.deliver(node, kind, channel, payload),
        Message::Invalidate { key, was_read, quiet_client } => {
            stale_copies::drop_key(node, key, was_read, quiet_client)
        }
        Message::InvalidateAll => stale_copies::drop_all(node),
        Message::Redirect { target, tenant } => return tracking::accept_redirect(node, target, tenant),
        Message::Stalled { jobs } => {
            node.health.record(Category::Stall, jobs as usize, "a forwarded request was held too long")
        }
        Message::Redirected { tracker, target, key } => tracking::tell_target(node, tracker, target, key),
        Message::RedirectBroken { tracker } => tracking::report_broken_redirect(node, tracker),
        Message::Script { source, pinned } => node.scripts.insert(node, source, pinned),
        Message::FlushScripts => node.scripts.clear(),
        Message::Tune { name, version, value } => node.tunables.adopt(name, version, value),
        Message::EventNews { source, news } => node.events.hear(node, source, news),
        Message::EventsDescribed => node.events.note_described(from),
    }
    true
}

fn owns_keys(node: &Node, peer: NodeId) -> bool {
    node.map.load().partitions.iter().any(|assignment| {
        assignment.primary == Some(peer) || assignment.predecessor.is_some_and(|from| from.node == peer)
    })
}

fn ping_interval(node: &Node) -> Duration {
    node.configuration.load().lease() / Contacts::PINGS_PER_LEASE as u32
}
