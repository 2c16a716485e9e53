//! Connections as TCP gives them: each direction delivers in order, and a cut delays packets but loses none.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;

use epsilon_control::message::{Purpose, ToNode, ToOperator};
use epsilon_control::{NodeId, Ordinal};

use crate::agenda::{Agenda, Event};
use crate::workload::{Reply, Request, RequestId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Process {
    Node(NodeId),
    /// Numbered in the order in which they took the Lease.
    Operator(usize),
}

/// Where a process runs. A cut is between two of these, so it outlasts a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Host {
    Pod(Ordinal),
    /// One of the two replicas, which take turns.
    Operator(usize),
}

/// One end of a connection. The other end's number differs in the lowest bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Socket(usize);

#[expect(clippy::large_enum_variant, reason = "reports are among the commonest packets, so boxing saves nothing")]
pub enum Packet {
    Hello(Purpose),
    Accepted,
    Refused,
    Closed,
    /// From something on the way, so no cut holds it up. It is read as `Closed`.
    Reset,
    ToNode(ToNode),
    ToOperator(ToOperator),
    Replication(Vec<u8>),
    Forwarded(Request),
    Answer(RequestId, Reply),
    /// The forwarded request was not run, since this node does not lead its partition.
    Moved(RequestId),
}

pub struct Network {
    ends: Vec<End>,
    /// The pods whose kernel answers, each with the process that listens there.
    pub listeners: BTreeMap<SocketAddr, Option<NodeId>>,
    /// By sender and receiver.
    pub cut_until_ms: BTreeMap<(Host, Host), u64>,
    pub slow_until_ms: BTreeMap<Host, u64>,
    max_latency_ms: u64,
}

struct End {
    host: Host,
    /// Set on the end that was dialled.
    address: Option<SocketAddr>,
    /// `None` once it is closed.
    owner: Option<Process>,
    /// On their way here, each with the earliest time at which it arrives.
    incoming: VecDeque<(u64, Packet)>,
}

pub const MAX_SLOW_LATENCY_MS: u64 = 1500;

impl Process {
    pub fn host(self) -> Host {
        match self {
            Self::Node(id) => Host::Pod(id.ordinal),
            Self::Operator(number) => Host::Operator(number % 2),
        }
    }
}

impl Socket {
    fn other_end(self) -> Self {
        Self(self.0 ^ 1)
    }
}

impl Network {
    pub fn new(max_latency_ms: u64) -> Self {
        let (listeners, cut_until_ms, slow_until_ms) = Default::default();
        Self { ends: Vec::new(), listeners, cut_until_ms, slow_until_ms, max_latency_ms }
    }

    /// Every pod gets a new address. Its port is its ordinal.
    pub fn address(ordinal: Ordinal, serial: u32) -> SocketAddr {
        (serial.to_be_bytes(), ordinal).into()
    }

    pub fn dial(&mut self, from: Process, address: SocketAddr, purpose: Purpose, agenda: &mut Agenda) -> Socket {
        let socket = Socket(self.ends.len());
        let listener = self.listeners.get(&address).copied().flatten().map(Process::Node);
        for (host, address, owner) in
            [(from.host(), None, Some(from)), (Host::Pod(address.port()), Some(address), listener)]
        {
            self.ends.push(End { host, address, owner, incoming: VecDeque::new() });
        }
        self.send(socket, Packet::Hello(purpose), agenda);
        socket
    }

    pub fn send(&mut self, from: Socket, packet: Packet, agenda: &mut Agenda) {
        let to = from.other_end();
        let is_slow = |end: Socket| self.slow_until_ms.get(&self.ends[end.0].host) > Some(&agenda.now_ms);
        let max_latency_ms = if is_slow(from) || is_slow(to) { MAX_SLOW_LATENCY_MS } else { self.max_latency_ms };
        let due_ms = agenda.soon(0..max_latency_ms + 1);
        if self.ends[to.0].incoming.is_empty() {
            agenda.at(due_ms, Event::Arrival(to));
        }
        self.ends[to.0].incoming.push_back((due_ms, packet));
    }

    pub fn owner(&self, socket: Socket) -> Option<Process> {
        self.ends[socket.0].owner
    }

    /// The packet that is due, if it gets through and a process is there to read it.
    pub fn receive(&mut self, socket: Socket, agenda: &mut Agenda) -> Option<Packet> {
        let route = (self.ends[socket.other_end().0].host, self.ends[socket.0].host);
        let is_reset = matches!(self.ends[socket.0].incoming.front(), Some((_, Packet::Reset)));
        if let Some(&healed_ms) = self.cut_until_ms.get(&route).filter(|&&healed_ms| healed_ms > agenda.now_ms)
            && !is_reset
        {
            let retransmitted_ms = healed_ms + agenda.random.u64(..400);
            agenda.at(retransmitted_ms, Event::Arrival(socket));
            return None;
        }
        let end = &mut self.ends[socket.0];
        let (_, packet) = end.incoming.pop_front()?;
        if let Some(&(due_ms, _)) = end.incoming.front() {
            agenda.at(due_ms, Event::Arrival(socket));
        }
        if end.owner.is_some() {
            return Some(if is_reset { Packet::Closed } else { packet });
        }
        if end.address.is_some_and(|address| self.listeners.contains_key(&address)) {
            match packet {
                Packet::Hello(_) => self.send(socket, Packet::Refused, agenda),
                Packet::Refused | Packet::Closed | Packet::Reset => {}
                _ => self.send(socket, Packet::Closed, agenda),
            }
        }
        None
    }

    pub fn close(&mut self, socket: Socket, agenda: &mut Agenda) {
        // A dial that is given up never gets through its TLS handshake, so the other process never hears of it.
        let other = &mut self.ends[socket.other_end().0];
        if matches!(other.incoming.front(), Some((_, Packet::Hello(_)))) {
            other.owner = None;
        }
        if self.ends[socket.0].owner.take().is_some() {
            self.send(socket, Packet::Closed, agenda);
        }
    }

    /// The kernel closes what a process leaves open.
    pub fn close_all(&mut self, process: Process, agenda: &mut Agenda) {
        self.sockets_of(process).into_iter().for_each(|socket| self.close(socket, agenda));
    }

    /// When a machine loses power, nobody is told.
    pub fn abandon_all(&mut self, process: Process) {
        self.sockets_of(process).into_iter().for_each(|socket| self.ends[socket.0].owner = None);
    }

    /// Breaks one in so many of a process's connections, losing what was in flight.
    pub fn reset(&mut self, process: Process, one_in: u32, agenda: &mut Agenda) {
        for socket in self.sockets_of(process) {
            if agenda.one_in(one_in) {
                for end in [socket, socket.other_end()] {
                    self.ends[end.0].incoming.iter_mut().for_each(|(_, packet)| *packet = Packet::Reset);
                    self.send(end.other_end(), Packet::Reset, agenda);
                }
            }
        }
    }

    fn sockets_of(&self, process: Process) -> Vec<Socket> {
        (0..self.ends.len()).map(Socket).filter(|&socket| self.owner(socket) == Some(process)).collect()
    }
}
