//! `MULTI`, `EXEC` and `WATCH`.

use crate::harness::{Cluster, Node, Reply, Spec, policy, wait_until};
use crate::transcript::{check, transact};

#[test]
fn a_transaction_runs_whole_or_not_at_all() {
    let node = Node::start(&["--threads", "2"]);
    let client = &mut node.client();
    let commands = ["SET a x", "INCR a", "SELECT 1", "MSET b 1 c 2", "DBSIZE", "KEYS b", "PING", "FLUSHDB", "GET b"];
    assert_eq!(transact(client, &commands), "[OK -ERR OK OK :2 [b] PONG OK nil]");
    assert_eq!(transact(client, &["SET b 1", "GET"]), "-EXECABORT");
    assert_eq!(transact(client, &[]), "[]");
    check(
        client,
        "MULTI => OK
         MULTI => -ERR
         SET b 1 => QUEUED
         DISCARD => OK
         EXEC => -ERR
         MGET a b => [nil nil]
         epsilon.exec => -ERR",
    );
}

#[test]
fn any_change_of_a_watched_key_aborts_and_nothing_else_does() {
    let cluster = Cluster::start(Spec::default());
    let (key, client, other) = (cluster.key_on(1, "k"), &mut cluster.client(0), &mut cluster.client(2));
    for (change, expected) in [
        ("GET KEY", "[v]"),
        ("SET {KEY}other v", "[v]"),
        ("SET KEY v", "nil"),
        ("EXPIRE KEY 100", "nil"),
        ("DEL KEY", "nil"),
        ("FLUSHALL", "nil"),
    ] {
        check(client, &format!("SET {key} v => OK\nWATCH {key} => OK"));
        other.call(&change.replace("KEY", &key));
        assert_eq!(transact(client, &[&format!("GET {key}")]), expected, "{change}");
    }
    check(client, &format!("WATCH {key} => OK\nSET {key} v => OK\nUNWATCH => OK"));
    assert_eq!(transact(client, &["PING"]), "[PONG]");
}

#[test]
fn a_transaction_spans_nodes_unless_that_is_unsafe() {
    let cluster = Cluster::start(Spec { policies: policy("s", "replication: {mode: Sync}"), ..Spec::default() });
    let [a, b, c] = [0, 1, 2].map(|ordinal| cluster.key_on(ordinal, "s:"));
    let client = &mut cluster.client(0);
    let commands = [&*format!("MSET {a} 1 {b} 2 {c} 3"), &format!("EXPIRE {b} 99"), &format!("MGET {c} {a}"), "DBSIZE"];
    assert_eq!(transact(client, &commands), "[OK :1 [3 1] :3]");
    assert_eq!(transact(client, &[&format!("DEL {c}"), &format!("RENAME {a} {b}")]), "-CROSSSLOT");
    client.call(&format!("WATCH {a}"));
    assert_eq!(transact(client, &[&format!("DEL {c}")]), "-CROSSSLOT");
    check(client, &format!("EXISTS {a} {b} {c} => :3"));
}

#[test]
fn watched_increments_lose_nothing_across_a_rebalance() {
    let mut cluster = Cluster::start(Spec { nodes: 2, ..Spec::default() });
    let (key, clients) = (cluster.key_on(1, "k"), [cluster.client(0), cluster.client(0)]);
    let done = std::sync::atomic::AtomicBool::new(false);
    let increment = |mut client: crate::harness::Client| {
        let mut count = 0;
        while !done.load(std::sync::atomic::Ordering::Relaxed) {
            client.call(&format!("WATCH {key}"));
            let value = client.call(&format!("GET {key}")).text().parse::<i64>().unwrap();
            match &*transact(&mut client, &[&format!("SET {key} {}", value + 1)]) {
                "[OK]" => count += 1,
                other => assert_eq!(other, "nil"),
            }
        }
        count
    };
    cluster.client(0).call(&format!("SET {key} 0"));
    let total: i64 = std::thread::scope(|scope| {
        let threads = clients.map(|client| scope.spawn(|| increment(client)));
        cluster.resize(1);
        cluster.resize(3);
        done.store(true, std::sync::atomic::Ordering::Relaxed);
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    });
    assert_eq!(cluster.client(0).call(&format!("GET {key}")).text(), total.to_string());
}

#[test]
fn a_replica_never_shows_half_of_a_transaction() {
    let cluster = Cluster::start(Spec { nodes: 2, ..Spec::default() });
    let key = cluster.key_on(0, "k");
    let (primary, replica) = (&mut cluster.client(0), &mut cluster.client(1));
    let padding = format!("SET {{{key}}}padding {}", "x".repeat(300_000));
    for round in 0..5 {
        let (first, last) = (format!("SET {key} {round}"), format!("SET {{{key}}}last {round}"));
        transact(primary, &[&[&*first][..], &[&*padding; 8], &[&*last]].concat());
        let mut has = |key: &str| matches!(replica.call(&format!("EPSILON.PEEK {key}")), Reply::Array(copy) if copy[1] == &*round.to_string());
        wait_until("the replica has the first key", || has(&key));
        assert!(has(&format!("{{{key}}}last")));
    }
}
