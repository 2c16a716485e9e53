//! Reads and writes that say more than Redis's do: versions, notes, tiers, and what the cluster tells about itself.

use crate::harness::{Cluster, Dataset, Node, Reply, Spec, Volume, policy, wait_until};

#[test]
fn a_write_can_depend_on_the_version_and_a_miss_says_why() {
    let node = Node::with_policies(&policy("few", "limits: {entries: 1}"), &["--partitions", "1"]);
    let mut client = node.client();
    let first = client.call("EPSILON.SET k 1 EX 100 TYPE text/plain TAG a TAG b");
    let read = client.call("EPSILON.GET k");
    assert_eq!(["status", "value", "tier", "type"].map(|name| read.field(name)), ["hit", "1", "L2", "text/plain"]);
    assert!(read.field("version") == first && read.field("ttl").integer() > 0 && read.field("age").integer() >= 0);
    client.call("INCR k");
    assert_eq!(client.call("EPSILON.GET k").field("tags").items(), ["a", "b"]);
    for stale in ["SET k 3", "DEL k"] {
        assert_eq!(client.call(&format!("EPSILON.{stale} IFVERSION {}", first.text())), Reply::Null);
    }
    let second = client.call("EPSILON.GET k").field("version");
    assert_eq!(client.call(&format!("EPSILON.DEL k IFVERSION {}", second.text())), 1);
    assert!(client.call("EPSILON.SET k v DURABILITY disk").error().contains("no L3"));

    client.pipeline(["SET brief v PX 1", "SET few:1 v", "SET few:2 v"]);
    wait_until("it expires", || client.call("EXISTS brief") == 0);
    let reasons =
        ["k", "brief", "few:1", "never"].map(|key| client.call(&format!("EPSILON.GET {key}")).field("reason"));
    assert_eq!(reasons, ["removed", "expired", "evicted", "absent"]);
}

#[test]
fn a_read_names_the_tier_that_served_it_and_a_write_can_choose_its_tiers() {
    let policies = policy("t", "tiers: [L1, L2, L3], write: {mode: Behind, interval: 10m, timeout: 30s}");
    let cluster = Cluster::start(Spec { nodes: 2, durable: true, policies, ..Spec::default() });
    let (mut client, key) = (cluster.client(0), cluster.key_on(1, "t:"));
    let mut call = |command: &str, options: &str| client.call(format!("EPSILON.{command} {key} {options}").trim_end());
    call("SET", "v TIERS L2").text();
    assert_eq!(call("EXPLAIN", "").field("held").items(), ["L2"]);
    call("SET", "v TIERS L3 DURABILITY disk TYPE a/b").text();
    let explained = call("EXPLAIN", "");
    assert_eq!(explained.field("held").items(), ["L3"]);
    assert!(explained.field("policy") == "t" && explained.field("primary") == 1, "{explained:?}");
    assert_eq!(call("GET", "TIERS L2").field("reason"), "tier");
    assert_eq!([(); 2].map(|()| call("GET", "").field("tier")), ["L3", "L2"]);
    wait_until("L1 answers", || call("GET", "").field("tier") == "L1");
    assert_eq!(call("GET", "").field("type"), "a/b");
    call("SET", "new").text();
    assert_eq!(call("GET", "").field("value"), "new");
}

#[test]
fn listings_batches_and_hot_keys_span_the_cluster() {
    let cluster = Cluster::start(Spec::default());
    let mut client = cluster.client(0);
    client.pipeline(["a*", "b:1", "b:2", "b:3", "b:4", "c"].map(|key| format!("SET {key} {key}")));
    assert_eq!(client.call("EPSILON.KEYS PREFIX b: AFTER b:1 LIMIT 2").items(), ["b:2", "b:3"]);
    assert_eq!(client.call("EPSILON.KEYS FROM b:4 BEFORE d").items(), ["b:4", "c"]);
    assert_eq!(client.call("EPSILON.KEYS PREFIX *").items().len(), 0);
    let batch = client.call("EPSILON.MGET c x b:1 c");
    assert_eq!(batch.field("hits").items(), ["c", "c", "b:1", "b:1"]);
    assert_eq!(batch.field("misses").items(), ["x"]);
    let hot = cluster.key_on(2, "hot");
    wait_until("the key is seen to be hot", || {
        (0..50).for_each(|_| _ = client.call(&format!("GET {hot}")));
        client.call("EPSILON.HOTKEYS COUNT 1").items().first().is_some_and(|first| first.items()[0] == hot.as_str())
    });
    let stats: serde_json::Value = client.call("EPSILON.STATS").text().parse().unwrap();
    let nodes = stats["nodes"].as_array().unwrap().iter();
    assert_eq!(nodes.map(|node| node["usage"]["policies"][""]["entries"].as_u64().unwrap()).sum::<u64>(), 6);
}

#[test]
fn a_node_with_an_l3_warm_up_has_its_values_in_memory_by_the_time_it_is_ready() {
    let on_disk = "tiers: [L2, L3], write: {timeout: 30s}";
    let volume = Volume::new(
        &(policy("warm", &format!("{on_disk}, warmup: {{source: {{l3: {{}}}}}}")) + &policy("cold", on_disk)),
    );
    let (warm, cold, node) = (Dataset::new("warm:", 500, 100), Dataset::new("cold:", 300, 100), volume.start(&[]));
    [warm, cold].iter().for_each(|data| data.write(&mut node.client()));
    drop(node);
    let node = volume.start(&[]);
    wait_until("it is ready", || node.get("/readyz").0 == 200);
    let mut client = node.client();
    let counts = ["warm DRYRUN", "cold DRYRUN", "cold", "cold"].map(|it| client.call(&format!("EPSILON.WARM {it}")));
    assert_eq!(counts, [0, 300, 300, 0]);
    assert_eq!(warm.present(&mut client) + cold.present(&mut client), 800);
    assert_eq!(node.tier_metric("hits_total", "warm", "L3") + node.tier_metric("hits_total", "cold", "L3"), 0);
}
