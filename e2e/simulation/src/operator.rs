//! One operator process: the driver around the coordinator, as the real one has it.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use epsilon_control::message::{Purpose, ToNode, ToOperator};
use epsilon_control::{Ordinal, PartitionMap};
use epsilon_planner::coordinator::{Coordinator, Proposal, Record, Summary};
use epsilon_replication::Contacts;

use crate::agenda::Event;
use crate::kubernetes::Facts;
use crate::network::{Packet, Process, Socket};
use crate::world::Surroundings;

pub const TICK_MS: u64 = 100;
const HANDSHAKE_MS: u64 = 3000;
const SILENCE_MS: u64 = 5000;
pub const CALL_DEADLINE_MS: u64 = 3000;
/// A proposal that may wait is stored no sooner than this after the last write.
const PROGRESS_INTERVAL_MS: u64 = 1000;

pub struct Operator {
    number: usize,
    /// When it finds out that it has lost the Lease.
    pub stops_ms: u64,
    coordinator: Coordinator,
    /// What the nodes are sent: the map of the last record that was read or written. It outlasts that record's loss.
    map: Option<Arc<PartitionMap>>,
    /// The record's version when it was last read or written, and the guard for the next write.
    seen_version: u64,
    guard: Option<u64>,
    stored_ms: u64,
    call: Option<Call>,
    facts: Rc<Facts>,
    streams: BTreeMap<Ordinal, Stream>,
}

/// A call to the API server: first on its way there, then on its way back.
enum Call {
    Load,
    Store(Proposal),
    Answered {
        record: Record,
        version: u64,
        guard: Option<u64>,
    },
    /// A conflict, or a timeout.
    Failed,
}

struct Stream {
    address: SocketAddr,
    socket: Option<Socket>,
    welcomed: bool,
    /// When the socket is given up on, unless something arrives.
    deadline_ms: u64,
    polled_ms: u64,
    report_clock_ms: u64,
}

impl Operator {
    pub fn new(number: usize, around: &mut Surroundings) -> Self {
        let mut operator = Self {
            number,
            stops_ms: u64::MAX,
            coordinator: Coordinator::new(Record::default(), around.agenda.now_ms),
            map: None,
            seen_version: 0,
            guard: None,
            stored_ms: around.agenda.now_ms,
            call: None,
            facts: around.kubernetes.watch(around.agenda.now_ms),
            streams: BTreeMap::new(),
        };
        operator.begin(Call::Load, around);
        operator
    }

    pub fn summary(&self, now_ms: u64) -> Summary {
        self.coordinator.summarize(&self.facts.goal, &self.facts.pods, now_ms)
    }

    pub fn tick(&mut self, around: &mut Surroundings) {
        let facts = around.kubernetes.watch(around.agenda.now_ms);
        if facts.turn > self.facts.turn {
            self.facts = facts;
        }
        self.tend_streams(around);
        self.decide(around);
        if self.call.is_none() {
            self.steer_pods(around);
        }
    }

    pub fn on_packet(&mut self, socket: Socket, packet: Packet, around: &mut Surroundings) {
        let now_ms = around.agenda.now_ms;
        let Some((&ordinal, stream)) = self.streams.iter_mut().find(|(_, stream)| stream.socket == Some(socket)) else {
            return;
        };
        stream.deadline_ms = now_ms + SILENCE_MS;
        match packet {
            Packet::ToOperator(ToOperator::Welcome(welcome)) => {
                (stream.welcomed, stream.report_clock_ms) = (true, 0);
                stream.poll(self.map.as_ref(), around);
                self.coordinator.on_welcome(welcome, now_ms);
            }
            Packet::ToOperator(ToOperator::Report(report)) => {
                // The echo renews the node's lease, which only an operator that has a map to send may do.
                if self.map.is_some() {
                    stream.report_clock_ms = report.clock_ms;
                }
                self.coordinator.on_report(ordinal, report, now_ms);
            }
            packet => {
                stream.close(around);
                self.coordinator.on_disconnect(ordinal, matches!(packet, Packet::Refused));
            }
        }
        self.decide(around);
    }

    pub fn on_call(&mut self, around: &mut Surroundings) {
        let kubernetes = &mut around.kubernetes;
        let flaky = around.agenda.now_ms < kubernetes.flaky_until_ms;
        let record = match self.call.take() {
            None => return,
            Some(Call::Failed) => return self.begin(Call::Load, around),
            Some(Call::Answered { record, version, guard }) => {
                (self.seen_version, self.guard) = (version, guard);
                return self.adopt(record, around);
            }
            Some(_) if flaky && around.agenda.one_in(3) => None,
            Some(Call::Load) => Some(kubernetes.record.clone().unwrap_or_default()),
            Some(Call::Store(_)) if self.guard != kubernetes.guard() => None,
            Some(Call::Store(proposal)) => {
                around.referee.on_stored(self.number, &proposal, kubernetes, &mut around.agenda);
                kubernetes.replace_record(Some(proposal.record.clone()));
                self.stored_ms = around.agenda.now_ms;
                Some(proposal.record)
            }
        };
        let (version, guard) = (kubernetes.record_version, kubernetes.guard());
        let answer = record.filter(|_| !(flaky && around.agenda.one_in(3)));
        self.begin(answer.map_or(Call::Failed, |record| Call::Answered { record, version, guard }), around);
    }

    fn begin(&mut self, call: Call, around: &mut Surroundings) {
        let slow = around.agenda.now_ms < around.kubernetes.flaky_until_ms && around.agenda.one_in(3);
        let due_ms = around.agenda.soon(1..if slow { CALL_DEADLINE_MS / 2 } else { 15 });
        around.agenda.at(due_ms, Event::Call(self.number));
        self.call = Some(call);
    }

    fn adopt(&mut self, record: Record, around: &mut Surroundings) {
        if record.map.epoch > 0 {
            self.map = Some(Arc::new(record.map.clone()));
            self.streams.values_mut().for_each(|stream| stream.poll(self.map.as_ref(), around));
        }
        self.coordinator.adopt(record);
        self.decide(around);
    }

    fn decide(&mut self, around: &mut Surroundings) {
        if self.call.is_some() {
            return;
        }
        let Facts { goal, pods, record_version, .. } = &*self.facts;
        if *record_version > self.seen_version {
            self.begin(Call::Load, around);
        } else if let Some(proposal) = self.coordinator.propose(goal, pods, around.agenda.now_ms)
            && !(proposal.may_wait && around.agenda.now_ms < self.stored_ms + PROGRESS_INTERVAL_MS)
        {
            self.begin(Call::Store(proposal), around);
        }
    }

    /// A deletion names the pod that the watch shows, so it cannot hit that pod's replacement.
    fn steer_pods(&self, around: &mut Surroundings) {
        let Summary { pods, restart, .. } = self.summary(around.agenda.now_ms);
        let kubernetes = &mut around.kubernetes;
        if std::mem::replace(&mut kubernetes.size, pods) != pods {
            around.agenda.note(format_args!("operator {} scales to {pods} pods", self.number));
        }
        if let Some(ordinal) = restart
            && let Some(pod) = kubernetes.pods.get_mut(&ordinal)
            && self.facts.addresses.get(&ordinal) == Some(&pod.address)
            && !std::mem::replace(&mut pod.deleted, true)
        {
            around.agenda.note(format_args!("operator {} deletes pod {ordinal}", self.number));
            around.referee.on_rollout_deletion(ordinal, kubernetes);
        }
    }

    fn tend_streams(&mut self, around: &mut Surroundings) {
        let now_ms = around.agenda.now_ms;
        self.streams.retain(|ordinal, stream| {
            let current = self.facts.addresses.get(ordinal) == Some(&stream.address);
            if !current || (stream.socket.is_some() && now_ms > stream.deadline_ms) {
                stream.close(around);
                self.coordinator.on_disconnect(*ordinal, false);
            }
            current
        });
        for (&ordinal, &address) in &self.facts.addresses {
            let stream = self.streams.entry(ordinal).or_insert_with(|| Stream::new(address));
            if stream.socket.is_none() {
                let me = Process::Operator(self.number);
                stream.socket = Some(around.network.dial(me, address, Purpose::Control, &mut around.agenda));
                stream.deadline_ms = now_ms + HANDSHAKE_MS;
            } else if now_ms + TICK_MS > stream.polled_ms + around.setup.lease_ms / Contacts::PINGS_PER_LEASE {
                stream.poll(None, around);
            }
        }
    }
}

impl Stream {
    fn new(address: SocketAddr) -> Self {
        Self { address, socket: None, welcomed: false, deadline_ms: 0, polled_ms: 0, report_clock_ms: 0 }
    }

    /// A poll follows every map, so that its effect is reported at once.
    fn poll(&mut self, map: Option<&Arc<PartitionMap>>, around: &mut Surroundings) {
        let Some(socket) = self.socket.filter(|_| self.welcomed) else { return };
        let orders = map.cloned().map(ToNode::Map).into_iter();
        for order in orders.chain([ToNode::Poll { report_clock_ms: self.report_clock_ms }]) {
            around.send(socket, Packet::ToNode(order));
        }
        self.polled_ms = around.agenda.now_ms;
    }

    fn close(&mut self, around: &mut Surroundings) {
        self.welcomed = false;
        if let Some(socket) = self.socket.take() {
            around.close(socket);
        }
    }
}
