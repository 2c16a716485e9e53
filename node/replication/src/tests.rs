//! Single stories on two or three nodes. The simulation in `e2e/simulation` tries the combinations.

mod volumes;

use std::collections::BTreeMap;

use epsilon_control::report::SignalKind;
use epsilon_control::{Assignment, Member, MemberState, NodeId, PartitionId, PartitionMap, Predecessor};

use crate::wire::{Ping, Pong};
use crate::*;

const A: NodeId = NodeId { ordinal: 0, incarnation: 1 };
const B: NodeId = NodeId { ordinal: 1, incarnation: 1 };
const C: NodeId = NodeId { ordinal: 2, incarnation: 1 };

/// An effect is a key byte followed by its value. A chunk holds one key.
#[derive(Default)]
struct Keys {
    values: BTreeMap<u8, Vec<u8>>,
    wipes: usize,
}

impl Copies for Keys {
    fn set_holding(&mut self, _: PartitionId, _: Holding) {}

    fn clear(&mut self, _: PartitionId) {
        self.values.clear();
        self.wipes += 1;
    }

    fn apply(&mut self, _: PartitionId, effect: &[u8]) {
        self.values.insert(effect[0], effect[1..].to_vec());
    }

    fn export(&mut self, _: PartitionId, cursor: Cursor, _: usize, out: &mut Vec<u8>) -> Option<Cursor> {
        let (&key, value) = self.values.range(cursor as u8..).next()?;
        append_record(out, |out| out.extend([&[key], &value[..]].concat()));
        Some(u64::from(key) + 1)
    }

    fn take_wants_fill(&mut self, _: PartitionId) -> bool {
        false
    }
}

struct Net {
    nodes: BTreeMap<NodeId, (Replicator, Keys)>,
    epoch: u64,
    copy_allowance_bytes: i64,
}

fn map(epoch: u64, members: &[NodeId], assignment: Assignment) -> PartitionMap {
    let address = "127.0.0.1:1".parse().unwrap();
    let members = members.iter().map(|&id| Member { id, address, state: MemberState::Ready }).collect();
    PartitionMap { epoch, members, partitions: vec![Assignment { revision: epoch, started: 1, ..assignment }] }
}

fn led_by(primary: NodeId, term: u64, in_sync: &[NodeId], joining: &[NodeId]) -> Assignment {
    Assignment { term, primary: Some(primary), in_sync: in_sync.into(), joining: joining.into(), ..Default::default() }
}

impl Net {
    fn new(assignment: Assignment) -> Self {
        let config = Config { max_log_bytes: 1000, patience_ms: 2000 };
        let nodes = [A, B, C].map(|id| (id, (Replicator::new(id, 1, 0, 1, config), Keys::default()))).into();
        let mut net = Self { nodes, epoch: 0, copy_allowance_bytes: i64::MAX };
        [(A, B), (A, C), (B, C)].into_iter().for_each(|(left, right)| net.connect(left, right));
        net.publish(&[A, B, C], assignment);
        net
    }

    fn node(&mut self, id: NodeId) -> &mut Replicator {
        &mut self.nodes.get_mut(&id).unwrap().0
    }

    fn keys(&self, id: NodeId) -> &Keys {
        &self.nodes[&id].1
    }

    fn connect(&mut self, left: NodeId, right: NodeId) {
        self.node(left).on_connect(right);
        self.node(right).on_connect(left);
    }

    fn cut(&mut self, left: NodeId, right: NodeId) {
        self.node(left).on_disconnect(right);
        self.node(right).on_disconnect(left);
    }

    fn publish(&mut self, to: &[NodeId], assignment: Assignment) {
        self.epoch += 1;
        let map = map(self.epoch, &[A, B, C], assignment);
        for id in to {
            let (replicator, keys) = self.nodes.get_mut(id).unwrap();
            replicator.on_map(&map, keys);
        }
        self.settle();
    }

    fn write(&mut self, id: NodeId, key: u8, value: &[u8]) -> Ticket {
        let (replicator, keys) = self.nodes.get_mut(&id).unwrap();
        assert_eq!(replicator.access(0), Access::Lead);
        let effect = [&[key], value].concat();
        keys.apply(0, &effect);
        replicator.record(0, |out| out.extend(&effect));
        replicator.ticket(0).unwrap()
    }

    fn settle(&mut self) {
        let mut busy = true;
        while std::mem::take(&mut busy) {
            for (from, to) in [(A, B), (A, C), (B, A), (B, C), (C, A), (C, B)] {
                let mut bytes = Vec::new();
                let (replicator, keys) = self.nodes.get_mut(&from).unwrap();
                replicator.transmit(to, keys, &mut self.copy_allowance_bytes, 1 << 20, &mut bytes);
                let (replicator, keys) = self.nodes.get_mut(&to).unwrap();
                let mut input = &bytes[..];
                while let Some(Message::Letter(letter)) = Message::decode(&mut input).unwrap() {
                    replicator.on_letter(from, letter, keys);
                    busy = true;
                }
            }
        }
    }

    fn pass_ms(&mut self, duration_ms: u64) {
        for _ in 0..duration_ms / 50 {
            self.nodes.values_mut().for_each(|(replicator, keys)| replicator.tick(50, keys));
        }
    }

    fn signals(&mut self, id: NodeId) -> Vec<SignalKind> {
        let mut signals = Vec::new();
        self.node(id).signals(&mut signals);
        signals.iter().map(|signal| signal.kind).collect()
    }
}

#[test]
fn a_write_commits_only_once_every_in_sync_copy_has_it() {
    let mut net = Net::new(led_by(A, 1, &[B, C], &[]));
    net.cut(A, C);
    let ticket = net.write(A, 1, b"one");
    net.settle();
    assert_eq!(net.node(A).outcome(ticket), Outcome::Pending);
    net.connect(A, C);
    net.settle();
    assert_eq!(net.node(A).outcome(ticket), Outcome::Committed);
    assert_eq!(net.node(A).progress().log_bytes, 0);
}

#[test]
fn a_deposed_primary_commits_nothing() {
    let mut net = Net::new(led_by(A, 1, &[B], &[]));
    net.publish(&[B], led_by(B, 2, &[], &[A]));
    let ticket = net.write(A, 1, b"late");
    net.settle();
    assert_eq!(net.node(A).outcome(ticket), Outcome::Pending);
    net.publish(&[A, B], led_by(B, 2, &[], &[A]));
    assert_eq!(net.node(A).outcome(ticket), Outcome::Unknown);
    assert!(net.keys(A).values.is_empty() && net.keys(B).values.is_empty());
}

#[test]
fn a_briefly_absent_replica_catches_up_from_the_log() {
    let mut net = Net::new(led_by(A, 1, &[B], &[]));
    net.cut(A, B);
    net.write(A, 1, b"one");
    net.pass_ms(2100);
    assert_eq!(net.signals(A), [SignalKind::Lagging(B)]);
    net.publish(&[A, B], led_by(A, 1, &[], &[B]));
    net.write(A, 2, b"two");
    net.connect(A, B);
    net.settle();
    assert_eq!(net.signals(A), [SignalKind::CaughtUp(B)]);
    assert_eq!((net.keys(B).values.len(), net.keys(B).wipes, net.node(A).progress().copied_bytes), (2, 0, 0));
}

#[test]
fn a_slow_replica_leaves_the_in_sync_set_and_is_not_wiped_before_it_has() {
    let mut net = Net::new(led_by(A, 1, &[B], &[]));
    net.write(A, 1, &[0; 2000]);
    assert!(net.node(A).is_congested());
    net.pass_ms(600);
    assert_eq!((net.node(A).progress().log_bytes, net.signals(A)), (0, vec![SignalKind::Lagging(B)]));
    net.settle();
    assert_eq!(net.keys(B).wipes, 0);
    net.publish(&[A, B], led_by(A, 1, &[], &[B]));
    assert_eq!(net.keys(B).values, net.keys(A).values);
    assert_eq!(net.signals(A), [SignalKind::CaughtUp(B)]);
}

#[test]
fn a_throttled_copy_resumes_where_its_session_broke() {
    let mut net = Net::new(led_by(A, 1, &[], &[]));
    (0..40).for_each(|key| _ = net.write(A, key, &[key; 100]));
    net.copy_allowance_bytes = 2000;
    net.publish(&[A, B], led_by(A, 1, &[], &[B]));
    assert!((10..20).contains(&net.keys(B).values.len()));
    assert_eq!(net.signals(A), []);
    net.cut(A, B);
    net.write(A, 0, b"changed behind the cursor");
    net.connect(A, B);
    net.copy_allowance_bytes = 4000;
    net.settle();
    assert_eq!((&net.keys(B).values, net.keys(B).wipes), (&net.keys(A).values, 1));
    assert_eq!(net.signals(A), [SignalKind::CaughtUp(B)]);
}

#[test]
fn a_hand_off_loses_nothing_even_if_only_the_heir_has_the_map() {
    let mut net = Net::new(led_by(A, 1, &[B, C], &[]));
    let ticket = net.write(A, 1, b"in flight");
    let predecessor = Some(Predecessor { node: A, term: 1 });
    net.publish(&[B, C], Assignment { predecessor, ..led_by(B, 2, &[A, C], &[]) });
    assert_eq!((net.node(A).outcome(ticket), net.node(A).access(0)), (Outcome::Committed, Access::Elsewhere(B)));
    assert_eq!(net.signals(B), [SignalKind::TookOver]);
    let ticket = net.write(B, 2, b"after");
    net.settle();
    assert_eq!(net.node(B).outcome(ticket), Outcome::Committed);
    assert!([A, B, C].iter().all(|&id| net.keys(id).values.len() == 2 && net.keys(id).wipes == 0));
}

#[test]
fn a_rebuilt_map_that_goes_back_to_an_earlier_start_is_followed() {
    let mut net = Net::new(led_by(A, 1, &[], &[]));
    net.write(A, 1, b"one");
    let mut interim = map(2, &[B], led_by(B, 2, &[], &[]));
    interim.partitions[0].started = 2;
    let (replicator, keys) = net.nodes.get_mut(&B).unwrap();
    replicator.on_map(&interim, keys);
    net.write(B, 2, b"two");
    net.epoch = 2;
    net.publish(&[A, B], led_by(A, 1, &[], &[B]));
    assert_eq!(net.signals(A), [SignalKind::CaughtUp(B)]);
    assert_eq!(net.keys(B).values, net.keys(A).values);
}

#[test]
fn a_reader_skips_messages_from_a_later_release() {
    let ping = Message::Ping(Ping { sent_ms: 7, epoch: 3, full: true, appends_deltas: true });
    let mut bytes = vec![200, 2, 0, 0, 0, 9, 9];
    ping.encode(&mut bytes);
    assert_eq!(Message::decode(&mut &bytes[..]).unwrap(), Some(ping));
    assert!(Message::decode(&mut &bytes[..bytes.len() - 1]).is_err());
}

#[test]
fn a_ping_of_the_first_release_offers_no_deltas() {
    let bytes = [&[1, 17, 0, 0, 0][..], &7u64.to_le_bytes(), &3u64.to_le_bytes(), &[1]].concat();
    let ping = Ping { sent_ms: 7, epoch: 3, full: true, appends_deltas: false };
    assert_eq!(Message::decode(&mut &bytes[..]).unwrap(), Some(Message::Ping(ping)));
}

#[test]
fn sync_needs_a_majority_or_the_operator_and_async_any_one() {
    let others = [1, 2, 3, 4].map(|ordinal| NodeId { ordinal, incarnation: 1 });
    let mut contacts = Contacts::new(A, 2000);
    contacts.on_map(&map(1, &[&[A], &others[..]].concat(), Assignment::default()), 0);
    let leases = |contacts: &Contacts| (contacts.async_until_ms(), contacts.sync_until_ms());
    contacts.on_pong(others[0], Pong { ping_sent_ms: 100, trusted: false });
    assert_eq!(leases(&contacts), (0, 0));
    contacts.on_pong(others[1], Pong { ping_sent_ms: 200, trusted: true });
    assert_eq!(leases(&contacts), (2200, 0));
    contacts.on_pong(others[2], Pong { ping_sent_ms: 300, trusted: true });
    assert_eq!(leases(&contacts), (2300, 2200));
    contacts.on_poll(900);
    assert_eq!(leases(&contacts), (2900, 2900));
    assert_eq!(contacts.unheard(2150), [others[0], others[3]]);
}

#[test]
fn an_absent_peer_does_not_make_a_majority() {
    let mut map = map(1, &[A, B, C], Assignment::default());
    map.members[1].state = MemberState::Absent;
    let mut contacts = Contacts::new(A, 2000);
    contacts.on_map(&map, 0);
    contacts.on_pong(B, Pong { ping_sent_ms: 100, trusted: true });
    assert_eq!((contacts.async_until_ms(), contacts.sync_until_ms()), (2100, 0));
}

#[test]
fn a_lone_node_needs_no_lease_unless_its_map_calls_it_absent() {
    let (mut map, mut contacts) = (map(1, &[A], Assignment::default()), Contacts::new(A, 2000));
    contacts.on_map(&map, 0);
    assert_eq!(contacts.sync_until_ms(), u64::MAX);
    map.members[0].state = MemberState::Absent;
    contacts.on_map(&map, 0);
    assert_eq!(contacts.sync_until_ms(), 0);
}
