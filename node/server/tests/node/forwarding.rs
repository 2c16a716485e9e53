//! Any node answers any key on the plain port, and the cluster port says where a key is.

use std::collections::BTreeSet;

use epsilon_control::slot::slot_of;
use redis::Commands;

use crate::harness::{Client, Cluster, Dataset, Reply, Spec};

#[test]
fn a_pipeline_keeps_its_order_through_forwarding() {
    let cluster = Cluster::start(Spec { threads: 2, ..Spec::default() });
    let steps = || (0..3000).map(|step| (format!("counter:{}", step % 37), step / 37 + 1));
    let commands = steps()
        .flat_map(|(key, count)| [format!("INCR {key}"), format!("GET {key}"), format!("EXISTS {key} no:{count}")]);
    let expected =
        steps().flat_map(|(_, count)| [Reply::Integer(count), Reply::Text(count.to_string()), Reply::Integer(1)]);
    assert_eq!(cluster.client(0).pipeline(commands), expected.collect::<Vec<_>>());
}

#[test]
fn commands_on_many_keys_span_the_nodes() {
    let cluster = Cluster::start(Spec::default());
    let [first, second, third] = [0, 1, 2].map(|ordinal| cluster.key_on(ordinal, "key:"));
    let mut client = cluster.client(0);
    assert_eq!(client.call(&format!("MSET {third} stale {first} 1 {second} 2 {third} 3")), "OK");
    let values = cluster.client(1).call(&format!("MGET {third} missing {first} {second} {third}"));
    let text = |text: &str| Reply::Text(text.to_owned());
    assert_eq!(values.items(), [text("3"), Reply::Null, text("1"), text("2"), text("3")]);
    assert_eq!(client.call(&format!("EXISTS {first} {second} {second} missing")), 3);
    assert!(client.call(&format!("RENAME {first} {second}")).error().contains("hash tag"));
    assert_eq!(client.call(&format!("DEL {first} {second} {second} {third} missing")), 3);
    assert_eq!(client.call("DBSIZE"), 0);
}

#[test]
fn commands_on_the_keyspace_span_the_nodes_and_count_each_key_once() {
    let cluster = Cluster::start(Spec::default());
    let (mut client, data) = (cluster.client(0), Dataset::new("key:", 500, 10));
    assert_eq!(client.call("RANDOMKEY"), Reply::Null);
    let remote = cluster.key_on(2, "other:");
    client.pipeline(["SELECT 1", &format!("SET {remote} 1")]);
    assert_eq!(client.call("RANDOMKEY"), remote.as_str());
    client.call("SELECT 0");

    data.write(&mut client);
    assert_eq!(client.call("DBSIZE"), 500);
    assert_eq!(sorted(texts(&client.call("KEYS *"))), sorted(data.keys()));
    assert_eq!(sorted(cluster.node(1).redis().scan().unwrap().map(Result::unwrap)), sorted(data.keys()));
    assert_eq!(client.call("KEYS key:1?").items().len(), 10);
    let drawn = client.pipeline(["RANDOMKEY"; 200]);
    assert_eq!(drawn.iter().map(|key| cluster.primary_of(key.text())).collect::<BTreeSet<_>>().len(), 3);

    assert_eq!(client.call("FLUSHDB"), "OK");
    assert!(data.has_copies(&cluster, 0));
    assert_eq!(client.pipeline(["DBSIZE", "SELECT 1", "DBSIZE"])[2], 1);
}

#[test]
fn a_forwarded_reply_is_in_the_clients_protocol() {
    let cluster = Cluster::start(Spec { nodes: 2, ..Spec::default() });
    let (mut client, remote) = (cluster.client(0), cluster.key_on(1, "key:"));
    client.pipeline(["HELLO 3", &format!("HSET {remote} f v")]);
    client.send_bytes(format!("HGETALL {remote}\r\nHGET {remote} g\r\nGET {remote}\r\n").as_bytes());
    client.expect_bytes("%1\r\n$1\r\nf\r\n$1\r\nv\r\n_\r\n-WRONGTYPE");
}

#[test]
fn a_scan_misses_no_key_while_partitions_move_under_it() {
    let mut cluster = Cluster::start(Spec { nodes: 1, factor: 1, partitions: 4, ..Spec::default() });
    let (mut client, data) = (cluster.client(0), Dataset::new("key:", 2000, 10));
    data.write(&mut client);
    let (mut cursor, mut seen, mut sizes) = ("0".to_owned(), BTreeSet::new(), [2, 4, 2].into_iter());
    for page in 1.. {
        let reply = client.call(&format!("SCAN {cursor} COUNT 100"));
        cursor = reply.items()[0].text().to_owned();
        seen.extend(texts(&reply.items()[1]));
        if cursor == "0" {
            break;
        } else if page % 4 == 0 {
            sizes.next().into_iter().for_each(|nodes| cluster.resize(nodes));
        }
    }
    assert_eq!(sizes.next(), None);
    assert_eq!(seen, data.keys().collect());
}

#[test]
fn the_cluster_port_redirects_to_the_primary() {
    let cluster = Cluster::start(Spec::default());
    let (local, remote) = (cluster.key_on(0, "key:"), cluster.key_on(2, "key:"));
    // Only a peer that has been heard is redirected to, and a forwarded request waits for that.
    assert_eq!(cluster.client(0).call(&format!("SET {remote} there")), "OK");
    let mut client = Client::connect(cluster.node(0).cluster);
    let moved = format!("MOVED {} {}", slot_of(remote.as_bytes()), cluster.node(2).cluster);
    assert_eq!(client.call(&format!("GET {remote}")).error(), moved);
    assert_eq!(Client::connect(cluster.node(2).cluster).call(&format!("GET {remote}")), "there");
    assert_eq!(client.call(&format!("SET {local} here")), "OK");
    assert!(client.call(&format!("MGET {local} {remote}")).error().starts_with("CROSSSLOT"));
    assert_eq!(client.call("DBSIZE"), 1);
}

fn texts(array: &Reply) -> impl Iterator<Item = String> {
    array.items().iter().map(|item| item.text().to_owned())
}

fn sorted(keys: impl Iterator<Item = String>) -> Vec<String> {
    let mut keys: Vec<_> = keys.collect();
    keys.sort();
    keys
}
