//! What Kubernetes holds: the spec, the stored record, and the StatefulSet with its pods.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;

use epsilon_control::{NodeId, Ordinal};
use epsilon_planner::coordinator::{self, Goal, Pods, Record};

use crate::agenda::Agenda;
use crate::network::Network;

pub const TURN_MS: u64 = 100;
const PROBE_EVERY_MS: u64 = 1000;
const FAILED_PROBES_UNTIL_UNREADY: u8 = 3;

pub struct Kubernetes {
    pub goal: Goal,
    /// Rises with every change that needs a rollout.
    pub template: u32,
    pub size: u16,
    pub pods: BTreeMap<Ordinal, Pod>,
    pub record: Option<Record>,
    /// Rises whenever the record is written or deleted.
    pub record_version: u64,
    /// Until then, calls are slow and may time out, whether or not they took effect.
    pub flaky_until_ms: u64,
    /// Until then, watches run this many turns behind.
    pub lag: (u64, usize),
    /// One for each turn so far.
    history: Vec<Rc<Facts>>,
    pods_made: u32,
}

pub struct Pod {
    /// Also its identity: no two pods of a run share one.
    pub address: SocketAddr,
    pub process: Option<NodeId>,
    /// With no process: when the next one starts, or when a deleted pod is gone.
    pub due_ms: u64,
    pub deleted: bool,
    pub ready: bool,
    /// Clients connect once it has been Ready, and keep their connections.
    pub has_clients: bool,
    template: u32,
    probe_ms: u64,
    failed_probes: u8,
}

/// What an operator's watches show.
pub struct Facts {
    pub turn: usize,
    pub goal: Goal,
    pub pods: Pods,
    pub addresses: BTreeMap<Ordinal, SocketAddr>,
    pub record_version: u64,
}

impl Kubernetes {
    pub fn new(goal: Goal) -> Self {
        let mut kubernetes = Self {
            goal,
            template: 0,
            size: 0,
            pods: BTreeMap::new(),
            record: None,
            record_version: 0,
            flaky_until_ms: 0,
            lag: (0, 0),
            history: Vec::new(),
            pods_made: 0,
        };
        kubernetes.publish();
        kubernetes
    }

    pub fn watch(&self, now_ms: u64) -> Rc<Facts> {
        let (until_ms, turns) = self.lag;
        let behind = if now_ms < until_ms { turns } else { 0 };
        self.history[(self.history.len() - 1).saturating_sub(behind)].clone()
    }

    /// `None` while there is no record, as a create needs no version.
    pub fn guard(&self) -> Option<u64> {
        self.record.as_ref().map(|_| self.record_version)
    }

    pub fn replace_record(&mut self, record: Option<Record>) {
        self.record = record;
        self.record_version += 1;
    }

    /// The StatefulSet's controller: a pod for each ordinal below the size, and none above.
    pub fn reconcile(&mut self, network: &mut Network, agenda: &mut Agenda) {
        self.pods.retain(|&ordinal, pod| {
            pod.deleted |= ordinal >= self.size;
            let gone = pod.deleted && pod.process.is_none() && pod.due_ms <= agenda.now_ms;
            if gone {
                agenda.note(format_args!("pod {ordinal} is gone"));
                network.listeners.remove(&pod.address);
            }
            !gone
        });
        for ordinal in 0..self.size {
            self.pods.entry(ordinal).or_insert_with(|| {
                self.pods_made += 1;
                let address = Network::address(ordinal, self.pods_made);
                network.listeners.insert(address, None);
                Pod::new(address, self.template, agenda.soon(100..2000))
            });
        }
    }

    pub fn publish(&mut self) {
        let describe = |(&ordinal, pod): (&Ordinal, &Pod)| {
            let (zone, host) = (format!("zone-{}", ordinal % 3), format!("host-{ordinal}"));
            // Half the time it has none, so that spares are also given up.
            let has_time_to_stop = pod.deleted && self.history.len() % 100 < 50;
            let (ready, outdated) = (pod.ready, pod.template != self.template);
            (ordinal, coordinator::Pod { zone, host, ready, outdated, broken: false, has_time_to_stop })
        };
        self.history.push(Rc::new(Facts {
            turn: self.history.len(),
            goal: self.goal,
            pods: self.pods.iter().map(describe).collect(),
            addresses: self.pods.iter().map(|(&ordinal, pod)| (ordinal, pod.address)).collect(),
            record_version: self.record_version,
        }));
    }

    /// The disruption budget allows one pod to be away.
    pub fn allows_eviction(&self) -> bool {
        self.pods.len() == usize::from(self.size) && self.pods.values().all(|pod| pod.ready && !pod.deleted)
    }

    pub fn is_as_specified(&self) -> bool {
        self.size == self.goal.replicas
            && self.allows_eviction()
            && self.pods.values().all(|pod| pod.template == self.template)
    }
}

impl Pod {
    fn new(address: SocketAddr, template: u32, due_ms: u64) -> Self {
        let (deleted, ready, has_clients) = Default::default();
        Self { address, process: None, due_ms, deleted, ready, has_clients, template, probe_ms: 0, failed_probes: 0 }
    }

    pub fn probe(&mut self, passes: bool, now_ms: u64) {
        if now_ms >= self.probe_ms {
            self.probe_ms = now_ms + PROBE_EVERY_MS;
            self.failed_probes = if passes { 0 } else { self.failed_probes.saturating_add(1) };
            self.ready = passes || (self.ready && self.failed_probes < FAILED_PROBES_UNTIL_UNREADY);
            self.has_clients |= passes;
        }
    }
}
