//! L1. Node 0 receives the reads, and node 1 owns the keys.

use crate::harness::{Client, Cluster, Dataset, Flow, Reply, Spec, policy, wait_until};

fn spec(l1: &str) -> Spec {
    Spec {
        nodes: 2,
        factor: 1,
        policies: policy("hot", &format!("tiers: [L1, L2], compression: {{when: Never}}, l1: {{{l1}}}")),
        ..Spec::default()
    }
}

fn l1(cluster: &Cluster, name: &str) -> u64 {
    cluster.node(0).tier_metric(name, "hot", "L1")
}

/// Reads the key until L1 answers.
fn promote(cluster: &Cluster, client: &mut Client, key: &str) {
    let hits = l1(cluster, "hits_total");
    wait_until("L1 answers", || {
        (0..5).for_each(|_| _ = client.call(&format!("GET {key}")));
        l1(cluster, "hits_total") > hits
    });
}

fn start_with_key(spec: Spec) -> (Cluster, Client, String) {
    let cluster = Cluster::start(spec);
    let (mut client, key) = (cluster.client(0), cluster.key_on(1, "hot:"));
    wait_until("the owner answers", || client.call(&format!("SET {key} first")) == "OK");
    (cluster, client, key)
}

#[test]
fn l1_takes_over_nine_tenths_of_a_hot_keys_reads_off_its_owner() {
    let (cluster, mut client, key) = start_with_key(spec(""));
    for round in 0..50 {
        // The cold keys are absent, and in the hot key's partition.
        let name = |read| if read % 10 == 0 { format!("hot:{{{key}}}{round}:{read}") } else { key.clone() };
        let replies = client.pipeline((0..100).map(|read| format!("GET {}", name(read))));
        assert_eq!(replies.iter().filter(|&reply| *reply == "first").count(), 90);
    }
    let at_owner = cluster.node(1).tier_metric("hits_total", "hot", "L2");
    assert!(at_owner < 450, "{at_owner} of 4500");
    assert_eq!(l1(&cluster, "hits_total") + at_owner, 4500);
    assert!(l1(&cluster, "timed_reads_total") > 0);
    assert!(client.call("INFO tiers").text().contains("tier_L1_hot:entries=1,"));
}

#[test]
fn a_client_reads_its_own_writes_and_soon_those_through_other_nodes() {
    let (cluster, mut client, key) = start_with_key(spec("ttl: 1h"));
    let get = format!("GET {key}");
    for (writes, wanted) in [
        ("SET @ plain", Some("plain")),
        ("MULTI,APPEND @ !,EXEC", Some("first!")),
        ("EVAL return(redis.call('SET',KEYS[1],'lua')) 1 @", Some("lua")),
        ("MSET other 1 @ many", Some("many")),
        ("DEL @", None),
        ("FLUSHALL", None),
    ] {
        client.call(&format!("SET {key} first"));
        promote(&cluster, &mut client, &key);
        let writes = writes.replace('@', &key);
        let writes = if writes.starts_with("EVAL") { vec![&*writes] } else { writes.split(',').collect() };
        let replies = client.pipeline(writes.into_iter().chain([&*get]));
        let wanted = wanted.map_or(Reply::Null, |text| Reply::Text(text.to_owned()));
        assert_eq!([replies.last().unwrap(), &client.call(&get)], [&wanted; 2]);
    }
    client.call(&format!("SET {key} first"));
    promote(&cluster, &mut client, &key);
    assert_eq!(client.pipeline(["SELECT 1", &get, "SELECT 0"])[1], Reply::Null);
    assert_eq!(cluster.client(1).call(&format!("SET {key} elsewhere")), "OK");
    wait_until("the copy is invalidated", || client.call(&get) == "elsewhere");
}

#[test]
fn a_copy_outlives_neither_its_key_nor_l1_ttl() {
    let (cluster, mut client, key) = start_with_key(spec("ttl: 300ms"));
    promote(&cluster, &mut client, &key);
    let fills = l1(&cluster, "writes_total");
    wait_until("the copy is fetched again", || {
        client.call(&format!("GET {key}")) == "first" && l1(&cluster, "writes_total") > fills
    });

    cluster.set_policies(&spec("ttl: 1h, promoteAfterHits: 1").policies);
    let expirations = l1(&cluster, "expirations_total");
    assert_eq!(client.call(&format!("SET {key} brief EX 2")), "OK");
    promote(&cluster, &mut client, &key);
    // It cannot say that the key has expired.
    cluster.node(1).freeze();
    wait_until("the copy expires", || l1(&cluster, "expirations_total") > expirations);
    assert_eq!(l1(&cluster, "entries"), 0);
}

#[test]
fn a_key_is_promoted_after_its_hits_and_demoted_when_idle() {
    let (cluster, mut client, key) = start_with_key(spec("ttl: 1h, promoteAfterHits: 7, demoteAfterIdle: 1s"));
    let mut read = |times| (0..times).for_each(|_| assert_eq!(client.call(&format!("GET {key}")), "first"));
    for fills in 0..2 {
        read(6);
        assert_eq!(l1(&cluster, "writes_total"), fills);
        // Old reads count for half, so it may take a few more.
        wait_until("the key is promoted", || {
            read(1);
            l1(&cluster, "writes_total") > fills
        });
        wait_until("the key is demoted", || l1(&cluster, "entries") == 0);
    }
    assert!(l1(&cluster, "misses_total") <= 18);
}

#[test]
fn l1_holds_its_size_and_its_entries_and_yields_to_keys_that_may_not_go() {
    let spec = spec("ttl: 1h, promoteAfterHits: 1");
    let policies = spec.policies.clone() + &policy("kept", "eviction: {algorithm: Never}, compression: {when: Never}");
    let cluster = Cluster::start(Spec { memory: "8Mi", policies, ..spec });
    let (data, mut client) = (Dataset::new("hot:", 200, 2000), cluster.client(0));
    data.write(&mut client);
    wait_until("the copies are made", || data.present(&mut client) == data.count && l1(&cluster, "entries") > 50);
    cluster.configure(|settings| settings.l1_max_entries = 40);
    wait_until("maxEntries is held", || l1(&cluster, "entries") == 40);
    cluster.configure(|settings| settings.l1_bytes = Some(50_000));
    wait_until("size is held", || (45_000..=50_000).contains(&l1(&cluster, "entry_bytes")));

    let (tag, value) = (cluster.key_on(0, "tag"), "=".repeat(4000));
    wait_until("L1 has yielded", || {
        let replies = client.pipeline((0..100).map(|_| format!("SET kept:{{{tag}}}{} {value}", fastrand::u64(..))));
        assert!(replies[0] == "OK" || replies[0].error().starts_with("OOM"));
        l1(&cluster, "entry_bytes") < 5000
    });
}

#[test]
fn a_node_that_loses_touch_with_the_owner_drops_its_copies() {
    let (cluster, mut client, key) = start_with_key(Spec { proxied: true, failover_after_ms: 1000, ..spec("ttl: 1h") });
    cluster.operator.state().stalled = true;
    promote(&cluster, &mut client, &key);
    (0..2).for_each(|ordinal| cluster.set_flow(ordinal, Flow::Stalled));
    wait_until("the copy is dropped", || l1(&cluster, "entries") == 0);
    assert!(client.call(&format!("GET {key}")).error().starts_with("TRYAGAIN"));
}
