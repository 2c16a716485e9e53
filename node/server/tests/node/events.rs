//! Invalidation events, by webhook and from real `brokers`.

mod brokers;

use std::time::SystemTime;

use epsilon_control::events::{EventSource, Transport};
use epsilon_control::message::Password;
use epsilon_events::signature::sign;

use crate::harness::{Cluster, Node, Reply, Spec, policy, wait_for, wait_until};
use brokers::{Broker, Kind};

const SECRET: &str = "whsec_c2VjcmV0IG9mIHRoZSBzaG9wJ3Mgd2ViaG9vaw==";
const RULES: &str = r#"invalidation: {timeout: 20s, rules: [
    {source: shop, match: {event: updated}, key: "p:$(item.sku)"},
    {source: shop, match: {event: recalled}, tag: "$(brand)"},
    {source: shop, match: {event: closed}, prefix: "$(aisle)"}]}"#;
const SYNC_RULES: &str = r#"replication: {mode: Sync},
    invalidation: {rules: [{source: shop, match: {event: sold}, key: "s:$(sku)"}]}"#;
/// Between them, they remove the keys of `fill` that are in `DOOMED`. The rest are `SPARED`.
const EVENTS: [&str; 3] = [
    r#"{"event": "updated", "item": {"sku": [1, "*"]}}"#,
    r#"{"event": "recalled", "brand": "acme"}"#,
    r#"{"event": "closed", "aisle": "p:toys*"}"#,
];
const DOOMED: [&str; 5] = ["p:1", "p:*", "p:2", "p:toys*a", "p:toys*b"];
const SPARED: [&str; 3] = ["p:10", "p:toys:a", "s:of-another-policy"];

fn start(nodes: u16, transport: Transport) -> Cluster {
    let tiers = "tiers: [L1, L2, L3], l1: {ttl: 1h, promoteAfterHits: 2}, write: {timeout: 30s}";
    let policies = policy("p", &format!("{tiers}, {RULES}")) + &policy("s", SYNC_RULES);
    let cluster = Cluster::start(Spec { nodes, durable: true, policies, ..Spec::default() });
    set_source(&cluster, transport);
    cluster
}

fn set_source(cluster: &Cluster, transport: Transport) {
    cluster.configure(|settings| settings.events = vec![EventSource { name: "shop".to_owned(), transport }]);
    wait_until("every node has the source", || cluster.nodes().all(|node| node.get("/metrics").1.contains("shop")));
}

fn total(cluster: &Cluster, figure: &str) -> u64 {
    cluster.nodes().map(|node| node.metric(&format!("epsilon_events_{figure}"))).sum()
}

/// Puts keys into every tier, with a copy in the L1 of each node that does not own them.
fn fill(cluster: &Cluster) {
    for key in DOOMED.iter().chain(&SPARED) {
        let tag = if ["p:2", "s:of-another-policy"].contains(key) { "acme" } else { "other" };
        cluster.client(0).call(&format!("EPSILON.SET {key} old TAG {tag}")).text();
    }
    for (ordinal, node) in (0..).zip(cluster.nodes()) {
        for key in DOOMED.into_iter().filter(|key| cluster.primary_of(key) != ordinal) {
            let hits = node.tier_metric("hits_total", "p", "L1");
            wait_until("L1 answers", || {
                assert_eq!(node.client().pipeline(vec![format!("GET {key}"); 10])[9], "old");
                node.tier_metric("hits_total", "p", "L1") > hits
            });
        }
    }
    assert_eq!(on_disk(cluster), 7);
}

fn on_disk(cluster: &Cluster) -> u64 {
    cluster.nodes().map(|node| node.tier_metric("entries", "p", "L3")).sum()
}

/// How many of the keys are read, through all nodes together.
fn present(cluster: &Cluster, keys: &[&str]) -> usize {
    let read = |node: &Node| node.client().pipeline(keys.iter().map(|key| format!("GET {key}")));
    let replies =
        cluster.nodes().flat_map(read).inspect(|reply| assert!(!matches!(reply, Reply::Error(_)), "{reply:?}"));
    replies.filter(|reply| *reply == "old").count()
}

fn assert_just_the_doomed_are_gone(cluster: &Cluster) {
    assert_eq!((present(cluster, &DOOMED), present(cluster, &SPARED)), (0, SPARED.len() * cluster.nodes().count()));
    wait_until("the disks have dropped them", || on_disk(cluster) == 2);
}

fn signed(secret: &str, id: &str, age_seconds: u64, body: &str) -> Vec<(&'static str, String)> {
    let timestamp = (SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() - age_seconds).to_string();
    let signature = sign(secret, id, &timestamp, body.as_bytes()).unwrap();
    vec![("webhook-id", id.to_owned()), ("webhook-timestamp", timestamp), ("webhook-signature", signature)]
}

/// The status and the body. Like a sender, it tries again when told to.
fn post(node: &Node, source: &str, headers: &[(&str, String)], body: &str) -> (u16, String) {
    wait_for("the answer is final", || {
        let request = node.request(&format!("POST /api/events/{source}")).body(body);
        let response = headers.iter().fold(request, |request, (name, value)| request.header(name, value)).send();
        response.header("retry-after").is_empty().then(|| response.into_text())
    })
}

#[test]
fn a_webhook_empties_every_tier_of_every_node_and_an_unsigned_or_replayed_one_removes_nothing() {
    let mut cluster = start(3, Transport::Webhook { signing_keys: vec![Password(SECRET.to_owned())] });
    fill(&cluster);
    let [event, ..] = EVENTS;
    let (wider, large) = (r#"{"event": "closed", "aisle": ""}"#, " ".repeat(epsilon_events::MAX_EVENT_BYTES + 1));
    for (source, headers, body, status) in [
        ("shop", Vec::new(), event, 401),
        ("shop", signed("another secret", "a", 0, event), event, 401),
        ("shop", signed(SECRET, "a", 0, "{}"), event, 401),
        ("shop", signed(SECRET, "a", 400, event), event, 401),
        ("shop", signed(SECRET, "a", 0, &large), &large, 413),
        ("shop", signed(SECRET, "a", 0, "[1"), "[1", 400),
        ("shop", signed(SECRET, "a", 0, wider), wider, 400),
        ("shop", signed(SECRET, "a", 0, "{}"), "{}", 200),
        ("unknown", signed(SECRET, "a", 0, event), event, 404),
    ] {
        assert_eq!(post(cluster.node(0), source, &headers, body).0, status, "{headers:?}");
    }
    assert_eq!(present(&cluster, &DOOMED), 15);
    assert_eq!(["refused_total", "bad_total", "ignored_total"].map(|figure| total(&cluster, figure)), [5, 2, 1]);

    let requests = [0, 1, 2].map(|index| (signed(SECRET, &format!("id-{index}"), 0, EVENTS[index]), EVENTS[index]));
    for (node, (headers, body)) in cluster.nodes().zip(&requests) {
        assert_eq!(post(node, "shop", headers, body), (200, r#"{"state":"applied"}"#.to_owned()));
    }
    assert_eq!(total(&cluster, "delay_seconds_count"), 3);
    assert_just_the_doomed_are_gone(&cluster);
    let line = wait_for("it is audited", || cluster.node(1).audit().into_iter().find(|line| line["by"] == "tag"));
    let told = ["user", "source", "reason", "target", "result"].map(|field| line[field].as_str().unwrap());
    assert_eq!(told, ["events/shop", "shop", "event=recalled", "acme", "confirmed"]);

    cluster.kill(2);
    cluster.start_node(2);
    cluster.settle();
    assert_eq!(present(&cluster, &DOOMED), 0);
    fill(&cluster);
    for (node, (headers, body)) in cluster.nodes().flat_map(|node| requests.iter().map(move |request| (node, request)))
    {
        assert_eq!(post(node, "shop", headers, body), (200, r#"{"state":"duplicate"}"#.to_owned()));
    }
    assert_eq!(present(&cluster, &DOOMED), 15);

    // Node 1 does not hear that the source is gone, and goes on telling the others of its events.
    cluster.operator.disconnect(1);
    cluster.operator.configure(|settings| settings.events.clear());
    wait_until("the source is gone", || post(cluster.node(0), "shop", &[], event).0 == 404);
    assert_eq!(post(cluster.node(1), "shop", &signed(SECRET, "late", 0, event), event).0, 200);
    assert!(!cluster.node(0).get("/metrics").1.contains("shop"));
}

/// Publishes events, and waits until `figure` has counted `count` more.
fn publish(cluster: &Cluster, broker: &mut Broker, events: &[&str], figure: &str, count: u64) {
    let before = total(cluster, figure);
    broker.publish(events);
    wait_until(&format!("{figure} counts {count} of {:.80}", events[0]), || total(cluster, figure) >= before + count);
}

fn await_listeners(cluster: &Cluster, kind: Kind) {
    let listeners = if kind == Kind::Kafka { 1 } else { cluster.nodes().count().min(2) as u64 };
    wait_until("the broker is heard", || total(cluster, "connected") >= listeners);
}

fn assert_events_are_consumed_through_failures(kind: Kind) {
    let mut broker = Broker::start(kind);
    let mut cluster = start(3, broker.transport());
    await_listeners(&cluster, kind);
    fill(&cluster);
    let large = format!(r#"{{"event": "closed", "aisle": "p:", "padding": "{}"}}"#, "x".repeat(70_000));
    publish(&cluster, &mut broker, &["not JSON", r#"{"event": "closed"}"#, &large], "bad_total", 3);
    // Padded, since a batch is compressed only if that makes it shorter.
    EVENTS.iter().for_each(|event| publish(&cluster, &mut broker, &[&format!("{event:500}")], "applied_total", 1));
    assert_just_the_doomed_are_gone(&cluster);

    let (named, unnamed) = (r#"{"id": "e1", "event": "sold", "sku": 1}"#, r#"{"event": "sold", "sku": 1}"#);
    let steps = [(named, "applied", 0), (unnamed, "applied", 0), (unnamed, "applied", 0), (named, "duplicate", 3)];
    for (event, figure, left) in steps {
        assert_eq!(cluster.client(0).call("SET s:1 old"), "OK");
        publish(&cluster, &mut broker, &[&format!("{event:500}")], &format!("{figure}_total"), 1);
        assert_eq!(present(&cluster, &["s:1"]), left, "{event}");
    }

    // The leader dies with an event that it has not read.
    let leader = (0..3).find(|&ordinal| cluster.node(ordinal).metric("epsilon_events_applied_total") > 0).unwrap();
    assert_eq!(cluster.client(0).call("SET s:2 old"), "OK");
    cluster.node(leader).freeze();
    broker.publish(&[named, r#"{"event": "sold", "sku": 2}"#]);
    cluster.kill(leader);
    wait_until("another node acts", || total(&cluster, "applied_total") > 0 && total(&cluster, "duplicate_total") > 0);
    assert_eq!((present(&cluster, &["s:1"]), present(&cluster, &["s:2"])), (2, 0));

    broker.stop();
    wait_until("the broker is missed", || total(&cluster, "connected") == 0);
    broker.start_again();
    // Kafka's is at another port now, and its topic ends before the cluster's offsets.
    set_source(&cluster, broker.transport());
    await_listeners(&cluster, kind);
    publish(&cluster, &mut broker, &[unnamed], "applied_total", 1);
    assert_eq!(present(&cluster, &["s:1"]), 0);
}

#[test]
fn nats_events_empty_every_tier_and_outlast_their_consumer_and_their_broker() {
    assert_events_are_consumed_through_failures(Kind::Nats);
}

#[test]
fn redis_events_empty_every_tier_and_outlast_their_consumer_and_their_broker() {
    assert_events_are_consumed_through_failures(Kind::Redis);
}

#[test]
fn kafka_events_empty_every_tier_and_outlast_their_consumer_and_their_broker() {
    assert_events_are_consumed_through_failures(Kind::Kafka);
}

#[test]
fn a_silent_broker_is_noticed_and_a_burst_beyond_the_rate_is_delayed_but_not_lost() {
    const BURST: u64 = 1500;
    let outlast = |kind| {
        let mut broker = Broker::start(kind);
        let cluster = start(1, broker.transport());
        await_listeners(&cluster, kind);
        broker.signal("STOP");
        wait_until("the broker is missed", || total(&cluster, "connected") == 0);
        broker.signal("CONT");
        await_listeners(&cluster, kind);

        let mut client = cluster.client(0);
        client.pipeline((0..BURST).map(|sku| format!("SET s:{sku} old")));
        assert_eq!(client.call("DBSIZE").integer(), BURST as i64);
        broker.publish(&Vec::from_iter((0..BURST).map(|sku| format!(r#"{{"event": "sold", "sku": {sku}}}"#))));
        wait_until(&format!("all of {kind:?}'s are applied"), || total(&cluster, "applied_total") >= BURST);
        assert_eq!((client.call("DBSIZE").integer(), total(&cluster, "applied_total")), (0, BURST), "{kind:?}");
    };
    std::thread::scope(|scope| {
        _ = [Kind::Nats, Kind::Redis, Kind::Kafka].map(|kind| scope.spawn(move || outlast(kind)))
    });
}
