//! Any node answers any key on the plain port, and the cluster port says where a key is.

use crate::harness::{Cluster, Reply, Spec};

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
