//! The size of the whole process, as the kernel counts it.
#![cfg(target_os = "linux")]

use crate::harness::{Cluster, Dataset, Node, Spec, policy, wait_until};

const MI: u64 = 1 << 20;

fn resident_bytes(node: &Node) -> u64 {
    node.metric("epsilon_memory_resident_bytes")
}

#[test]
fn scattered_survivors_do_not_keep_memory_from_values_of_another_size() {
    for threads in ["1", "2"] {
        let policies = policy("kept", "eviction: {algorithm: Never}");
        let node = Node::with_policies(&policies, &["--memory", "64Mi", "--threads", threads]);
        let (kept, mut client) = (Dataset::new("kept:", 20_000, 1900), node.client());
        kept.write(&mut client);
        client.pipeline(kept.keys().enumerate().filter(|(at, _)| at % 8 > 0).map(|(_, key)| format!("DEL {key}")));
        for round in 0..10 {
            Dataset::new(format!("{round}:").leak(), 100, 60_000).write(&mut client);
            assert!(resident_bytes(&node) < 60 * MI, "in round {round}");
        }
        let budget_bytes = epsilon_control::data_budget_bytes(64 * MI);
        wait_until("the budget is whole", || node.metric("epsilon_memory_budget_bytes") == budget_bytes);
        assert_eq!(kept.present(&mut client), kept.count / 8);
    }
}

#[test]
fn a_lower_limit_gives_memory_back_to_the_kernel() {
    let cluster = Cluster::start(Spec { nodes: 1, factor: 1, threads: 2, ..Spec::default() });
    let (data, mut client) = (Dataset::new("key:", 25_000, 4000), cluster.client(0));
    data.write(&mut client);
    // Keys that have been read outlast their neighbours.
    client.pipeline(data.keys().step_by(5).map(|key| format!("GET {key}")));
    assert!(resident_bytes(cluster.node(0)) > 96 * MI);

    cluster.configure(|settings| settings.memory_bytes = Some(64 * MI));
    wait_until("the process has shrunk", || resident_bytes(cluster.node(0)) < 56 * MI);
    let present = data.present(&mut client);
    assert!(present > 8000, "{present}");
}

#[test]
fn forwarded_reads_of_a_full_cache_keep_every_process_under_its_limit() {
    let cluster = Cluster::start(Spec { nodes: 2, memory: "48Mi", ..Spec::default() });
    let mut client = cluster.client(0);
    let floods: Vec<_> = (0..3).map(|round| Dataset::new(format!("{round}:").leak(), 3000, 4000)).collect();
    floods.iter().for_each(|flood| flood.write(&mut client));
    let mut present = 0;
    for flood in floods {
        present += flood.present(&mut client);
        cluster.nodes().for_each(|node| assert!(resident_bytes(node) < 44 * MI));
    }
    assert!((5000..9000).contains(&present), "{present}");
}
