//! L3 in a cluster: moves, restarts, and whose volume is believed.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::disk::{assert_commands_find_values_on_disk, on_disk};
use crate::harness::{Cluster, Dataset, Reply, Spec, wait_until};

fn spec(nodes: u16) -> Spec {
    Spec { nodes, durable: true, policies: on_disk("d", "write: {timeout: 30s}"), ..Spec::default() }
}

fn restart_all(cluster: &mut Cluster) {
    (0..cluster.spec.nodes).for_each(|ordinal| cluster.node(ordinal).freeze());
    (0..cluster.spec.nodes).for_each(|ordinal| cluster.kill(ordinal));
    (0..cluster.spec.nodes).for_each(|ordinal| cluster.start_node(ordinal));
    cluster.settle();
}

#[test]
fn more_than_the_memory_reads_back_through_any_node_and_moves_with_its_partitions() {
    let mut cluster = Cluster::start(Spec { memory: "8Mi", ..spec(2) });
    let (data, tagged) = (Dataset::new("d:", 300, 32_000), Dataset::new("d:{tag}", 50, 8000));
    tagged.write(&mut cluster.client(0));
    data.write(&mut cluster.client(0));
    let owner = cluster.primary_of("{tag}");
    assert_commands_find_values_on_disk(tagged, cluster.client(owner), &mut cluster.client(1 - owner));
    assert_eq!(data.present(&mut cluster.client(1)), data.count);

    cluster.resize(3);
    assert!(cluster.node(2).tier_metric("entries", "d", "L3") > 30);
    cluster.spec.nodes = 3;
    restart_all(&mut cluster);
    assert_eq!(data.present(&mut cluster.client(2)), data.count);
}

#[test]
fn killing_every_node_during_write_through_loses_no_acknowledged_write() {
    const COUNTERS: u64 = 32;
    let mut cluster = Cluster::start(spec(3));
    let (mut client, rounds) = (cluster.client(0), AtomicU64::new(0));
    let commands = |name: &'static str| (0..COUNTERS).map(move |number| format!("{name} d:{number}"));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let is_acknowledged = |replies: Vec<Reply>| replies.iter().all(|reply| matches!(reply, Reply::Integer(_)));
            while client.try_pipeline(commands("INCR")).is_ok_and(is_acknowledged) {
                rounds.fetch_add(1, Relaxed);
            }
        });
        wait_until("writes are under way", || rounds.load(Relaxed) >= 10);
        restart_all(&mut cluster);
    });
    let acknowledged = rounds.into_inner();
    for reply in cluster.client(1).pipeline(commands("GET")) {
        assert!((acknowledged..=acknowledged + 1).contains(&reply.text().parse().unwrap()), "{reply:?} {acknowledged}");
    }
}

#[test]
fn a_key_deleted_while_a_node_was_away_does_not_return_with_its_disk() {
    for kills_the_other in [false, true] {
        let mut cluster = Cluster::start(spec(2));
        let (deleted, kept) = (Dataset::new("d:deleted:", 50, 20), Dataset::new("d:kept:", 50, 20));
        [deleted, kept].iter().for_each(|data| data.write(&mut cluster.client(0)));
        cluster.kill(0);
        wait_until("the node is out of every partition", || {
            let map = cluster.map();
            map.partitions.iter().all(|partition| partition.synced_copies().all(|node| node.ordinal == 1))
        });
        let replies = cluster.client(1).pipeline(deleted.keys().map(|key| format!("DEL {key}")));
        assert!(replies.iter().all(|reply| *reply == 1), "{replies:?}");
        if kills_the_other {
            cluster.kill(1);
            cluster.start_node(0);
            cluster.start_node(1);
        } else {
            cluster.start_node(0);
        }
        cluster.settle();
        restart_all(&mut cluster);
        assert_eq!([deleted, kept].map(|data| data.present(&mut cluster.client(0))), [0, kept.count]);
    }
}
