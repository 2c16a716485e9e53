//! A node's health, and the steps in which it degrades and recovers.

use epsilon_planner::coordinator::Notice;
use serde_json::{Value, json};

use crate::harness::{Cluster, Node, Origin, Reply, Spec, policy, wait_until};

fn health(node: &Node) -> Value {
    node.call("GET /api/health").expect(200).json()
}

fn steps_logged(node: &Node) -> Vec<String> {
    let step = |line: &str| Some(line.parse::<Value>().ok()?["step"].as_str()?.to_owned());
    node.log().lines().filter_map(step).collect()
}

#[test]
fn a_failing_origin_degrades_a_node_and_a_careless_client_does_not() {
    let origin = Origin::start();
    let node = Node::with_policies(&policy("p", &format!("tiers: [L1, L2], {}", origin.field(""))), &[]);
    let mut client = node.client();
    client.pipeline(["SET a 1", "GET a", "GET a", "GET a", "GET b"]);
    for _ in 0..20 {
        let mut careless = node.client();
        careless.send_bytes(b"*1\r\n$x\r\n");
        careless.read().error();
    }
    let report: Value = client.call("EPSILON.HEALTH").text().parse().unwrap();
    assert_eq!((&report["status"], &report["tiers"]), (&json!("HEALTHY"), &json!({"L1": "HEALTHY", "L2": "HEALTHY"})));
    assert_eq!(report["lastHour"], json!({"requests": 6, "hitRatio": 0.75, "errorRate": 0.0}));
    assert_eq!(
        (&report["recentErrors"][0]["category"], &report["recentErrors"][0]["count"]),
        (&json!("client"), &json!(20))
    );

    origin.set(|it| it.is_down = true);
    wait_until("it is degraded", || {
        client.call(&format!("GET p:{}", fastrand::u64(..))).error();
        health(&node)["status"] == "DEGRADED"
    });
    assert_eq!((&health(&node)["step"], node.metric("epsilon_health")), (&json!("normal"), 1));
    assert!(node.metric(r#"epsilon_errors_total{category="origin""#) >= 5);
}

#[test]
fn with_an_owner_lost_and_no_operator_a_node_sheds_then_passes_reads_through_and_recovers() {
    let origin = Origin::start();
    let (read, compared) =
        (policy("p", &origin.field("")), policy("s", &format!("mode: Shadow, {}", origin.field(""))));
    let mut cluster = Cluster::start(Spec { policies: read + &compared, ..Spec::default() });
    let (lost, compared, plain) = (cluster.key_on(2, "p:"), cluster.key_on(0, "s:"), cluster.key_on(2, "plain:"));
    let (mut client, from_origin) = (cluster.client(0), format!("{}@0", &lost[2..]));
    client.pipeline([format!("SET {lost} cached"), format!("SET {compared} cached")]);
    cluster.operator.state().stalled = true;
    cluster.configure(|settings| settings.failover_after_ms = 500);
    cluster.kill(2);

    let node = cluster.node(0);
    wait_until("reads pass through", || client.pipeline(vec![format!("GET {lost}"); 4]) == [from_origin.as_str(); 4]);
    assert_eq!(steps_logged(node), ["warning", "shedding", "handing-off", "passing-through"]);
    assert_eq!(client.call(&format!("MGET {lost} {compared}")).items(), [from_origin.as_str(), "cached"]);
    assert_eq!(node.call(&format!("GET /api/cache/{lost}")).expect(200).body, from_origin.as_bytes());
    assert!(client.call(&format!("GET {plain}")).error().starts_with("TRYAGAIN"));
    assert_eq!((&health(node)["status"], node.metric("epsilon_degradation_step")), (&json!("UNHEALTHY"), 4));
    let comparisons = || {
        let stats: Value = node.client().call("EPSILON.STATS").text().parse().unwrap();
        stats["nodes"][0]["usage"]["origins"]["s"]["comparisons"].as_u64().unwrap()
    };

    cluster.configure(|settings| settings.failover_after_ms = Spec::default().failover_after_ms);
    cluster.operator.state().stalled = false;
    wait_until("the replica leads", || client.call(&format!("GET {lost}")) == "cached");
    assert_eq!(comparisons(), 0, "the hit under Shadow was not compared");
    wait_until("it has recovered", || health(node)["step"] == "normal");
    client.call(&format!("GET {compared}"));
    wait_until("hits are compared again", || comparisons() == 1);
    assert!(!cluster.operator.state().notices.iter().any(|notice| matches!(notice, Notice::Relieved { .. })));
}

#[test]
fn a_node_whose_writes_time_out_hands_off_its_primaries_and_gets_them_back() {
    let policies = policy("d", "tiers: [L2, L3], write: {mode: Through, timeout: 1ms}");
    let cluster = Cluster::start(Spec { policies, durable: true, nodes: 2, ..Spec::default() });
    let (slow, other) = (cluster.key_on(0, "d:"), cluster.key_on(0, "plain:"));
    let (mut client, write) = (cluster.client(0), format!("SET {slow} {}", "x".repeat(900_000)));
    client.call(&format!("SET {other} kept"));
    let led = || cluster.map().partitions.iter().filter(|it| it.primary.unwrap().ordinal == 0).count();
    wait_until("it asks for relief", || {
        client.call(&write);
        cluster.operator.state().coordinator.record().relieved.is_some()
    });
    let is_own = |category: &str| ["disk", "replication"].contains(&category);
    wait_until("it leads nothing", || led() == 0);
    assert_eq!(health(cluster.node(0))["recentErrors"][0]["category"].as_str().map(is_own), Some(true));
    assert_eq!(client.call(&format!("GET {other}")), "kept");
    wait_until("it leads its share again", || led() == 8);
    assert_eq!(client.call(&format!("GET {other}")), Reply::Text("kept".into()));
}
