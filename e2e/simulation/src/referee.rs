//! Sees all that happens, as no process can, and holds it against the promises.
//!
//! This file judges requests and copies; `maps` judges what the operator stores and deletes; `history` checks
//! linearizability at the end.

mod history;
mod maps;
mod verdict;

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use epsilon_control::report::Signal;
use epsilon_control::{Epoch, NodeId, Ordinal, PartitionMap};

use crate::agenda::Agenda;
use crate::node::Node;
use crate::setup::{Setup, Weather};
use crate::workload::{Command, Key, KeyId, Kind, Reply, Request, RequestId, Value};
use history::{Exchange, Moment, Wipe};
use maps::Maps;
pub use verdict::{Tally, Violation};

pub struct Referee {
    setup: Setup,
    keys: Rc<[Key]>,
    /// By request.
    exchanges: Vec<Exchange>,
    wipes: Vec<Wipe>,
    moment: Moment,
    living: BTreeMap<NodeId, Life>,
    nodes_started: u64,
    /// Until when each pod was frozen, slowed or cut off from an operator.
    unreachable_until_ms: BTreeMap<Ordinal, u64>,
    /// The requests that must not fail, and the rule for the next: sent from this time on, and not to this pod.
    owed: BTreeSet<RequestId>,
    service: Option<(u64, Option<Ordinal>)>,
    maps: Maps,
    tally: Tally,
    violation: Option<Violation>,
}

#[derive(Default)]
struct Life {
    epoch: Epoch,
    /// When a poll or a pong last reached it.
    contact_ms: u64,
}

impl Referee {
    pub fn new(setup: Setup, keys: Rc<[Key]>) -> Self {
        Self {
            setup,
            keys,
            exchanges: Vec::new(),
            wipes: Vec::new(),
            moment: 0,
            living: BTreeMap::new(),
            nodes_started: 0,
            unreachable_until_ms: BTreeMap::new(),
            owed: BTreeSet::new(),
            service: (setup.weather == Weather::Calm).then_some((0, None)),
            maps: Maps::default(),
            tally: Tally::default(),
            violation: None,
        }
    }

    pub fn verdict(&mut self) -> Result<(), Violation> {
        self.violation.take().map_or(Ok(()), Err)
    }

    pub fn nodes_started(&self) -> u64 {
        self.nodes_started
    }

    pub fn on_start(&mut self, node: NodeId) {
        self.nodes_started += 1;
        self.living.insert(node, Life::default());
    }

    pub fn on_exit(&mut self, node: NodeId) {
        self.living.remove(&node);
    }

    pub fn on_map_taken(&mut self, node: NodeId, epoch: Epoch) {
        self.living.entry(node).and_modify(|life| life.epoch = epoch);
    }

    pub fn on_contact(&mut self, node: NodeId, now_ms: u64) {
        self.living.entry(node).and_modify(|life| life.contact_ms = now_ms);
    }

    pub fn on_signals(&mut self, node: NodeId, signals: &[Signal]) {
        self.maps.note_vouches(node, signals);
    }

    pub fn on_unreachable(&mut self, ordinal: Ordinal, until_ms: u64) {
        let known_ms = self.unreachable_until_ms.entry(ordinal).or_default();
        *known_ms = until_ms.max(*known_ms);
    }

    /// Excuses the requests in flight, those sent before `from_ms` and those sent to the `faulty` pod.
    pub fn expect_service_from(&mut self, from_ms: u64, faulty: Option<Ordinal>) {
        self.service = Some((from_ms, faulty));
        self.owed.clear();
    }

    pub fn awaits_replies(&self) -> bool {
        !self.owed.is_empty()
    }

    pub fn on_request(&mut self, node: NodeId, key: KeyId, command: Command, now_ms: u64) -> Request {
        let request = Request { id: self.exchanges.len(), key, command };
        if self.service.is_some_and(|(from_ms, faulty)| now_ms >= from_ms && faulty != Some(node.ordinal)) {
            self.owed.insert(request.id);
        }
        let sent = self.next_moment();
        self.exchanges.push(Exchange { request, sent, left: None, answered: None, void: false });
        request
    }

    pub fn on_run(&mut self, node: NodeId, map: &PartitionMap, request: Request, value: &Value, now_ms: u64) {
        let silent_ms = now_ms - self.living[&node].contact_ms;
        if map.members.len() > 1 && silent_ms > self.setup.lease_ms {
            self.object(Violation::ServedAlone { node, silent_ms });
        }
        if request.command != Command::Get && self.exchanges[request.id].left.replace(value.clone()).is_some() {
            self.object(Violation::RanTwice(request.id));
        }
        self.check_value(node, request.key, value);
        let (partition, moment) = (self.keys[request.key].partition, self.next_moment());
        let started = map.partitions[usize::from(partition)].started;
        for wipe in self.wipes.iter_mut().filter(|wipe| wipe.partition == partition) {
            if wipe.started <= started {
                wipe.seen.get_or_insert(moment);
            } else if wipe.asked_for {
                self.exchanges[request.id].void = true;
            }
        }
    }

    pub fn on_reply(&mut self, id: RequestId, reply: Reply) {
        let owed = self.owed.remove(&id);
        self.tally.requests += 1;
        match reply {
            Reply::Done(value) => self.exchanges[id].answered = Some((self.next_moment(), value)),
            Reply::TryAgain(why) if owed => self.object(Violation::Refused { request: id, why }),
            Reply::TryAgain(_) | Reply::Closed => self.tally.failed_requests += 1,
        }
    }

    pub fn audit(&mut self, node: &Node) {
        for key in 0..self.keys.len() {
            self.check_value(node.id, key, &node.data.get(&self.keys[key]));
        }
    }

    /// With only planned changes, Async keys have no more excuse than Sync keys.
    pub fn finish(mut self, agenda: &mut Agenda) -> Result<Tally, Violation> {
        self.tally.simulated_ms = agenda.now_ms;
        if self.maps.forgot_history {
            self.tally.unchecked_histories += 1;
            return Ok(self.tally);
        }
        let checked = |(_, key): &(KeyId, &Key)| key.kind == Kind::Sync || self.setup.weather == Weather::Calm;
        for (id, key) in self.keys.iter().enumerate().filter(checked) {
            let exchanges: Vec<_> = self.exchanges.iter().filter(|exchange| exchange.request.key == id).collect();
            if !history::is_linearizable(&exchanges, self.wipes.iter().filter(|wipe| wipe.partition == key.partition)) {
                exchanges.iter().for_each(|exchange| agenda.note(format_args!("{exchange:?}")));
                return Err(Violation::NotLinearizable { key: key.name.clone(), partition: key.partition });
            }
        }
        Ok(self.tally)
    }

    /// A value is right if it is just what its last write left on the primary that ran it.
    fn check_value(&mut self, node: NodeId, key: KeyId, value: &Value) {
        let Some(&last) = value.last() else { return };
        if !self.exchanges.get(last).is_some_and(|write| write.request.key == key && write.left.as_ref() == Some(value))
        {
            self.object(Violation::WrongValue { node, key: self.keys[key].name.clone(), value: value.clone() });
        }
    }

    fn next_moment(&mut self) -> Moment {
        self.moment += 1;
        self.moment
    }

    fn object(&mut self, violation: Violation) {
        self.violation.get_or_insert(violation);
    }
}
