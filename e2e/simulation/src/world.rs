//! Holds the processes, and hands each event to the one that it is for.

use std::collections::BTreeMap;
use std::rc::Rc;

use epsilon_control::{NodeId, Ordinal};

use crate::agenda::{Agenda, Event, Trace};
use crate::kubernetes::{self, Kubernetes};
use crate::network::{Network, Packet, Process, Socket};
use crate::node::{self, Node};
use crate::operator::{self, Operator};
use crate::referee::{Referee, Tally, Violation};
use crate::script::Script;
use crate::setup::Setup;
use crate::workload::{self, Command, Key, KeyId};

const AUDIT_EVERY_MS: u64 = 500;

pub struct World {
    pub around: Surroundings,
    pub nodes: BTreeMap<NodeId, Node>,
    pub operators: BTreeMap<usize, Operator>,
    pub frozen_until_ms: BTreeMap<Process, u64>,
    /// When the next operator takes the Lease.
    pub election_ms: Option<u64>,
    pub clients_run: bool,
    elections: usize,
}

/// All that a process can reach besides itself.
pub struct Surroundings {
    pub setup: Setup,
    pub keys: Rc<[Key]>,
    pub agenda: Agenda,
    pub network: Network,
    pub kubernetes: Kubernetes,
    pub referee: Referee,
}

impl Surroundings {
    pub fn send(&mut self, socket: Socket, packet: Packet) {
        self.network.send(socket, packet, &mut self.agenda);
    }

    pub fn close(&mut self, socket: Socket) {
        self.network.close(socket, &mut self.agenda);
    }
}

impl World {
    pub fn new(seed: u64, trace: Option<Trace>) -> Self {
        let mut agenda = Agenda::new(seed, trace);
        let setup = Setup::draw(&mut agenda);
        agenda.note(format_args!("{setup:?}"));
        [Event::Kubernetes, Event::Request, Event::Script].into_iter().for_each(|event| agenda.at(0, event));
        let keys: Rc<[Key]> = workload::keys(&setup).into();
        let (network, kubernetes) = (Network::new(setup.max_latency_ms), Kubernetes::new(setup.first_goal));
        let referee = Referee::new(setup, keys.clone());
        let around = Surroundings { setup, keys, agenda, network, kubernetes, referee };
        let (nodes, operators, frozen_until_ms) = Default::default();
        Self { around, nodes, operators, frozen_until_ms, election_ms: Some(0), clients_run: true, elections: 0 }
    }

    pub fn play(mut self) -> Result<Tally, Violation> {
        let mut script = Script::new(&mut self.around.agenda);
        while !script.is_over() {
            match self.around.agenda.advance() {
                Event::Script => script.step(&mut self)?,
                Event::Kubernetes => self.run_kubernetes(),
                Event::Request => self.run_clients(),
                event @ Event::Tick(process) => self.run_process(event, Some(process)),
                event @ Event::Call(number) => self.run_process(event, Some(Process::Operator(number))),
                event @ Event::Arrival(socket) => self.run_process(event, self.around.network.owner(socket)),
            }
            self.around.referee.verdict()?;
        }
        self.around.referee.finish(&mut self.around.agenda)
    }

    /// Sends a request through a node that has clients and none waiting on this key, if the one picked is such.
    pub fn send_request(&mut self, key: KeyId, command: Command) {
        let around = &mut self.around;
        let pods = around.kubernetes.pods.values().filter(|pod| pod.has_clients);
        let serving: Vec<_> = pods.filter_map(|pod| pod.process).collect();
        let Some(node) = around.agenda.random.choice(serving).and_then(|id| self.nodes.get_mut(&id)) else { return };
        if node.has_client_waiting_on(key) {
            return;
        }
        let request = around.referee.on_request(node.id, key, command, around.agenda.now_ms);
        around.agenda.note(format_args!("#{} asks {} to {command:?} {}", request.id, node.id, around.keys[key].name));
        node.enqueue(request, around);
        if self.frozen_until_ms.get(&Process::Node(node.id)) <= Some(&around.agenda.now_ms) {
            node.wake(around);
        }
    }

    /// Ends a pod's process. Its container starts again at `due_ms`, or the pod goes then if it has been deleted.
    pub fn stop_node(&mut self, ordinal: Ordinal, due_ms: u64) {
        let around = &mut self.around;
        let Some(pod) = around.kubernetes.pods.get_mut(&ordinal) else { return };
        let Some(mut node) = pod.process.take().and_then(|id| self.nodes.remove(&id)) else { return };
        pod.due_ms = due_ms;
        pod.has_clients = false;
        around.network.listeners.entry(pod.address).and_modify(|listener| *listener = None);
        around.network.close_all(Process::Node(node.id), &mut around.agenda);
        around.agenda.note(format_args!("{} ends", node.id));
        around.referee.on_exit(node.id);
        node.drop_clients(around);
    }

    fn run_process(&mut self, event: Event, process: Option<Process>) {
        let around = &mut self.around;
        let thaw_ms = process.and_then(|process| self.frozen_until_ms.get(&process));
        if let Some(thaw_ms) = thaw_ms.filter(|&&thaw_ms| thaw_ms > around.agenda.now_ms) {
            // On waking, timers and sockets are served in no particular order.
            let woken_ms = thaw_ms + around.agenda.random.u64(..5);
            return around.agenda.at(woken_ms, event);
        }
        let packet = match event {
            Event::Arrival(socket) => around.network.receive(socket, &mut around.agenda).map(|packet| (socket, packet)),
            _ => None,
        };
        match process {
            Some(Process::Node(id)) => self.run_node(id, event, packet),
            Some(Process::Operator(number)) => self.run_operator(number, event, packet),
            None => {}
        }
    }

    fn run_node(&mut self, id: NodeId, event: Event, packet: Option<(Socket, Packet)>) {
        let (around, Some(node)) = (&mut self.around, self.nodes.get_mut(&id)) else { return };
        if let Some((socket, packet)) = packet {
            node.on_packet(socket, packet, around);
        } else if let Event::Tick(_) = event {
            if around.kubernetes.pods[&id.ordinal].deleted {
                node.on_sigterm(around);
            }
            node.tick(around);
            around.agenda.after(node::TICK_MS, event);
        }
        if node.wants_to_exit() {
            let gone_ms = around.agenda.soon(0..1000);
            self.stop_node(id.ordinal, gone_ms);
        }
    }

    fn run_operator(&mut self, number: usize, event: Event, packet: Option<(Socket, Packet)>) {
        let (around, Some(operator)) = (&mut self.around, self.operators.get_mut(&number)) else { return };
        match (event, packet) {
            (_, Some((socket, packet))) => operator.on_packet(socket, packet, around),
            (Event::Call(_), _) => operator.on_call(around),
            (Event::Tick(process), _) if around.agenda.now_ms >= operator.stops_ms => {
                around.agenda.note(format_args!("operator {number} ends"));
                around.network.close_all(process, &mut around.agenda);
                self.operators.remove(&number);
            }
            (Event::Tick(_), _) => {
                operator.tick(around);
                around.agenda.after(operator::TICK_MS, event);
            }
            _ => {}
        }
    }

    fn run_clients(&mut self) {
        if self.clients_run {
            let (key, command) = workload::draw(self.around.keys.len(), &mut self.around.agenda);
            self.send_request(key, command);
            let next_ms = self.around.agenda.soon(0..24);
            self.around.agenda.at(next_ms, Event::Request);
        }
    }

    fn run_kubernetes(&mut self) {
        let around = &mut self.around;
        let now_ms = around.agenda.now_ms;
        around.kubernetes.reconcile(&mut around.network, &mut around.agenda);
        for ordinal in around.kubernetes.pods.keys().copied().collect::<Vec<_>>() {
            self.run_kubelet(ordinal);
        }
        let around = &mut self.around;
        around.kubernetes.publish();
        if self.election_ms.take_if(|election_ms| *election_ms <= now_ms).is_some() {
            self.elections += 1;
            around.agenda.note(format_args!("operator {} leads", self.elections));
            let first_tick_ms = around.agenda.soon(0..operator::TICK_MS);
            around.agenda.at(first_tick_ms, Event::Tick(Process::Operator(self.elections)));
            self.operators.insert(self.elections, Operator::new(self.elections, around));
        }
        if now_ms.is_multiple_of(AUDIT_EVERY_MS) {
            self.nodes.values().for_each(|node| around.referee.audit(node));
        }
        around.agenda.after(kubernetes::TURN_MS, Event::Kubernetes);
    }

    fn run_kubelet(&mut self, ordinal: Ordinal) {
        let around = &mut self.around;
        let now_ms = around.agenda.now_ms;
        let Some(pod) = around.kubernetes.pods.get_mut(&ordinal) else { return };
        let awake = |id: &NodeId| self.frozen_until_ms.get(&Process::Node(*id)) <= Some(&now_ms);
        pod.probe(pod.process.filter(awake).is_some_and(|id| self.nodes[&id].is_ready()), now_ms);
        if pod.process.is_none() && !pod.deleted && pod.due_ms <= now_ms {
            // Random, as a real one is, with a serial number to keep it short and still unique.
            let incarnation = around.agenda.random.u64(1..16) << 8 | around.referee.nodes_started();
            let (id, address) = (NodeId { ordinal, incarnation }, pod.address);
            pod.process = Some(id);
            around.network.listeners.insert(address, Some(id));
            around.agenda.note(format_args!("{id} starts"));
            let first_tick_ms = around.agenda.soon(0..node::TICK_MS);
            around.agenda.at(first_tick_ms, Event::Tick(Process::Node(id)));
            around.referee.on_start(id);
            self.nodes.insert(id, Node::new(id, address, around));
        }
    }
}
