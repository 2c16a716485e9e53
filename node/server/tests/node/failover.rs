//! Nodes that crash, freeze or are cut off.

use epsilon_control::slot::slot_of;
use epsilon_control::{MemberState, Ordinal};

use crate::harness::{Client, Cluster, Dataset, Flow, Load, Reply, Spec, policy, wait_until};

const SYNC_DATA: Dataset = Dataset::new("sync:key:", 1000, 20);
const SHORT_FAILOVER_MS: u64 = 1500;

fn with_sync_policy() -> Spec {
    Spec { policies: policy("sync", "replication: {mode: Sync}"), ..Spec::default() }
}

fn await_absence(cluster: &Cluster, ordinal: Ordinal) {
    wait_until("the node is given up on", || {
        cluster.map().members.iter().all(|member| member.id.ordinal != ordinal || member.state == MemberState::Absent)
    });
}

#[test]
fn a_kill_loses_no_sync_write_and_repeats_no_write() {
    let mut cluster = Cluster::start(with_sync_policy());
    let loads = ["async:", "sync:"].map(|prefix| Load::start(cluster.client(0), prefix));
    SYNC_DATA.write(&mut cluster.client(0));
    cluster.kill(1);
    assert_eq!(SYNC_DATA.present(&mut cluster.client(2)), SYNC_DATA.count);
    cluster.start_node(1);
    cluster.settle();

    let [relaxed, strict] = loads.map(Load::finish);
    assert_eq!((relaxed.surplus, strict.surplus, strict.lost), (0, 0, 0));
    assert!(relaxed.errors.iter().chain(&strict.errors).all(|error| error.starts_with("TRYAGAIN")));
    wait_until("the copies are rebuilt", || SYNC_DATA.has_copies(&cluster, 2));
}

#[test]
fn cluster_clients_are_sent_to_a_copy_that_holds_their_requests_until_the_failover() {
    let mut cluster = Cluster::start(Spec::default());
    let key = cluster.key_on(1, "key:");
    let (heir, slot) = (cluster.assignment(&key).in_sync[0].ordinal, i64::from(slot_of(key.as_bytes())));
    let lists = |cluster: &Cluster, asked: Ordinal, listed: Ordinal| {
        let slots = Client::connect(cluster.node(asked).cluster).call("CLUSTER SLOTS");
        let run = slots.items().iter().find(|run| run.items()[1].integer() >= slot).unwrap();
        run.items()[2].items()[0].text() == cluster.node(listed).cluster.ip().to_string()
    };
    wait_until("the primary is listed", || lists(&cluster, 0, 1) && lists(&cluster, 2, 1));
    cluster.operator.state().stalled = true;
    cluster.kill(1);
    wait_until("the copy is listed", || lists(&cluster, 0, heir) && lists(&cluster, 2, heir));
    let mut client = Client::connect(cluster.node(heir).cluster);
    client.send(&format!("INCR {key}"));
    cluster.operator.state().stalled = false;
    assert_eq!(client.read(), 1);
}

#[test]
fn a_freeze_loses_no_sync_write_and_repeats_no_write() {
    let cluster = Cluster::start(Spec { failover_after_ms: SHORT_FAILOVER_MS, ..with_sync_policy() });
    let loads = ["async:", "sync:"].map(|prefix| Load::start(cluster.client(0), prefix));
    cluster.node(1).freeze();
    await_absence(&cluster, 1);
    SYNC_DATA.write(&mut cluster.client(2));
    cluster.node(1).thaw();
    cluster.settle();

    let [relaxed, strict] = loads.map(Load::finish);
    assert_eq!((relaxed.surplus, strict.surplus, strict.lost), (0, 0, 0));
    assert_eq!(SYNC_DATA.present(&mut cluster.client(1)), SYNC_DATA.count);
}

#[test]
fn a_write_whose_primary_died_before_answering_is_not_sent_again() {
    let mut cluster = Cluster::start(Spec { factor: 3, ..with_sync_policy() });
    let (key, mut client) = (cluster.key_on(1, "sync:"), cluster.client(0));
    assert_eq!(client.call(&format!("INCR {key}")), 1);
    // The primary now cannot answer, though node 0's copy gets the write.
    cluster.node(2).freeze();
    client.send(&format!("INCR {key}"));
    wait_until("a replica has the write", || cluster.client(0).call(&format!("EPSILON.PEEK {key}")).items()[1] == "2");
    cluster.node(1).freeze();
    cluster.node(2).thaw();
    cluster.kill(1);

    assert!(client.read().error().contains("may or may not have run"));
    assert!(matches!(client.call(&format!("GET {key}")).text(), "1" | "2"));
}

#[test]
fn a_woken_primary_answers_nothing_from_its_own_copy() {
    let mut cluster =
        Cluster::start(Spec { failover_after_ms: SHORT_FAILOVER_MS, proxied: true, ..with_sync_policy() });
    let keys = ["sync:", "async:"].map(|prefix| cluster.key_on(2, prefix));
    let mut clients = [(); 4].map(|()| cluster.client(2));
    clients.iter_mut().for_each(|client| assert_eq!(client.call("PING"), "PONG"));
    cluster.client(2).pipeline(keys.iter().map(|key| format!("SET {key} old")));
    cluster.node(2).freeze();
    await_absence(&cluster, 2);
    keys.iter().for_each(|key| assert_eq!(cluster.client(0).call(&format!("SET {key} new")), "OK"));

    // It wakes to waiting requests, and nobody can tell it that it has been deposed.
    cluster.operator.disconnect(2);
    cluster.set_flow(2, Flow::Stalled);
    let requests = keys.iter().flat_map(|key| [format!("GET {key}"), format!("APPEND {key} !")]);
    clients.iter_mut().zip(requests).for_each(|(client, request)| client.send(&request));
    cluster.node(2).thaw();
    clients.iter_mut().for_each(|client| assert!(client.read().error().starts_with("TRYAGAIN")));

    cluster.set_flow(2, Flow::Open);
    cluster.reconnect_operator(2);
    cluster.settle();
    keys.iter().for_each(|key| assert_eq!(cluster.client(2).call(&format!("GET {key}")), "new"));
}

#[test]
fn a_node_that_hears_nobody_stops_answering_until_it_does() {
    let mut cluster = Cluster::start(Spec { failover_after_ms: SHORT_FAILOVER_MS, proxied: true, ..Spec::default() });
    let (key, mut client) = (cluster.key_on(2, "key:"), cluster.client(2));
    cluster.operator.disconnect(2);
    cluster.set_flow(2, Flow::Stalled);
    wait_until("the node knows", || cluster.node(2).get("/readyz") == (503, "cut off from the cluster\n".to_owned()));
    assert!(client.call(&format!("GET {key}")).error().contains("did not run"));
    assert_eq!(cluster.node(2).metric("epsilon_unheard_peers"), 2);
    assert_eq!(cluster.client(0).call(&format!("SET {key} meanwhile")), "OK");

    cluster.set_flow(2, Flow::Open);
    cluster.reconnect_operator(2);
    cluster.settle();
    assert_eq!(client.call(&format!("GET {key}")), "meanwhile");
}

#[test]
fn a_restarted_primary_does_not_wipe_its_replicas_while_the_operator_is_away() {
    let mut cluster = Cluster::start(with_sync_policy());
    SYNC_DATA.write(&mut cluster.client(0));
    let key = cluster.key_on(1, SYNC_DATA.prefix);
    cluster.operator.state().stalled = true;
    cluster.kill(1);
    cluster.start_node(1);
    wait_until("the new process has the old map", || cluster.node(1).metric("epsilon_map_epoch") > 0);
    assert_eq!(cluster.client(1).call(&format!("EPSILON.PEEK {key}")), Reply::Null);

    cluster.operator.state().stalled = false;
    assert_eq!(SYNC_DATA.present(&mut cluster.client(1)), SYNC_DATA.count);
    cluster.settle();
    wait_until("the copies are rebuilt", || SYNC_DATA.has_copies(&cluster, 2));
}

#[test]
fn the_cache_serves_on_without_its_operator() {
    let mut cluster = Cluster::start(Spec { failover_after_ms: SHORT_FAILOVER_MS, ..with_sync_policy() });
    let epoch = cluster.map().epoch;
    (0..3).for_each(|ordinal| cluster.operator.disconnect(ordinal));
    // The key's expiry shows that every lease from the operator has run out.
    let mut client = cluster.client(0);
    assert_eq!(client.call(&format!("SET timer 1 PX {}", 2 * SHORT_FAILOVER_MS)), "OK");
    wait_until("the key expires", || client.call("EXISTS timer") == 0);
    SYNC_DATA.write(&mut client);
    assert!(SYNC_DATA.has_copies(&cluster, 2));
    assert_eq!(cluster.map().epoch, epoch);
}
