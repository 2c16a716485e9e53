//! What replicas keep, and how they catch up.

use std::collections::BTreeMap;

use epsilon_control::Partitioning;

use crate::harness::{Cluster, Dataset, Flow, Reply, Spec, policy, wait_until};

fn copied_bytes(cluster: &Cluster) -> u64 {
    cluster.nodes().map(|node| node.metric("epsilon_copied_bytes_total")).sum()
}

#[test]
fn a_briefly_absent_replica_catches_up_without_a_full_copy() {
    let cluster = Cluster::start(Spec { nodes: 2, proxied: true, ..Spec::default() });
    let (before, meanwhile) = (Dataset::new("before:", 1000, 100), Dataset::new("{meanwhile}:", 1000, 100));
    before.write(&mut cluster.client(0));
    let (copied_before, primary) = (copied_bytes(&cluster), cluster.primary_of(meanwhile.prefix));
    cluster.set_flow(1, Flow::Severed);
    wait_until("the session has closed", || cluster.nodes().all(|node| node.metric("epsilon_unheard_peers") == 1));
    meanwhile.write(&mut cluster.client(primary));
    assert!(meanwhile.has_copies(&cluster, 1));
    assert!(cluster.node(primary).metric("epsilon_replication_lag_bytes") > 100_000);

    cluster.set_flow(1, Flow::Open);
    wait_until("the replica has caught up", || meanwhile.has_copies(&cluster, 2) && before.has_copies(&cluster, 2));
    assert_eq!(copied_bytes(&cluster), copied_before);
    assert!(cluster.nodes().all(|node| node.metric(r#"epsilon_replication_failures_total{cause="disconnected""#) > 0));
}

#[test]
fn a_slow_replica_leaves_the_in_sync_set_rather_than_fill_the_log() {
    let cluster = Cluster::start(Spec { nodes: 2, proxied: true, memory: "64Mi", ..Spec::default() });
    let tag = (0..).map(|number| format!("{{{number}}}")).find(|tag| cluster.primary_of(tag) == 0).unwrap();
    let (data, mut client) = (Dataset::new(tag.leak(), 200, 10_000), cluster.client(0));
    cluster.set_flow(1, Flow::Slow { bytes_per_second: 200_000 });
    wait_until("the replica is out of sync", || {
        data.write(&mut client);
        assert!(cluster.node(0).metric("epsilon_replication_lag_bytes") < 2 << 20);
        cluster.assignment(data.prefix).in_sync.is_empty()
    });
    assert!(cluster.node(0).metric(r#"epsilon_replication_failures_total{cause="lagging""#) > 0);

    cluster.set_flow(1, Flow::Open);
    cluster.settle();
    wait_until("the replica has every key", || data.has_copies(&cluster, 2));
}

#[test]
fn a_policy_lowers_the_factor_of_its_keys_and_a_move_still_keeps_them() {
    let mut cluster = Cluster::start(Spec { policies: policy("cheap", "replication: {factor: 1}"), ..Spec::default() });
    let (cheap, other) = (Dataset::new("cheap:", 300, 20), Dataset::new("other:", 300, 20));
    cheap.write(&mut cluster.client(0));
    other.write(&mut cluster.client(0));
    wait_until("the other keys are replicated", || other.has_copies(&cluster, 2));
    assert!(cheap.has_copies(&cluster, 1));

    cluster.resize(2);
    assert_eq!(cheap.present(&mut cluster.client(0)), cheap.count);
    wait_until("the spare copies have gone", || cheap.has_copies(&cluster, 1));
    cluster.set_policies("");
    wait_until("the keys get their second copy", || cheap.has_copies(&cluster, 2));
}

#[test]
fn what_is_removed_on_a_primary_that_lacked_it_does_not_return_with_the_old_one() {
    let policies = policy("cheap", "replication: {factor: 1}");
    let cluster = Cluster::start(Spec { nodes: 2, policies, failover_after_ms: 1500, ..Spec::default() });
    // One key in each partition, since anything logged there brings the old primary up to date in all of it.
    let partitioning = Partitioning::new(Spec::default().partitions).unwrap();
    let keys = (0..200).map(|key| format!("cheap:{key}")).filter(|key| cluster.primary_of(key) == 1);
    let keys: BTreeMap<_, _> = keys.map(|key| (partitioning.of_key(key.as_bytes()), key)).collect();
    let keys: Vec<_> = keys.into_values().collect();
    let mut client = cluster.client(0);
    client.pipeline(keys.iter().map(|key| format!("HSET {key} field 1")));
    assert_eq!(client.call("WAIT 1 0"), 1);

    cluster.node(1).freeze();
    wait_until("the other node leads", || keys.iter().all(|key| cluster.primary_of(key) == 0));
    let removals = ["DEL #", "HDEL # field", "SET # 2 XX", "EPSILON.INVALIDATE KEY #"];
    client.pipeline(keys.iter().zip(removals.iter().cycle()).map(|(key, removal)| removal.replace('#', key)));
    cluster.node(1).thaw();
    cluster.settle();

    assert!(keys.iter().any(|key| cluster.primary_of(key) == 1));
    for (key, removal) in keys.iter().zip(removals.iter().cycle()) {
        assert_eq!(client.call(&format!("EXISTS {key}")), 0, "{key} is back after {removal}");
    }
}

#[test]
fn a_replica_has_its_primarys_deadlines_and_deletions() {
    let policies = policy("brief", "ttl: {default: 1h}");
    let cluster = Cluster::start(Spec { nodes: 2, policies, ..Spec::default() });
    let (key, mut primary, mut replica) = (cluster.key_on(0, "brief:"), cluster.client(0), cluster.client(1));
    let mut copy = || replica.call(&format!("EPSILON.PEEK {key}"));
    primary.call(&format!("SET {key} 1"));
    wait_until("the replica has the key", || copy() != Reply::Null);
    assert_eq!(copy().items()[0], "replica");
    assert!((3_000_000..=3_600_000).contains(&copy().items()[2].integer()));
    primary.call(&format!("DEL {key}"));
    wait_until("the replica has dropped the key", || copy() == Reply::Null);
}

#[test]
fn an_overfilled_cluster_evicts_on_its_replicas_too() {
    let cluster = Cluster::start(Spec { memory: "8Mi", ..Spec::default() });
    let data = Dataset::new("key:", 2000, 4000);
    data.write(&mut cluster.client(0));
    wait_until("every node is within its budget", || {
        cluster
            .nodes()
            .all(|node| node.metric("epsilon_memory_used_bytes") <= node.metric("epsilon_memory_budget_bytes"))
    });
    // Three budgets of 2 MiB, and two copies of each key.
    assert!((500..800).contains(&data.present(&mut cluster.client(1))));
}

#[test]
fn a_value_larger_than_the_log_is_forwarded_and_replicated() {
    let policies = policy("sync", "replication: {mode: Sync}, limits: {entrySize: 8Mi}");
    let cluster = Cluster::start(Spec { policies, ..Spec::default() });
    let data = Dataset::new("sync:", 1, 6 << 20);
    let elsewhere = (cluster.primary_of("sync:0") + 1) % 3;
    data.write(&mut cluster.client(elsewhere));
    assert_eq!(data.present(&mut cluster.client(elsewhere)), data.count);
    wait_until("the value has two copies", || data.has_copies(&cluster, 2));
}
