//! The password, and the refusal to go without one on a network.

use crate::harness::{Client, Node, Reply, encode, program};

const PASSWORD: &str = "open-sesame";

fn guarded() -> Node {
    Node::spawn(program().arg("serve").env("CACHE_PASSWORD", PASSWORD).env("CACHE_LOG", "trace"))
}

#[test]
fn nothing_runs_on_either_port_before_the_right_password() {
    let node = guarded();
    for mut client in [node.client(), Client::connect(node.cluster)] {
        for command in ["SET key 1", "PING", "INFO", "FLUSHALL", "EPSILON.PEEK key", "HELLO 3"] {
            assert!(client.call(command).error().starts_with("NOAUTH"), "{command}");
        }
        for command in ["AUTH wrong", &format!("AUTH admin {PASSWORD}"), "HELLO 3 AUTH default wrong"] {
            assert!(client.call(command).error().starts_with("WRONGPASS"), "{command}");
        }
        assert_eq!(client.call(&format!("AUTH {PASSWORD}")), "OK");
        assert_eq!(client.call("GET key"), Reply::Null);
        assert!(client.pipeline(["RESET", "GET key"])[1].error().starts_with("NOAUTH"));
    }
    assert!(matches!(node.client().call(&format!("HELLO 3 AUTH default {PASSWORD}")), Reply::Map(_)));
}

#[test]
fn a_large_request_may_follow_the_password_in_one_write() {
    let node = guarded();
    let (mut client, keys) = (node.client(), vec!["key"; 5000].join(" "));
    let set = format!("SET key {}", "v".repeat(1 << 20));
    let replies = client.pipeline([&format!("AUTH {PASSWORD}"), &set, &format!("EXISTS {keys}"), "STRLEN key"]);
    assert_eq!(replies[2..], [5000, 1 << 20]);
}

#[test]
fn a_large_request_without_the_password_is_refused_by_its_header() {
    let node = guarded();
    let mut client = node.client();
    client.send_bytes(&encode(&["SET", "key", &"v".repeat(1 << 20)])[..64]);
    assert!(client.read().error().starts_with("NOAUTH"));
    assert!(client.is_closed());
}

#[test]
fn the_log_is_json_and_the_password_shows_nowhere() {
    let mut node = guarded();
    let commands =
        [&format!("AUTH {PASSWORD}-not"), &format!("AUTH {PASSWORD}"), "CONFIG GET *", "INFO", "CLIENT LIST"];
    let replies = format!("{:?}", node.client().pipeline(commands));
    let (_, metrics) = node.get("/metrics");
    node.terminate();
    node.wait_for_exit();
    for line in node.log().lines() {
        let event: serde_json::Value = serde_json::from_str(line).unwrap();
        assert!(["timestamp", "level", "message"].iter().all(|field| event[field].is_string()), "{line}");
    }
    let help = program().args(["serve", "--help"]).env("CACHE_PASSWORD", PASSWORD).output().unwrap().stdout;
    for text in [replies, metrics, node.log(), String::from_utf8(help).unwrap()] {
        assert!(!text.is_empty() && !text.contains(PASSWORD), "{text}");
    }
}

#[test]
fn a_lone_node_stays_on_loopback_unless_it_has_a_password() {
    let node = Node::start(&[]);
    assert!([node.plain, node.cluster, node.http].iter().all(|address| address.ip().is_loopback()));
    // Were the check to fail, the missing file would still stop the node before it accepted a connection.
    let refusal = |bind: &str| {
        let output = program().args(["serve", "--bind", bind, "--policy", "missing.yaml"]).output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        String::from_utf8(output.stderr).unwrap()
    };
    for bind in ["0.0.0.0", "::"] {
        assert!(refusal(bind).contains("set CACHE_PASSWORD, or pass --allow-no-password"));
    }
}
