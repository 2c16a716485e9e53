//! What `/metrics` says. The figures of tiers, replication and events are checked where those are tested.

use epsilon_control::events::{EventSource, Transport};
use epsilon_metrics::checks;

use crate::disk_encryption::{ENCRYPTED, set_keys};
use crate::harness::{Cluster, Node, Origin, Spec, Volume, policy, wait_until};

const KEY_ID: &str = r#"a "key" \ of ours"#;

/// It has an encrypted volume, a policy `p` that shadows the origin, and a policy `q` with room for one key.
fn lone_node(origin: &Origin) -> (Node, Volume) {
    let shadow = policy("p", &format!("{}, mode: Shadow, tiers: [L1, L2, L3]", origin.field("")));
    let volume = Volume::new(&(shadow + &policy("q", "limits: {entries: 1}, eviction: {algorithm: Never}")));
    set_keys(&volume, &[(KEY_ID, '1')]);
    (volume.start(&ENCRYPTED), volume)
}

fn cluster_with_a_source(nodes: u16) -> Cluster {
    let cluster = Cluster::start(Spec { nodes, failover_after_ms: 120_000, ..Spec::default() });
    let transport = Transport::Webhook { signing_keys: Vec::new() };
    cluster.configure(|settings| settings.events = vec![EventSource { name: "shop".to_owned(), transport }]);
    wait_until("the node has the source", || scrape(cluster.node(0)).contains("shop"));
    cluster
}

fn scrape(node: &Node) -> String {
    node.get("/metrics").1
}

#[test]
fn origins_and_refusals_are_counted_in_a_form_that_promtool_passes() {
    let origin = Origin::start();
    let (node, _volume) = lone_node(&origin);
    let (mut client, of_p) = (node.client(), |name: &str| node.metric(&format!(r#"epsilon_{name}{{policy="p""#)));
    client.pipeline(["MSET p:right right@0 p:wrong other", "MGET p:right p:wrong"]);
    wait_until("both are compared", || of_p("shadow_comparisons_total") == 2);
    assert_eq!(["shadow_mismatches_total", "origin_calls_total", "origin_failures_total"].map(of_p), [1, 2, 0]);
    origin.set(|it| it.is_down = true);
    wait_until("the breaker opens", || {
        client.call(&format!("GET p:{}", fastrand::u64(..))).error();
        of_p("origin_breaker_open") == 1
    });
    assert_eq!(of_p("origin_failures_total"), origin.requests() as u64 - 2);
    assert!(of_p("origin_breaker_trips_total") > 0);

    let replies = client.pipeline(["SET q:1 v", "SET q:2 v", "SET q:3 v"]);
    assert!(replies[2].error().starts_with("OOM"));
    assert_eq!(node.metric(r#"epsilon_refused_writes_total{policy="q",cause="quota""#), 2);
    assert_eq!(node.metric("epsilon_refused_writes_total"), 2);
    assert_eq!(node.metric(r#"epsilon_policy_info{policy="p",mode="Shadow",tiers="L1,L2,L3""#), 1);
    assert_eq!(node.metric(r#"epsilon_disk_key_info{id="a \"key\" \\ of ours""#), 1);
    checks::assert_promtool_passes(&scrape(&node));

    let open = node.request("GET /metrics").header("Accept", "application/openmetrics-text; version=1.0.0").send();
    assert!(open.header("content-type").starts_with("application/openmetrics-text"));
}

#[test]
fn an_invalidation_shows_while_it_is_stuck_and_counts_when_it_ends() {
    let cluster = cluster_with_a_source(2);
    let node = cluster.node(0);
    let is_pending = || !scrape(node).contains("epsilon_invalidation_pending_seconds 0.0\n");
    assert!(!is_pending());
    cluster.node(1).freeze();
    node.client().call("EPSILON.INVALIDATE PREFIX p: PROPAGATION EVENTUAL");
    wait_until("it shows as pending", is_pending);
    assert_eq!(node.metric("epsilon_invalidations_total"), 0);

    cluster.node(1).thaw();
    wait_until("it is confirmed", || node.metric(r#"epsilon_invalidations_total{outcome="confirmed""#) == 1);
    assert!(!is_pending());
    assert_eq!(
        ["epsilon_invalidations_total", "epsilon_invalidation_delay_seconds_count"].map(|it| node.metric(it)),
        [1, 1]
    );
    checks::assert_promtool_passes(&scrape(node));
}

#[test]
fn generated_list_of_the_nodes_metrics_is_current() {
    let (origin, cluster) = (Origin::start(), cluster_with_a_source(1));
    let (node, _volume) = lone_node(&origin);
    checks::assert_manual_lists("node", &(scrape(cluster.node(0)) + &scrape(&node)));
}

#[test]
fn a_short_string_that_is_begun_at_an_offset_is_one_write() {
    let node = Node::start(&[]);
    assert_eq!(node.client().pipeline(["SETRANGE text 5 x", "SETBIT bits 100 1"]), [6, 0]);
    assert_eq!(node.metric("epsilon_writes_total"), 2);
}
