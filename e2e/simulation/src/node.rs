//! A cache node: the driver around replication, as the server has it.
//!
//! This file is the node's life and its streams to the operator. `peers` is its sessions with other nodes, `requests`
//! is what it does for clients, and `data` is its store.

mod data;
mod peers;
mod requests;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use epsilon_control::message::{Purpose, ToNode, ToOperator, Welcome};
use epsilon_control::report::{Report, Usage};
use epsilon_control::{MemberState, NodeId, PartitionMap};
use epsilon_replication::{Config, Contacts, Replicator};

use crate::network::{Packet, Socket};
use crate::world::Surroundings;
use data::Data;
use peers::{Channel, Session};
use requests::Task;

pub const TICK_MS: u64 = 25;
const UPKEEP_EVERY_TICKS: u64 = 8;
/// A node that was told to stop waits this long for an operator that it does not hear.
const ORPHAN_MS: u64 = 15_000;

pub struct Node {
    pub id: NodeId,
    pub data: Data,
    pub replicator: Replicator,
    pub map: Option<Arc<PartitionMap>>,
    address: SocketAddr,
    contacts: Contacts,
    sessions: BTreeMap<(NodeId, Channel), Session>,
    /// A deposed operator keeps its stream.
    operators: Vec<Socket>,
    tasks: Vec<Task>,
    /// The last report, without its clock and usage.
    reported: Report,
    copy_allowance_bytes: i64,
    leaving: bool,
    /// The node's own clock reads 1 at its start, and all other times here are by that clock.
    born_ms: u64,
    clock_ms: u64,
    ticks: u64,
    ticked_ms: u64,
    pinged_ms: u64,
    /// Of the last poll, or of the signal to stop if that came later.
    attended_ms: u64,
}

impl Node {
    pub fn new(id: NodeId, address: SocketAddr, around: &Surroundings) -> Self {
        let setup = &around.setup;
        let config = Config { max_log_bytes: setup.max_log_bytes, patience_ms: setup.lease_ms * 5 / 4 };
        Self {
            id,
            data: Data::new(setup),
            replicator: Replicator::new(id, setup.partitioning.count(), 0, 1, config),
            map: None,
            address,
            contacts: Contacts::new(id, setup.lease_ms),
            sessions: BTreeMap::new(),
            operators: Vec::new(),
            tasks: Vec::new(),
            reported: Report::default(),
            copy_allowance_bytes: 0,
            leaving: false,
            born_ms: around.agenda.now_ms,
            clock_ms: 1,
            ticks: 0,
            ticked_ms: 1,
            pinged_ms: 0,
            attended_ms: 0,
        }
    }

    pub fn is_ready(&self) -> bool {
        self.state() == Some(MemberState::Ready)
    }

    pub fn on_sigterm(&mut self, around: &Surroundings) {
        if !self.leaving {
            self.read_clock(around);
            (self.leaving, self.attended_ms) = (true, self.clock_ms);
        }
    }

    pub fn wants_to_exit(&self) -> bool {
        let released = self.state().is_none_or(|state| state == MemberState::Released);
        self.leaving && (released || self.clock_ms > self.attended_ms + ORPHAN_MS)
    }

    pub fn tick(&mut self, around: &mut Surroundings) {
        self.read_clock(around);
        let elapsed_ms = self.clock_ms - std::mem::replace(&mut self.ticked_ms, self.clock_ms);
        self.copy_allowance_bytes = self.copy_allowance_bytes.min(0) + around.setup.copy_bytes_per_tick;
        self.replicator.tick(elapsed_ms, &mut self.data);
        self.ticks += 1;
        if self.ticks.is_multiple_of(UPKEEP_EVERY_TICKS) {
            self.data.upkeep(&mut self.replicator);
        }
        self.tend_sessions(around);
        self.retry_moved();
        self.follow_up(around);
        self.report_news(around);
    }

    pub fn on_packet(&mut self, socket: Socket, packet: Packet, around: &mut Surroundings) {
        self.read_clock(around);
        match packet {
            Packet::Hello(Purpose::Control) => {
                self.operators.push(socket);
                let welcome = Welcome { id: self.id, address: self.address, map: self.map.clone() };
                around.send(socket, Packet::ToOperator(ToOperator::Welcome(welcome)));
            }
            Packet::ToNode(ToNode::Map(map)) => self.on_map(map, around),
            Packet::ToNode(ToNode::Poll { report_clock_ms }) => {
                around.referee.on_contact(self.id, around.agenda.now_ms);
                self.attended_ms = self.clock_ms;
                if report_clock_ms > 0 {
                    self.contacts.on_poll(report_clock_ms);
                }
                self.report_news(around);
                self.send_report(socket, around);
            }
            Packet::Closed if self.operators.contains(&socket) => {
                self.operators.retain(|&operator| operator != socket);
                around.close(socket);
            }
            packet => self.on_peer_packet(socket, packet, around),
        }
        self.follow_up(around);
    }

    fn on_map(&mut self, map: Arc<PartitionMap>, around: &mut Surroundings) {
        if map.epoch > self.epoch() {
            around.agenda.note(format_args!("{} takes epoch {}", self.id, map.epoch));
            around.referee.on_map_taken(self.id, map.epoch);
            self.contacts.on_map(&map, self.clock_ms);
            self.replicator.on_map(&map, &mut self.data);
            self.map = Some(map);
            self.tend_sessions(around);
            self.retry_moved();
        }
    }

    /// Whatever has just happened may have freed a request, or given replication something to send.
    fn follow_up(&mut self, around: &mut Surroundings) {
        self.advance_tasks(around);
        self.transmit(around);
    }

    fn report_news(&mut self, around: &mut Surroundings) {
        let unheard = self.contacts.unheard(self.clock_ms);
        let mut report = Report { epoch: self.epoch(), leaving: self.leaving, unheard, ..Report::default() };
        self.replicator.signals(&mut report.signals);
        if report != self.reported {
            let Report { leaving, unheard, signals, .. } = &report;
            around.agenda.note(format_args!("{} reports leaving {leaving}, unheard {unheard:?}, {signals:?}", self.id));
            around.referee.on_signals(self.id, signals);
            self.reported = report;
            self.operators.iter().for_each(|&operator| self.send_report(operator, around));
        }
    }

    fn send_report(&self, operator: Socket, around: &mut Surroundings) {
        let usage = Usage { budget_bytes: 100, used_bytes: 100 * u64::from(around.setup.is_full), ..Usage::default() };
        let report = Report { clock_ms: self.clock_ms, usage: Some(usage), ..self.reported.clone() };
        around.send(operator, Packet::ToOperator(ToOperator::Report(report)));
    }

    fn read_clock(&mut self, around: &Surroundings) {
        self.clock_ms = around.agenda.now_ms - self.born_ms + 1;
    }

    fn epoch(&self) -> u64 {
        self.map.as_ref().map_or(0, |map| map.epoch)
    }

    fn state(&self) -> Option<MemberState> {
        Some(self.map.as_ref()?.member(self.id)?.state)
    }
}
