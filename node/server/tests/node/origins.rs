//! Read-through, leases and the modes of a policy.

use std::time::{Duration, Instant};

use serde_json::Value;

use crate::harness::{Client, Cluster, Node, Origin, Reply, Spec, policy, wait_for, wait_until};

fn lone(origin: &Origin, in_origin: &str, in_policy: &str) -> (Node, Client) {
    let node = Node::with_policies(&policy("p", &format!("{}, {in_policy}", origin.field(in_origin))), &[]);
    let client = node.client();
    (node, client)
}

fn cluster(origin: &Origin, in_origin: &str, in_policy: &str) -> Cluster {
    let policies = policy("p", &format!("{}, {in_policy}", origin.field(in_origin)));
    Cluster::start(Spec { policies, ..Spec::default() })
}

/// Of the first node.
fn figures(client: &mut Client) -> Value {
    client.call("EPSILON.STATS").text().parse::<Value>().unwrap()["nodes"][0]["usage"]["origins"]["p"].clone()
}

#[test]
fn a_thousand_concurrent_misses_over_three_nodes_make_one_request() {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let origin = Origin::start();
    let cluster = cluster(&origin, "", "");
    origin.set(|it| it.is_held = true);
    let mut clients: Vec<_> = (0..1000).map(|number| cluster.client(number % 3)).collect();
    clients.iter_mut().for_each(|client| client.send("GET p:key"));
    let owner = cluster.node(cluster.primary_of("p:key"));
    wait_until("all have missed", || owner.tier_metric("misses_total", "p", "L2") == 1000);
    origin.set(|it| it.is_held = false);
    assert!(clients.iter_mut().all(|client| client.read() == "key@0"));
    assert_eq!((clients[0].call("GET p:key").text(), origin.requests()), ("key@0", 1));
}

#[test]
fn misses_of_one_pipeline_load_side_by_side_and_keep_their_order() {
    let origin = Origin::start();
    let cluster = cluster(&origin, "requestsPerSecond: 3000", "");
    let mut client = cluster.client(0);
    client.pipeline(["SET plain value", "DBSIZE"]);
    origin.set(|it| it.is_held = true);
    client.send("MGET p:a plain p:none absent p:{t}1 p:{t}2 p:a");
    origin.await_requests(4);
    origin.set(|it| it.is_held = false);
    let text = |text: &str| Reply::Text(text.into());
    let expected = [text("a@0"), text("value"), Reply::Null, Reply::Null, text("{t}1@0"), text("{t}2@0"), text("a@0")];
    assert_eq!(client.read().items(), expected);
    assert_eq!(client.call("MGET p:{t}1 p:{t}3 p:{t}4").items(), ["{t}1@0", "{t}3@0", "{t}4@0"]);
    assert_eq!(client.pipeline(["GET p:b", "SET p:b mine", "GET p:b"]), ["b@0", "OK", "mine"]);

    let requests = origin.requests();
    assert_eq!(client.call("EPSILON.GET p:none").field("reason"), "not-found");
    assert_eq!(client.pipeline(["MULTI", "GET p:c", "EXEC"])[2].items(), [Reply::Null]);
    assert_eq!(origin.requests(), requests, "not-found is remembered, and a transaction does not wait");
    client.call("DEL p:none");
    assert_eq!((client.call("GET p:none"), origin.requests()), (Reply::Null, requests + 1));
}

#[test]
fn a_fetch_never_overwrites_a_write_or_an_invalidation_that_came_after_it_began() {
    let origin = Origin::start();
    let (node, mut client) = lone(&origin, "", "");
    let invalidations =
        ["KEY p:k", "PREFIX p:", "PATTERN ?:k", "POLICY p", "ALL"].map(|it| format!("EPSILON.INVALIDATE {it}"));
    let changes = ["DEL p:k", "FLUSHDB", "FLUSHALL"].into_iter().chain(invalidations.iter().map(String::as_str));
    for (number, change) in changes.chain(["SET p:k mine"]).enumerate() {
        let mut reader = node.client();
        reader.pipeline(["HELLO 3", "CLIENT TRACKING ON"]);
        origin.set(|it| it.is_held = true);
        reader.send("GET p:k");
        origin.await_requests(number + 1);
        client.call(change);
        origin.set(|it| it.is_held = false);
        assert_eq!(reader.read(), "k@0");
        assert_eq!(reader.read().items()[0], "invalidate", "the reader must not keep it either");
        let held = client.call("EPSILON.GET p:k TIERS L2").field("value");
        assert_eq!(held, if change.starts_with("SET") { Reply::Text("mine".into()) } else { Reply::Null }, "{change}");
    }
}

#[test]
fn a_read_after_the_invalidation_of_a_tag_does_not_join_a_refresh_from_before() {
    let origin = Origin::start();
    let (_node, mut client) = lone(&origin, "staleWhileRevalidate: 10m", "");
    client.call("EPSILON.SET p:k old PX 1 TAG red");
    wait_until("it expires", || client.call("EXISTS p:k") == 0);
    origin.set(|it| it.is_held = true);
    assert_eq!(client.call("GET p:k"), "old");
    origin.await_requests(1);
    origin.set(|it| it.version = 1);
    assert_eq!(client.call("EPSILON.INVALIDATE TAG red").field("state"), "confirmed");
    client.send("GET p:k");
    origin.await_requests(2);
    origin.set(|it| it.is_held = false);
    assert_eq!(client.read(), "k@1");
    assert_eq!(client.call("GET p:k"), "k@1");
}

#[test]
fn no_fetch_lease_or_replica_brings_back_what_was_invalidated_at_another_owner() {
    let origin = Origin::start();
    let mut cluster = cluster(&origin, "", "");
    let [fetched, leased, written] = ["p:", "leased:", "written:"].map(|prefix| cluster.key_on(2, prefix));
    let (mut client, mut reader) = (cluster.client(0), cluster.client(2));
    let token = client.call(&format!("EPSILON.LEASE {leased} PX 300000")).items()[1].text().to_owned();
    origin.set(|it| it.is_held = true);
    reader.send(&format!("GET {fetched}"));
    origin.await_requests(1);

    // Node 2 keeps running while its partitions go to the others, and then gets them back.
    cluster.operator.state().goal.replicas = 2;
    wait_until("they have gone", || cluster.map().partitions.iter().all(|it| it.primary.unwrap().ordinal != 2));
    assert_eq!(client.call("EPSILON.INVALIDATE ALL TIMEOUT 30000").field("state"), "confirmed");
    cluster.resize(3);
    origin.set(|it| it.is_held = false);
    assert!(reader.read().text().ends_with("@0"));
    assert_eq!(client.call(&format!("EPSILON.SET {leased} late LEASE {token}")), Reply::Null);
    assert_eq!(client.call("DBSIZE"), 0);

    client.call(&format!("EPSILON.SET {written} v TAG red DURABILITY replicated")).text();
    let owner = cluster.primary_of(&written);
    assert_eq!(client.call("EPSILON.INVALIDATE TAG red TIMEOUT 30000").field("state"), "confirmed");
    cluster.kill(owner);
    assert_eq!(cluster.client((owner + 1) % 3).call(&format!("GET {written}")), Reply::Null);
}

#[test]
fn a_redis_and_a_file_are_origins_and_a_new_origin_ends_only_its_own_claims() {
    let old = Node::start(&[]);
    old.client().pipeline(["SET r:brief one EX 500", "SET r:lasting two"]);
    let manifests = |table: &str| {
        policy("r", &format!("origin: {{redis: {{url: \"redis://{}\"}}}}", old.plain))
            + &policy("f", "origin: {file: {configMapName: data, key: d.csv, keyColumn: code, valueColumn: name}}")
            + &format!("---\napiVersion: v1\nkind: ConfigMap\nmetadata: {{name: data}}\ndata: {{d.csv: {table:?}}}\n")
    };
    let node = Node::with_policies(&manifests("code,name\nJP,Japan\n"), &[]);
    let mut client = node.client();
    assert_eq!(client.call("MGET r:brief r:lasting f:JP").items(), ["one", "two", "Japan"]);
    assert!((1..=500).contains(&client.call("TTL r:brief").integer()) && client.call("TTL r:lasting") == -1);
    assert_eq!(client.call("MGET f:NO r:none").items(), [Reply::Null, Reply::Null]);

    old.client().call("SET r:list text");
    client.call("RPUSH r:list item");
    assert!(client.call("EPSILON.GET r:list TIERS origin").error().starts_with("WRONGTYPE"));
    let token = client.call("EPSILON.LEASE r:leased PX 300000").items()[1].text().to_owned();
    std::fs::write(node.policy_file(), manifests("code,name\nNO,Norway\n")).unwrap();
    wait_until("the new file is read", || client.call("GET f:NO") == "Norway");
    client.call(&format!("EPSILON.SET r:leased v LEASE {token}")).text();

    let mut tracker = node.client();
    tracker.pipeline(["HELLO 3", "CLIENT TRACKING ON"]);
    assert_eq!(tracker.call("GET f:XX"), Reply::Null);
    client.call("EPSILON.INVALIDATE KEY f:XX");
    assert_eq!(tracker.read().items()[0], "invalidate");
}

#[test]
fn with_refresh_ahead_a_hot_key_sees_no_miss_over_ten_ttls() {
    let origin = Origin::start();
    let cluster = cluster(&origin, "refreshAheadPercent: 90", "ttl: {default: 1500ms}, tiers: [L1, L2]");
    let (mut client, key) = (cluster.client(0), cluster.key_on(1, "p:"));
    client.call(&format!("GET {key}"));
    let until = Instant::now() + Duration::from_secs(15);
    while Instant::now() < until {
        client.call(&format!("GET {key}")).text();
        std::thread::sleep(Duration::from_millis(5));
    }
    assert_eq!(cluster.node(1).tier_metric("misses_total", "p", "L2"), 1);
    assert!(origin.requests() > 10 && cluster.node(0).tier_metric("hits_total", "p", "L1") > 0);
}

#[test]
fn stale_values_are_served_while_the_origin_is_down_and_the_breaker_opens_and_closes() {
    let origin = Origin::start();
    let (_node, mut client) = lone(&origin, "staleIfError: 10m", "ttl: {default: 100ms}");
    assert_eq!(client.call("GET p:k"), "k@0");
    origin.set(|it| (it.is_down, it.version) = (true, 1));
    wait_until("the breaker opens", || {
        assert_eq!(client.call("GET p:k"), "k@0");
        figures(&mut client)["breaker_open"] == true
    });
    let stale = client.call("EPSILON.GET p:k");
    assert!(stale.field("status") == "stale" && stale.field("ttl").integer() <= 0, "{stale:?}");
    assert_eq!(client.call("EXISTS p:k"), 0);
    assert!(client.call("GET p:other").error().starts_with("ERR origin of policy p: "));
    origin.set(|it| it.is_down = false);
    wait_until("the origin is asked again", || client.call("GET p:k") == "k@1");
    assert_eq!(figures(&mut client)["breaker_open"], false);

    origin.set(|it| it.is_down = true);
    client.call("EPSILON.INVALIDATE PREFIX p:");
    assert!(
        client.call("GET p:k").error().contains("origin of policy p"),
        "what was invalidated is not stale but gone"
    );
}

#[test]
fn a_stale_value_is_served_at_once_while_it_is_revalidated_and_keeps_its_tags() {
    let origin = Origin::start();
    let (_node, mut client) = lone(&origin, "staleWhileRevalidate: 10m", "ttl: {default: 1h}");
    client.call("EPSILON.SET p:k old PX 1 TAG red");
    wait_until("it expires", || client.call("EXISTS p:k") == 0);
    origin.set(|it| it.is_held = true);
    assert_eq!(client.pipeline(["GET p:k", "GET p:k"]), ["old", "old"]);
    assert!(client.call("EPSILON.GET p:slow TIMEOUT 20").error().starts_with("TIMEOUT"));
    origin.set(|it| it.is_held = false);
    wait_until("it is refreshed", || client.call("GET p:k") == "k@0");
    assert_eq!(origin.requests(), 2);
    assert_eq!(client.call("EPSILON.GET p:k").field("tags").items(), ["red"]);
}

#[test]
fn shadow_counts_the_hits_that_differ_from_the_origin_and_changes_nothing() {
    let origin = Origin::start();
    let (_node, mut client) = lone(&origin, "", "mode: Shadow");
    client.call("MSET p:right right@0 p:wrong other");
    assert_eq!(client.call("MGET p:right p:wrong").items(), ["right@0", "other"]);
    let counts = wait_for("both are compared", || Some(figures(&mut client)).filter(|it| it["comparisons"] == 2));
    assert_eq!(counts["mismatches"], 1);
    assert_eq!(client.call("GET p:wrong"), "other");
}

#[test]
fn bypass_caches_nothing_and_leaving_it_brings_no_old_value_back() {
    let origin = Origin::start();
    let in_mode = |mode| policy("p", &format!("{}, mode: {mode}, tiers: [L1, L2, L3]", origin.field("")));
    let mut cluster = Cluster::start(Spec { policies: in_mode("Enabled"), durable: true, ..Spec::default() });
    let (mut client, key) = (cluster.client(0), cluster.key_on(1, "p:"));
    let (get, id) = (format!("GET {key}"), &key[2..]);
    client.call(&format!("SET {key} old"));
    (0..20).for_each(|_| assert_eq!(client.call(&get), "old"));
    cluster.set_policies(&in_mode("Bypass"));
    assert_eq!(client.call(&format!("SET {key} meanwhile")), "OK");
    for version in 1..3 {
        origin.set(|it| it.version = version);
        assert_eq!(client.call(&get).text(), format!("{id}@{version}"));
    }
    cluster.set_policies(&in_mode("Enabled"));
    assert_eq!(client.call(&format!("EXISTS {key}")), 0);
    cluster.kill(1);
    assert_eq!(client.call(&format!("EXISTS {key}")), 0);
}

#[test]
fn one_caller_gets_the_lease_and_the_others_wait_for_its_value() {
    let cluster = Cluster::start(Spec::default());
    let (mut producer, mut waiters) = (cluster.client(0), [1, 2].map(|ordinal| cluster.client(ordinal)));
    let mut lease = |key: &str| {
        let reply = cluster.client(0).call(&format!("EPSILON.LEASE {key} PX 60000"));
        assert_eq!(reply.items()[0], "produce");
        reply.items()[1].text().to_owned()
    };
    let token = lease("k");
    assert_eq!(waiters[0].call("EPSILON.LEASE k NOWAIT").items()[0], "busy");
    waiters.iter_mut().for_each(|waiter| waiter.send("EPSILON.LEASE k PX 30000"));
    assert_eq!(producer.call("EPSILON.SET k forged LEASE 1234"), Reply::Null);
    producer.call(&format!("EPSILON.SET k made LEASE {token}")).text();
    waiters.iter_mut().for_each(|waiter| assert_eq!(waiter.read().items(), ["hit", "made"]));

    let tokens = ["by-prefix", "by-tag", "spared", "given-up"].map(&mut lease);
    producer.pipeline(["EPSILON.INVALIDATE PREFIX by-p", "EPSILON.INVALIDATE TAG red"]);
    assert_eq!(producer.call(&format!("EPSILON.SET by-prefix v LEASE {}", tokens[0])), Reply::Null);
    assert_eq!(producer.call(&format!("EPSILON.SET by-tag v TAG red LEASE {}", tokens[1])), Reply::Null);
    producer.call(&format!("EPSILON.SET spared v TAG blue LEASE {}", tokens[2])).text();
    waiters[0].send("EPSILON.LEASE given-up");
    assert_eq!(producer.call(&format!("EPSILON.RELEASE given-up {}", tokens[3])), 1);
    assert_eq!(waiters[0].read().items()[0], "produce");

    producer.call("EPSILON.LEASE abandoned PX 50");
    assert_eq!(waiters[1].call("EPSILON.LEASE abandoned").items()[0], "produce");
}
