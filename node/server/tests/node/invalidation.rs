//! `EPSILON.INVALIDATE`, across nodes, tiers and failures.

use crate::harness::{Client, Cluster, Flow, Node, Reply, Spec, policy, wait_for, wait_until};

type Choice = fn(&str) -> bool;

fn present(client: &mut Client, keys: &[String]) -> Vec<String> {
    let replies = client.pipeline(keys.iter().map(|key| format!("GET {key}")));
    keys.iter().zip(replies).filter(|(_, reply)| *reply != Reply::Null).map(|(key, _)| key.clone()).collect()
}

#[test]
fn each_kind_removes_just_its_keys_from_every_tier_of_every_node_for_good() {
    let tiers = "tiers: [L1, L2, L3], l1: {promoteAfterHits: 1, ttl: 10m}, write: {timeout: 30s}";
    let policies = policy("a", tiers) + &policy("b", tiers) + &policy("c", tiers);
    let mut cluster = Cluster::start(Spec { policies, durable: true, threads: 2, ..Spec::default() });
    let keys: Vec<_> = ["a", "b", "c"].iter().flat_map(|name| (0..40).map(move |at| format!("{name}:{at}"))).collect();
    let mut clients: Vec<_> = (0..3).map(|ordinal| cluster.client(ordinal)).collect();
    let tag = |key: &str| if key.ends_with('7') { "red" } else { "blue" };
    clients[0].pipeline(keys.iter().map(|key| format!("EPSILON.SET {key} v TAG any TAG {}", tag(key))));
    let mut left = keys.clone();
    let cases: [(&str, Choice); 5] = [
        ("KEY a:5", |key| key == "a:5"),
        ("TAG red", |key| key.ends_with('7')),
        ("PREFIX a:1", |key| key.starts_with("a:1")),
        ("PATTERN [ac]:?3", |key| key.len() == 4 && key.ends_with('3') && !key.starts_with('b')),
        ("POLICY b", |key| key.starts_with('b')),
    ];
    for (target, is_removed) in cases {
        clients.iter_mut().for_each(|client| assert_eq!(present(client, &keys), left, "before {target}"));
        let before = left.len();
        left.retain(|key| !is_removed(key));
        let reply = clients[1].call(&format!("EPSILON.INVALIDATE {target} TIMEOUT 30000 REASON test SOURCE suite"));
        assert_eq!(reply.field("state"), "confirmed");
        clients.iter_mut().for_each(|client| assert_eq!(present(client, &keys), left, "after {target}"));
        let name = target.split(' ').nth(1).unwrap();
        let line = wait_for("it is audited", || cluster.node(1).audit().into_iter().find(|it| it["target"] == name));
        assert_eq!(line["count"], before - left.len());
        assert!(line["reason"] == "test" && line["source"] == "suite" && line["result"] == "confirmed", "{line}");
    }
    assert!(cluster.nodes().all(|node| node.tier_metric("hits_total", "c", "L1") > 0));

    (0..3).for_each(|ordinal| cluster.node(ordinal).freeze());
    (0..3).for_each(|ordinal| cluster.kill(ordinal));
    (0..3).for_each(|ordinal| cluster.start_node(ordinal));
    cluster.settle();
    let mut client = cluster.client(0);
    assert_eq!(client.call("EPSILON.INVALIDATE TAG red COUNT TIMEOUT 30000").field("count"), 0);
    assert_eq!(client.call("EPSILON.INVALIDATE TAG any COUNT TIMEOUT 30000").field("count"), left.len() as i64);
    assert_eq!(client.call("DBSIZE"), 0);
}

#[test]
fn the_three_propagations_differ_in_what_they_wait_for_and_a_failover_undoes_none() {
    let mut cluster = Cluster::start(Spec::default());
    let mut client = cluster.client(0);
    let keys: Vec<_> = ["g", "e"].iter().flat_map(|name| (0..100).map(move |at| format!("{name}:{at}"))).collect();
    client.pipeline(keys.iter().map(|key| format!("SET {key} v")));
    client.call("WAIT 1 0");
    cluster.node(2).freeze();
    assert!(client.call("EPSILON.INVALIDATE PREFIX g: TIMEOUT 50").error().starts_with("TRYAGAIN"));
    assert_eq!(client.call("EPSILON.INVALIDATE PREFIX b: PROPAGATION besteffort TIMEOUT 50").field("state"), "partial");
    assert_eq!(client.call("EPSILON.INVALIDATE PREFIX e: PROPAGATION eventual").field("state"), "queued");
    cluster.kill(2);
    wait_until("both are seen through", || client.call("DBSIZE") == 0);
}

#[test]
fn a_node_that_could_not_be_told_of_an_invalidation_keeps_no_copy() {
    let policies = policy("p", "tiers: [L1, L2], l1: {promoteAfterHits: 1, ttl: 10m}");
    let cluster = Cluster::start(Spec { nodes: 2, proxied: true, policies, ..Spec::default() });
    let (mut client, key) = (cluster.client(0), cluster.key_on(1, "p:"));
    let (get, copies) = (format!("GET {key}"), || cluster.node(0).tier_metric("entries", "p", "L1"));
    client.call(&format!("SET {key} v"));
    wait_until("it is copied", || client.call(&get) == "v" && copies() == 1);
    // Node 0 still reaches the owner, but the owner cannot reach it.
    cluster.set_flow(0, Flow::Severed);
    wait_until("the copy is dropped", || copies() == 0);
    assert_eq!(client.call(&get), "v");
    let invalidation = format!("EPSILON.INVALIDATE KEY {key} TIMEOUT 30000");
    assert_eq!(cluster.client(1).call(&invalidation).field("state"), "confirmed");
    assert_eq!(client.call(&get), Reply::Null);
}

#[test]
fn an_invalidation_keeps_to_its_database_and_a_bad_one_removes_nothing() {
    let node = Node::start(&[]);
    let mut client = node.client();
    client.pipeline(["SET k:* star", "SET k:1 one", "SELECT 1", "SET k:1 other", "SELECT 0"]);
    for bad in ["PREFIX ", "PREFIX", "POLICY nobody", "EVERYTHING", "ALL PROPAGATION soon", "ALL TIMEOUT 0", "ALL x"] {
        assert!(client.call(&format!("EPSILON.INVALIDATE {bad}")).error().starts_with("ERR"), "{bad}");
    }
    assert_eq!(client.call("EPSILON.INVALIDATE PREFIX k:* COUNT").field("count"), 1);
    assert_eq!(client.call("EPSILON.INVALIDATE KEY k:1").field("count"), 1);
    assert_eq!(client.call("EPSILON.INVALIDATE ALL").field("count"), 1);
}

#[test]
fn tags_follow_a_value_that_is_renamed_copied_or_moved() {
    let node = Node::start(&[]);
    let mut client = node.client();
    client.pipeline(["EPSILON.SET a v TAG red TYPE text/csv", "EPSILON.SET replaced v TAG red", "SET plain v"]);
    assert_eq!(client.pipeline(["RENAME a b", "RENAME plain replaced"]), ["OK"; 2]);
    assert_eq!(client.pipeline(["COPY b c", "COPY b d", "MOVE d 1"]), [1; 3]);
    assert_eq!(node.call("GET /api/cache/c").header("content-type"), "text/csv");
    assert_eq!(client.call("EPSILON.INVALIDATE TAG red COUNT").field("count"), 2);
    assert_eq!(client.pipeline(["EXISTS b c", "EXISTS replaced"]), [0, 1]);
    client.call("SELECT 1");
    assert_eq!(client.call("EPSILON.INVALIDATE TAG red COUNT").field("count"), 1);
}
