//! Copies that a node found on its volume.

use epsilon_control::report::StoredCopy;

use super::*;

const STORED: StoredCopy = StoredCopy { partition: 0, started: 1, term: 1, offset: 50 };
const EARLIER_B: NodeId = NodeId { incarnation: 0, ..B };

impl Net {
    /// `A` and `B` have each found one key, and the map names only a process that has ended.
    fn restarted() -> Self {
        let mut net = Self::new(led_by(NodeId { incarnation: 0, ..A }, 1, &[EARLIER_B], &[]));
        for (id, key) in [(A, 1), (B, 2)] {
            let (replicator, keys) = net.nodes.get_mut(&id).unwrap();
            replicator.set_dormant(STORED);
            keys.apply(0, &[key, 7]);
        }
        net
    }

    fn is_dormant(&mut self, id: NodeId) -> bool {
        let is_dormant = self.node(id).dormant().eq([STORED]);
        assert!(!is_dormant || self.keys(id).values.len() == 1);
        is_dormant
    }

    fn whole_copy(&mut self, id: NodeId) -> Option<StoredCopy> {
        self.node(id).whole_copies().next().unwrap().1
    }
}

#[test]
fn followers_of_a_restored_primary_get_a_full_copy_in_place_of_their_own() {
    let mut net = Net::restarted();
    net.copy_allowance_bytes = 1;
    net.publish(&[A, B, C], Assignment { restored: true, ..led_by(A, 5, &[], &[B, C]) });
    assert_eq!((net.node(A).access(0), net.signals(A), net.whole_copy(B)), (Access::Lead, vec![], None));
    net.copy_allowance_bytes = i64::MAX;
    net.settle();
    assert_eq!(net.signals(A), [SignalKind::CaughtUp(B), SignalKind::CaughtUp(C)]);
    for id in [A, B, C] {
        assert_eq!(net.keys(id).values, [(1, vec![7])].into());
        assert!(!net.is_dormant(id) && net.whole_copy(id) > Some(STORED));
    }
}

#[test]
fn a_dormant_copy_is_not_served_when_its_partition_starts_empty() {
    let mut net = Net::restarted();
    net.publish(&[A, B], led_by(A, 5, &[B], &[]));
    assert!([A, B].iter().all(|&id| net.keys(id).values.is_empty()));
}

#[test]
fn a_dormant_copy_is_dropped_only_once_the_partition_is_whole_elsewhere() {
    let mut net = Net::restarted();
    let primary_is_gone = led_by(NodeId { incarnation: 0, ..C }, 2, &[], &[]);
    for doubtful in [primary_is_gone, led_by(C, 2, &[EARLIER_B], &[]), led_by(C, 2, &[], &[A])] {
        net.publish(&[B], doubtful);
        assert!(net.is_dormant(B) && net.whole_copy(B) == Some(STORED));
    }
    net.publish(&[B], led_by(C, 2, &[A], &[]));
    assert!(!net.is_dormant(B) && net.keys(B).values.is_empty() && net.whole_copy(B).is_none());
}
