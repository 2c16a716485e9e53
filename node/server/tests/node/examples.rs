//! What each folder of `manifests/examples` says that it does. Only the addresses of other servers are replaced.

use std::fs;
use std::time::SystemTime;

use epsilon_events::signature::sign;
use serde_json::{Value, json};

use crate::harness::{Client, Node, Origin, Reply, Volume, wait_until};
use crate::warm::{Redis, by_hand, succeeds};

const LARGE_BYTES: u64 = 100_000;

fn manifests(example: &str) -> String {
    let folder = fs::read_dir(format!("{}/../../manifests/examples/{example}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    folder.map(|file| fs::read_to_string(file.unwrap().path()).unwrap() + "---\n").collect()
}

/// Its backend answers `/products/1` with `products-1@VERSION`.
fn shop(backend: &Origin) -> Node {
    let manifests = manifests("shop").replace("http://backend/", &format!("http://{}/", backend.address));
    Node::with_policies(&manifests.replace("/$(id)", "-$(id)"), &["--memory", "64Mi"])
}

/// A value that is made in place is not compressed.
fn write_large(client: &mut Client, prefix: &str, count: u64) -> Vec<Reply> {
    client.pipeline((0..count).map(|number| format!("SETRANGE {prefix}{number} {} x", LARGE_BYTES - 1)))
}

fn present(client: &mut Client, prefix: &str, count: u64) -> u64 {
    let lengths = client.pipeline((0..count).map(|number| format!("STRLEN {prefix}{number}")));
    lengths.iter().filter(|length| **length == LARGE_BYTES as i64).count() as u64
}

#[test]
fn the_shop_caches_each_keyspace_for_its_own_time_until_an_event_and_never_a_price() {
    let backend = Origin::start();
    let node = shop(&backend);
    let mut client = node.client();
    for (name, seconds) in [("product", 300), ("recommendation", 900), ("promotion", 600), ("review", 3600)] {
        assert_eq!(client.call(&format!("GET {name}:1")).text(), format!("{name}s-1@0"));
        let ttl = client.call(&format!("TTL {name}:1")).integer();
        assert!((seconds * 8 / 10..=seconds * 11 / 10).contains(&ttl), "{name} has {ttl} s");
    }
    assert_eq!(client.pipeline(["GET product:2", "GET price:1", "SET price:1 mine"])[1], "prices-1@0");
    backend.set(|it| it.version = 1);
    assert_eq!(client.call("GET price:1"), "prices-1@1");

    for (event, name) in
        [("product_updated", "product"), ("review_posted", "review"), ("promotion_changed", "promotion")]
    {
        assert_eq!(client.call(&format!("GET {name}:1")).text(), format!("{name}s-1@0"));
        let body = json!({"event": event, "sku": 1}).to_string();
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs().to_string();
        let signature = sign("replace-me", event, &now, body.as_bytes()).unwrap();
        let request = node.request("POST /api/events/catalog").header("webhook-id", event);
        request.header("webhook-timestamp", &now).header("webhook-signature", &signature).body(body).send().expect(200);
        assert_eq!(client.call(&format!("GET {name}:1")).text(), format!("{name}s-1@1"));
    }
    assert_eq!(client.call("MGET product:2 recommendation:1").items(), ["products-2@0", "recommendations-1@0"]);
}

#[test]
fn the_shop_warms_its_best_sellers_and_never_evicts_an_answer() {
    let backend = Origin::start();
    let node = shop(&backend);
    let mut client = node.client();
    wait_until("the product is a best seller", || {
        client.pipeline(["GET product:1"; 200]);
        !client.call("EPSILON.HOTKEYS POLICY product-details").items().is_empty()
    });
    client.call("FLUSHALL");
    succeeds(&mut by_hand(&node), 1, 0);
    assert_eq!(client.call("EXISTS product:1"), 1);

    let replies = write_large(&mut client, "answer:", 200);
    let taken = replies.iter().take_while(|reply| matches!(reply, Reply::Integer(_))).count();
    assert!(taken > 100 && replies[taken].error().contains("limits.memory"), "{taken} answers were taken");
    write_large(&mut client, "other:", 600);
    assert!(present(&mut client, "other:", 600) < 600, "nothing was evicted");
    assert_eq!(present(&mut client, "answer:", 200), taken as u64);
}

#[test]
fn the_pipeline_shares_memory_pushes_back_and_keeps_its_work_through_a_restart() {
    const STAGES: [(&str, &str, u64); 3] =
        [("enrichment", "enriched:", 40), ("transformation", "transformed:", 30), ("reference", "reference:", 30)];
    let volume = Volume::new(&manifests("pipeline"));
    let mut node = volume.start(&["--memory", "64Mi"]);
    let (mut client, budget_bytes) = (node.client(), epsilon_control::data_budget_bytes(64 << 20));
    assert_eq!(client.call("SET seen:1 1 NX"), "OK");
    assert!(client.pipeline((0..2048).map(|number| format!("SET buffer:{number} batch"))).iter().all(|it| *it == "OK"));
    assert!(client.call("SET buffer:2048 batch").error().starts_with("OOM"));
    assert_eq!(client.pipeline(["GETDEL buffer:0", "SET buffer:2048 batch"]), ["batch", "OK"]);

    let count = budget_bytes / 2 / LARGE_BYTES;
    for (policy, prefix, percent) in STAGES {
        write_large(&mut client, prefix, count);
        wait_until(&format!("{policy} has its share"), || {
            (percent - 8..=percent).contains(&(100 * node.tier_metric("entry_bytes", policy, "L2") / budget_bytes))
        });
    }

    node.terminate();
    assert!(node.wait_for_exit().success());
    let node = volume.start(&["--memory", "64Mi"]);
    let mut client = node.client();
    assert_eq!(STAGES.map(|(_, prefix, _)| present(&mut client, prefix, count)), [count; 3]);
    assert_eq!(client.call("SET seen:1 1 NX"), Reply::Null);
    assert_eq!(client.call("GETDEL buffer:1"), "batch");
}

#[test]
fn a_dashboard_goes_whole_when_its_user_has_too_many_and_no_user_sees_another() {
    let node = Node::with_policies(&manifests("dashboards"), &["--password", "master"]);
    let [mut sales, mut finance] = ["sales", "finance"].map(|user| {
        let mut client = node.client();
        assert_eq!(client.call(&format!("AUTH {user} replace-me-{user}")), "OK");
        client
    });
    assert_eq!(finance.call("SET panel:{finance}:revenue@1:total private"), "OK");
    assert!(sales.call("GET panel:{finance}:revenue@1:total").error().starts_with("NOPERM"));
    assert!(sales.call("SET panel:{sales}:revenue:total unversioned").error().contains("keyPattern"));

    let panels =
        |version: u32| ["total", "by-region"].map(|panel| format!("panel:{{sales}}:revenue@{version}:{panel}"));
    for version in 1..=13 {
        assert_eq!(sales.pipeline(panels(version).map(|key| format!("SET {key} {version}"))), ["OK"; 2]);
    }
    assert_eq!(sales.pipeline([1, 2, 13].map(|version| format!("EXISTS {}", panels(version).join(" ")))), [0, 2, 2]);
    assert_eq!(finance.call("KEYS *").items(), ["panel:{finance}:revenue@1:total"]);
}

#[test]
fn the_lookup_table_is_loaded_whole_and_a_miss_reads_an_edit() {
    let node = Node::with_policies(&manifests("lookup-table"), &[]);
    let mut client = node.client();
    succeeds(&mut by_hand(&node), 5, 0);
    let row: Value = client.call("GET country:KR").text().parse().unwrap();
    assert_eq!(row, json!({"code": "KR", "name": "Korea, Republic of", "currency": "KRW"}));
    assert_eq!(client.call("GET country:XX"), Reply::Null);
    assert!((1..=600).contains(&client.call("TTL country:JP").integer()));

    fs::write(node.policy_file(), manifests("lookup-table").replace("Japan", "Nippon")).unwrap();
    wait_until("the edit is served", || {
        client.pipeline(["DEL country:JP", "GET country:JP"])[1].text().contains("Nippon")
    });
}

#[test]
fn a_move_copies_what_redis_has_and_reads_through_for_what_comes_later() {
    let redis = Redis::start();
    let mut old = Client::connect(redis.address);
    old.pipeline(["SET session:1 a EX 5000", "HSET cart:1 item 2"]);
    let manifests = manifests("move-from-redis").replace("old-redis:6379", &redis.address.to_string());
    let node = Node::with_policies(&manifests, &[]);
    let mut client = node.client();
    succeeds(&mut by_hand(&node), 2, 0);
    old.call("SET session:2 late");
    assert_eq!(client.call("GET session:2"), "late");

    drop(redis);
    assert_eq!(client.pipeline(["GET session:1", "HGET cart:1 item", "GET session:2"]), ["a", "2", "late"]);
    assert!((4000..=5000).contains(&client.call("TTL session:1").integer()));
}
