//! How peers find and trust each other.

use std::net::TcpListener;

use epsilon_control::message::Password;

use crate::harness::{Cluster, Dataset, Flow, Reply, Spec, wait_until};

const DATA: Dataset = Dataset::new("key:", 300, 20);

fn assert_forwards_and_replicates(cluster: &Cluster) {
    DATA.write(&mut cluster.client(0));
    assert_eq!(DATA.present(&mut cluster.client(2)), DATA.count);
    wait_until("each key has two copies", || DATA.has_copies(cluster, 2));
}

#[test]
fn a_cluster_runs_on_ipv6() {
    if TcpListener::bind("[::1]:0").is_err() {
        return eprintln!("skipped: this machine has no ::1");
    }
    assert_forwards_and_replicates(&Cluster::start(Spec { ipv6: true, ..Spec::default() }));
}

#[test]
fn peers_connect_at_the_announced_address_and_nowhere_else() {
    let cluster = Cluster::start(Spec { proxied: true, ..Spec::default() });
    assert_forwards_and_replicates(&cluster);
    cluster.set_flow(2, Flow::Severed);
    wait_until("closing the proxy cuts the node off", || cluster.node(2).metric("epsilon_unheard_peers") == 2);
}

#[test]
fn a_node_of_another_cluster_at_a_dead_peers_address_is_refused() {
    let mut ours = Cluster::start(Spec { nodes: 2, failover_after_ms: 1000, ..Spec::default() });
    let key = ours.key_on(0, "key:");
    assert_eq!(ours.primary_of(&key), 0);
    ours.operator.state().stalled = true;
    ours.kill(0);
    let theirs = Cluster::start(Spec { nodes: 1, ..ours.spec.clone() });
    assert_eq!(theirs.map().members[0].address, ours.map().members[0].address);
    assert_eq!(theirs.client(0).call(&format!("SET {key} theirs")), "OK");

    let replies = ours.client(1).pipeline([format!("GET {key}"), format!("SET {key} ours")]);
    assert!(replies.iter().all(|reply| reply.error().contains("did not run")));
    assert_eq!(theirs.client(0).call(&format!("GET {key}")), "theirs");
    assert_eq!(theirs.client(0).call("DBSIZE"), 1);
}

#[test]
fn the_operators_password_applies_to_every_node_without_closing_a_connection() {
    let cluster = Cluster::start(Spec { nodes: 2, ..Spec::default() });
    let (key, mut client) = (cluster.key_on(1, "key:"), cluster.client(0));
    assert_eq!(client.call("PING"), "PONG");
    cluster.configure(|settings| settings.password = Some(Password("open-sesame".to_owned())));
    assert_eq!(client.call(&format!("SET {key} 1")), "OK");
    for node in cluster.nodes() {
        let replies = node.client().pipeline([&format!("GET {key}"), "AUTH open-sesame", &format!("GET {key}")]);
        assert!(replies[0].error().starts_with("NOAUTH"));
        assert_eq!(replies[2], "1");
        assert!(!node.log().contains("open-sesame"));
    }
}

#[test]
fn connections_that_silently_stop_working_are_replaced() {
    let cluster = Cluster::start(Spec { nodes: 2, proxied: true, failover_after_ms: 1000, ..Spec::default() });
    let (key, mut client) = (cluster.key_on(1, "key:"), cluster.client(0));
    assert_eq!(client.call(&format!("SET {key} before")), "OK");
    wait_until("the key is replicated", || client.call(&format!("EPSILON.PEEK {key}")) != Reply::Null);
    cluster.operator.state().stalled = true;
    cluster.set_flow(1, Flow::Forgetful);
    wait_until("forwarding works again", || client.call(&format!("SET {key} after")) == "OK");
    wait_until("replication works again", || client.call(&format!("EPSILON.PEEK {key}")).items()[1] == "after");
}
