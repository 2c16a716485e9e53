//! The memory budget, and the clients that could get round it.

use crate::harness::{Cluster, Dataset, Node, Reply, Spec, encode, policy, wait_until};

fn is_within_budget(node: &Node) -> bool {
    node.metric("epsilon_memory_used_bytes") <= node.metric("epsilon_memory_budget_bytes")
}

#[test]
fn eviction_holds_the_budget_and_spares_what_may_not_go() {
    for threads in ["1", "4"] {
        let policies = policy("kept", "eviction: {algorithm: Never}");
        let node = Node::with_policies(&policies, &["--memory", "16Mi", "--threads", threads]);
        let (kept, flood) = (Dataset::new("kept:", 500, 1000), Dataset::new("flood:", 10_000, 1000));
        let mut client = node.client();
        kept.write(&mut client);
        flood.write(&mut client);
        wait_until("the node is within its budget", || is_within_budget(&node));
        assert_eq!(kept.present(&mut client), kept.count);
        // The budget is 4 MiB.
        let present = flood.present(&mut client);
        assert!((2500..3700).contains(&present), "{present}");
        assert_eq!(node.metric("epsilon_evictions_total"), (flood.count - present) as u64);
    }
}

#[test]
fn memory_full_of_keys_that_may_not_go_refuses_writes_until_some_are_deleted() {
    let node = Node::with_policies(&policy("kept", "eviction: {algorithm: Never}"), &["--memory", "4Mi"]);
    let (data, mut client) = (Dataset::new("kept:", 2000, 1000), node.client());
    let replies = data.try_write(&mut client);
    assert!(replies.last().unwrap().error().starts_with("OOM command not allowed for policy kept"));
    assert_eq!(data.present(&mut client), replies.iter().filter(|&reply| *reply == "OK").count());
    assert!(is_within_budget(&node));

    client.pipeline(data.keys().take(100).map(|key| format!("DEL {key}")));
    Dataset::new("kept:again:", 50, 1000).write(&mut client);
}

#[test]
fn a_value_too_large_for_the_node_is_refused_and_evicts_nothing() {
    let node = Node::start(&["--memory", "16Mi"]);
    let (data, mut client) = (Dataset::new("key:", 3000, 1000), node.client());
    data.write(&mut client);
    assert!(Dataset::new("large:", 1, 3 << 20).try_write(&mut client)[0].error().contains("at most 2097152"));
    assert_eq!(data.present(&mut client), data.count);
}

#[cfg(target_os = "linux")]
#[test]
fn a_client_that_reads_slowly_holds_back_only_itself() {
    const REQUESTS: usize = 1000;
    let cluster = Cluster::start(Spec { nodes: 2, factor: 1, ..Spec::default() });
    let keys = [0, 1].map(|ordinal| cluster.key_on(ordinal, "key:"));
    let (mut other, value) = (cluster.client(0), "v".repeat(512 << 10));
    other.pipeline(keys.iter().map(|key| format!("SET {key} {value}")));
    let resident_bytes = || cluster.nodes().map(|node| node.metric("epsilon_memory_resident_bytes")).max().unwrap();
    let before_bytes = resident_bytes();

    for key in &keys {
        let mut slow = cluster.client(0);
        slow.send_bytes(&[encode(&["GET", key]).repeat(REQUESTS), encode(&["SET", "reached", "1"])].concat());
        for _ in 0..10 {
            assert!(slow.read() == value.as_str());
            assert_eq!(other.call("GET reached"), Reply::Null);
            assert!(resident_bytes() < before_bytes + (100 << 20));
        }
    }
}

#[test]
fn a_node_follows_a_change_of_its_memory_without_a_restart() {
    let cluster = Cluster::start(Spec { nodes: 2, memory: "16Mi", ..Spec::default() });
    let (data, mut client) = (Dataset::new("key:", 300, 10_000), cluster.client(0));
    data.write(&mut client);
    cluster.configure(|settings| settings.memory_bytes = Some(4 << 20));
    wait_until("the nodes have evicted", || {
        cluster.nodes().all(|node| node.metric("epsilon_memory_used_bytes") <= 1 << 20)
    });
    assert!((50..105).contains(&data.present(&mut client)));

    cluster.configure(|settings| settings.memory_bytes = Some(16 << 20));
    data.write(&mut client);
    assert_eq!(data.present(&mut client), data.count);
}

#[cfg(target_os = "linux")]
#[test]
fn overfilling_during_a_rebalance_keeps_every_process_under_its_limit() {
    let mut cluster = Cluster::start(Spec { nodes: 2, memory: "64Mi", ..Spec::default() });
    let mut client = cluster.client(0);
    for round in 0..12 {
        if round == 6 {
            cluster.operator.state().goal.replicas = 3;
            cluster.start_node(2);
        }
        Dataset::new(format!("{round}:").leak(), 150, 50_000).write(&mut client);
        for node in cluster.nodes() {
            let resident_bytes = node.metric("epsilon_memory_resident_bytes");
            assert!(resident_bytes < 64 << 20, "{resident_bytes} in round {round}");
        }
    }
    cluster.settle();
    assert!(cluster.node(0).metric("epsilon_evictions_total") > 0);
}
