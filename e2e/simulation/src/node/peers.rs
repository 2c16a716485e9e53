//! A node's sessions with the other members. Of each pair, the lower id dials.

use epsilon_control::NodeId;
use epsilon_control::message::Purpose;
use epsilon_replication::{Contacts, Message};

use super::Node;
use crate::network::{Packet, Process, Socket};
use crate::world::Surroundings;

const REDIAL_MS: u64 = 100;
const HANDSHAKE_MS: u64 = 3000;
const SILENCE_MS: u64 = 5000;
/// Small, so that a backlog takes several packets and a broken session can cut it short.
const PACKET_BYTES: usize = 200;

/// Each has a connection of its own, so one can overtake the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Channel {
    Replication,
    Forwarding,
}

#[derive(Clone, Copy)]
pub enum Session {
    Down { redial_ms: u64 },
    Dialling { socket: Socket, since_ms: u64 },
    Open { socket: Socket, heard_ms: u64 },
}

impl Session {
    fn socket(self) -> Option<Socket> {
        match self {
            Self::Down { .. } => None,
            Self::Dialling { socket, .. } | Self::Open { socket, .. } => Some(socket),
        }
    }
}

impl Node {
    pub(super) fn open_socket(&self, peer: NodeId, channel: Channel) -> Option<Socket> {
        match self.sessions.get(&(peer, channel))? {
            Session::Open { socket, .. } => Some(*socket),
            _ => None,
        }
    }

    /// Gives up on silent sessions, dials missing ones and sends the pings.
    pub(super) fn tend_sessions(&mut self, around: &mut Surroundings) {
        let (Some(map), now_ms) = (self.map.clone(), self.clock_ms) else { return };
        let overdue = self.sessions.iter().filter(|&(&(_, channel), session)| match *session {
            Session::Down { .. } => false,
            Session::Dialling { since_ms, .. } => now_ms > since_ms + HANDSHAKE_MS,
            Session::Open { heard_ms, .. } => channel == Channel::Replication && now_ms > heard_ms + SILENCE_MS,
        });
        for (peer, channel) in overdue.map(|(&key, _)| key).collect::<Vec<_>>() {
            self.end_session(peer, channel, around);
            self.end_session(peer, Channel::Forwarding, around);
        }
        for member in map.members.iter().filter(|member| member.id > self.id) {
            let (from, to) = (self.id, member.id);
            for (channel, purpose) in [
                (Channel::Replication, Purpose::Replication { from, to }),
                (Channel::Forwarding, Purpose::Forwarding { from, to }),
            ] {
                let session = self.sessions.entry((to, channel)).or_insert(Session::Down { redial_ms: 0 });
                if matches!(*session, Session::Down { redial_ms } if redial_ms <= now_ms) {
                    let socket = around.network.dial(Process::Node(from), member.address, purpose, &mut around.agenda);
                    *session = Session::Dialling { socket, since_ms: now_ms };
                }
            }
        }
        if now_ms >= self.pinged_ms + around.setup.lease_ms / Contacts::PINGS_PER_LEASE {
            self.pinged_ms = now_ms;
            map.members.iter().for_each(|member| self.ping(member.id, around));
        }
    }

    pub(super) fn on_peer_packet(&mut self, socket: Socket, packet: Packet, around: &mut Surroundings) {
        if let Packet::Hello(purpose) = packet {
            return self.accept(socket, purpose, around);
        }
        let Some((&(peer, channel), session)) =
            self.sessions.iter_mut().find(|(_, session)| session.socket() == Some(socket))
        else {
            return around.close(socket);
        };
        if let Session::Open { heard_ms, .. } = session {
            *heard_ms = self.clock_ms;
        }
        match packet {
            Packet::Accepted => self.begin_session(peer, channel, socket, around),
            Packet::Replication(bytes) => self.on_messages(peer, &bytes, around),
            Packet::Forwarded(request) => self.on_forwarded(socket, request),
            Packet::Answer(id, reply) => self.on_answer(id, Some(reply), around),
            Packet::Moved(id) => self.on_answer(id, None, around),
            _ => {
                if channel == Channel::Replication {
                    self.contacts.on_hang_up(peer);
                }
                self.end_session(peer, channel, around);
            }
        }
    }

    pub(super) fn transmit(&mut self, around: &mut Surroundings) {
        while let Some(peer) = self.replicator.pop_woken() {
            while let Some(socket) = self.open_socket(peer, Channel::Replication) {
                let mut bytes = Vec::new();
                self.replicator.transmit(
                    peer,
                    &mut self.data,
                    &mut self.copy_allowance_bytes,
                    PACKET_BYTES,
                    &mut bytes,
                );
                if bytes.is_empty() {
                    break;
                }
                around.send(socket, Packet::Replication(bytes));
            }
        }
    }

    fn accept(&mut self, socket: Socket, purpose: Purpose, around: &mut Surroundings) {
        let (peer, channel) = match purpose {
            Purpose::Replication { from, to } if to == self.id => (from, Channel::Replication),
            Purpose::Forwarding { from, to } if to == self.id => (from, Channel::Forwarding),
            _ => return around.close(socket),
        };
        self.end_session(peer, channel, around);
        around.send(socket, Packet::Accepted);
        self.begin_session(peer, channel, socket, around);
    }

    fn begin_session(&mut self, peer: NodeId, channel: Channel, socket: Socket, around: &mut Surroundings) {
        self.sessions.insert((peer, channel), Session::Open { socket, heard_ms: self.clock_ms });
        if channel == Channel::Replication {
            around.agenda.note(format_args!("{} has a session with {peer}", self.id));
            self.replicator.on_connect(peer);
            self.ping(peer, around);
        }
    }

    fn end_session(&mut self, peer: NodeId, channel: Channel, around: &mut Surroundings) {
        let ended = self.sessions.insert((peer, channel), Session::Down { redial_ms: self.clock_ms + REDIAL_MS });
        ended.and_then(Session::socket).into_iter().for_each(|socket| around.close(socket));
        match (ended, channel) {
            (Some(Session::Open { .. }), Channel::Replication) => {
                around.agenda.note(format_args!("{} loses its session with {peer}", self.id));
                self.replicator.on_disconnect(peer);
            }
            (Some(Session::Open { socket, .. }), Channel::Forwarding) => self.on_forwarding_lost(socket, around),
            _ => {}
        }
    }

    fn on_messages(&mut self, peer: NodeId, mut bytes: &[u8], around: &mut Surroundings) {
        while let Some(message) = Message::decode(&mut bytes).expect("a packet holds whole messages") {
            match message {
                Message::Ping(ping) => {
                    let pong = self.contacts.on_ping(peer, ping);
                    self.send_message(peer, Message::Pong(pong), around);
                }
                Message::Pong(pong) => {
                    around.referee.on_contact(self.id, around.agenda.now_ms);
                    self.contacts.on_pong(peer, pong);
                }
                Message::Letter(letter) => {
                    around.agenda.note(format_args!("{} from {peer}: {letter:?}", self.id));
                    self.replicator.on_letter(peer, letter, &mut self.data);
                }
            }
        }
    }

    fn ping(&self, peer: NodeId, around: &mut Surroundings) {
        self.send_message(peer, Message::Ping(self.contacts.ping(self.clock_ms, false)), around);
    }

    fn send_message(&self, peer: NodeId, message: Message, around: &mut Surroundings) {
        if let Some(socket) = self.open_socket(peer, Channel::Replication) {
            let mut bytes = Vec::with_capacity(32);
            message.encode(&mut bytes);
            around.send(socket, Packet::Replication(bytes));
        }
    }
}
