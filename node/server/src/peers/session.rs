//! The replication session with one peer: pings, and the letters of every partition that the two share.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use epsilon_control::MemberState;
use epsilon_control::message::Purpose;
use epsilon_link::{FrameReader, LinkError, Stream, append_frame};
use epsilon_replication::Message;
use epsilon_replication::wire::{Pong, Truncated};
use parking_lot::Mutex;
use tokio::io::{ReadHalf, WriteHalf};
use tokio::time::{Instant, sleep, sleep_until};

use super::throttle::Waiter;
use super::{Cluster, Outgoing, Peer, Presence, REDIAL_PAUSE};
use crate::clock;
use crate::memory::{self, Source};
use crate::shard::{self, ShardGuard};

/// About how much goes into one frame, and so how long the peer holds a lock to apply it.
const FRAME_BYTES: usize = 128 << 10;
/// A session that has been silent for this many leases is closed, in case the fault is the connection's.
const SILENT_LEASES: u32 = 2;

/// Of two peers, the one with the lower id dials, for as long as both are members.
pub fn dial_new_peers(cluster: &Arc<Cluster>) {
    for peer in cluster.node.peers.all() {
        if cluster.node.id < peer.id && !peer.dialled.swap(true, Relaxed) {
            let cluster = cluster.clone();
            cluster.workers.clone().spawn(|_| async move {
                tokio::select! {
                    () = keep_dialling(&cluster, &peer) => {}
                    () = peer.until(|presence| presence == Presence::Removed) => {}
                }
                // The session may have been cut short before it could say so.
                cluster.node.each_shard().for_each(|mut shard| shard.replicator.on_disconnect(peer.id));
            });
        }
    }
}

async fn keep_dialling(cluster: &Cluster, peer: &Peer) {
    let peers = &cluster.node.peers;
    let mut pause = REDIAL_PAUSE;
    loop {
        let began = Instant::now();
        match peers.dial(peer, Purpose::Replication { from: cluster.node.id, to: peer.id }).await {
            Ok(stream) => run(cluster, peer, stream).await,
            Err(error) if error.is_refused() => peers.update(|contacts| contacts.on_hang_up(peer.id)),
            Err(error) => tracing::debug!(peer = %peer.id, %error, "cannot reach a peer"),
        }
        pause = if began.elapsed() > peers.lease() { REDIAL_PAUSE } else { (2 * pause).min(peers.ping_interval()) };
        sleep(pause).await;
    }
}

pub async fn run(cluster: &Cluster, peer: &Peer, stream: Stream) {
    let node = &cluster.node;
    let mut generation = 0;
    peer.generation.send_modify(|latest| (*latest, generation) = (*latest + 1, *latest + 1));
    let _turn = peer.session.lock().await;
    node.each_shard().for_each(|mut shard| shard.replicator.on_connect(peer.id));

    let (reader, writer) = tokio::io::split(stream);
    let session = Session { cluster, peer, pongs: Mutex::default() };
    let mut generations = peer.generation.subscribe();
    let hung_up = tokio::select! {
        result = session.receive(reader) => Some(result),
        result = session.send(writer) => Some(result),
        () = session.fall_silent() => None,
        () = peer.until(|presence| presence == Presence::Removed) => None,
        () = async { _ = generations.wait_for(|&latest| latest != generation).await } => None,
    };
    tracing::debug!(peer = %peer.id, ?hung_up, "replication session closed");
    let serves = |id| node.map.load().member(id).is_some_and(|member| member.state != MemberState::Released);
    if serves(node.id) && serves(peer.id) {
        node.meters.broken_sessions.inc();
    }
    peer.set_heard(false);
    node.each_shard().for_each(|mut shard| shard.replicator.on_disconnect(peer.id));
    if hung_up.is_some() {
        node.peers.update(|contacts| contacts.on_hang_up(peer.id));
        cluster.control.review(node);
    }
}

struct Session<'a> {
    cluster: &'a Cluster,
    peer: &'a Peer,
    /// Only the latest is worth sending.
    pongs: Mutex<Option<Pong>>,
}

impl Session<'_> {
    async fn receive(&self, reader: ReadHalf<Stream>) -> Result<(), LinkError> {
        let mut reader = FrameReader::new(reader);
        while let Some(frame) = reader.next().await? {
            self.peer.set_heard(true);
            self.deliver(frame).map_err(std::io::Error::other)?;
            self.cluster.node.progress.notify_waiters();
            self.await_disk().await;
            memory::admit(&self.cluster.node, Source::Peer).await;
            // A full copy can keep the socket readable for seconds, and clients share this thread.
            if frame.len() >= FRAME_BYTES / 4 {
                tokio::task::yield_now().await;
            }
        }
        Ok(())
    }

    /// What waits for the disk cannot be evicted, so the primary is held back until this node's disk has caught up.
    async fn await_disk(&self) {
        let node = &self.cluster.node;
        let has_room = || node.each_shard().all(|shard| !shard.store.is_backlogged());
        if node.disk.is_some() && !has_room() {
            node.wait_until(node.peers.ping_interval(), has_room).await;
        }
    }

    fn deliver(&self, mut frame: &[u8]) -> Result<(), Truncated> {
        let (node, from, now_ms) = (&self.cluster.node, self.peer.id, clock::unix_ms());
        let frame_bytes = frame.len() as u64;
        let mut held: Option<ShardGuard<'_>> = None;
        while let Some(message) = Message::decode(&mut frame)? {
            match message {
                Message::Ping(ping) => {
                    self.peer.appends_deltas.store(ping.appends_deltas, Relaxed);
                    *self.pongs.lock() = Some(node.peers.update(|contacts| contacts.on_ping(from, ping)));
                    self.peer.wake_session(0);
                }
                Message::Pong(pong) => node.peers.update(|contacts| contacts.on_pong(from, pong)),
                Message::Letter(letter) if letter.partition < node.layout.partitioning.count() => {
                    let number = node.layout.store_of(letter.partition);
                    held = held.filter(|shard| shard.number == number);
                    let (store, replicator) = held.get_or_insert_with(|| node.lock(number, now_ms)).halves();
                    replicator.on_letter(from, letter, store);
                }
                Message::Letter(_) => return Err(Truncated),
            }
        }
        // Copies are never refused, so the room for them is made afterwards.
        if let Some(number) = held.map(|shard| shard.number) {
            node.pay_for(number, 0, 4 * frame_bytes);
        }
        Ok(())
    }

    async fn send(&self, writer: WriteHalf<Stream>) -> Result<(), LinkError> {
        let node = &self.cluster.node;
        let mut outgoing = Outgoing::new(writer);
        let mut next_ping = std::pin::pin!(sleep_until(Instant::now()));
        let mut said_full = false;
        loop {
            let ping_due = tokio::select! {
                biased;
                () = &mut next_ping => true,
                () = self.peer.wake.notified() => false,
            };
            let full = self.cluster.is_full.load(Relaxed);
            let mut is_empty = true;
            append_frame(&mut outgoing.bytes, |out| {
                let start = out.len();
                if std::mem::replace(&mut said_full, full) != full || ping_due {
                    Message::Ping(node.peers.contacts.lock().ping(clock::uptime_ms(), full)).encode(out);
                    next_ping.as_mut().reset(Instant::now() + node.peers.ping_interval());
                }
                self.pongs.lock().take().into_iter().for_each(|pong| Message::Pong(pong).encode(out));
                self.gather_letters(out);
                is_empty = out.len() == start;
            });
            let large = outgoing.bytes.len() >= FRAME_BYTES / 4;
            if is_empty {
                outgoing.bytes.clear();
            }
            outgoing.flush().await?;
            if large {
                tokio::task::yield_now().await;
            }
        }
    }

    fn gather_letters(&self, out: &mut Vec<u8>) {
        let (node, throttle, now_ms) = (&self.cluster.node, &self.cluster.throttle, clock::unix_ms());
        let bytes_per_second = node.configuration.load().settings.copy_bytes_per_second;
        let woken = self.peer.take_woken_shards();
        let share_bytes = FRAME_BYTES / woken.count_ones().max(1) as usize;
        for number in shard::numbers(woken) {
            let max_bytes = out.len() + share_bytes;
            let granted_bytes = throttle.allowance_bytes(bytes_per_second, Instant::now());
            let mut allowance_bytes = granted_bytes;
            let mut shard = node.lock(number, now_ms);
            let (store, replicator) = shard.halves();
            replicator.transmit(self.peer.id, store, &mut allowance_bytes, max_bytes, out);
            if allowance_bytes != granted_bytes {
                throttle.spend(granted_bytes - allowance_bytes);
            }
            if allowance_bytes <= 0 && replicator.is_copying_to(self.peer.id) {
                throttle.enqueue(Waiter { peer: self.peer.id, shard: number });
            }
            if out.len() >= max_bytes {
                self.peer.wake_session(1 << number);
            }
        }
    }

    async fn fall_silent(&self) {
        loop {
            let patience = self.cluster.node.peers.lease() * SILENT_LEASES;
            sleep(patience).await;
            if self.peer.silent_ms() >= patience.as_millis() as u64 {
                return;
            }
        }
    }
}
