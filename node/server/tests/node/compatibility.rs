//! Epsilon's replies beside a real Valkey's. The runners are in `e2e/compatibility`, and need Python and pip.

use std::env;
use std::process::Command;

use crate::harness::{Cluster, Node, Spec};

#[track_caller]
fn run(runner: &str, arguments: &[String]) {
    let path = format!("{}/../../e2e/compatibility/{runner}", env!("CARGO_MANIFEST_DIR"));
    let status = Command::new("python3").arg("-B").arg(path).args(arguments).status().expect("python3 is needed");
    assert!(status.success(), "{runner} failed");
}

/// The first seed and how many to run.
fn seeds() -> [String; 2] {
    match env::var("DIFFERENTIAL_SEED") {
        Ok(seed) => [seed, "1".into()],
        Err(_) => ["0".into(), env::var("DIFFERENTIAL_SEEDS").unwrap_or("20".into())],
    }
}

#[test]
fn random_commands_get_valkeys_replies_from_one_node() {
    let (node, [first, count]) = (Node::start(&[]), seeds());
    run("differential.py", &[node.plain.to_string(), first, count]);
}

#[test]
#[ignore = "run by `make compatibility`"]
fn random_commands_get_valkeys_replies_through_a_node_that_forwards_them() {
    let (cluster, [first, count]) = (Cluster::start(Spec::default()), seeds());
    let elsewhere = cluster.node((cluster.primary_of("{k}") + 1) % 3);
    run("differential.py", &[elsewhere.plain.to_string(), first, count]);
}

#[test]
#[ignore = "run by `make compatibility CASES=path/to/cts.json`"]
fn published_cases_of_supported_commands_pass() {
    let cases = env::var("CASES").expect("CASES must be the path of resp-compatibility's cts.json");
    let (node, cluster) = (Node::start(&[]), Cluster::start(Spec::default()));
    run("cases.py", &[cases, node.plain.to_string(), cluster.node(0).plain.to_string()]);
}
