//! Planned changes cost no key and no error.

use crate::harness::{Cluster, Dataset, Faults, Load, Spec, policy, wait_until};

const DATA: Dataset = Dataset::new("key:", 2000, 100);

fn filled(spec: Spec) -> (Cluster, [Load; 2]) {
    let cluster = Cluster::start(Spec { policies: policy("sync", "replication: {mode: Sync}"), ..spec });
    DATA.write(&mut cluster.client(0));
    let loads = ["async:", "sync:"].map(|prefix| Load::start(cluster.client(0), prefix));
    (cluster, loads)
}

#[track_caller]
fn assert_unharmed(cluster: &Cluster, loads: [Load; 2], copies: usize) {
    assert_eq!(loads.map(Load::finish), [Faults::default(), Faults::default()]);
    assert_eq!(DATA.present(&mut cluster.client(0)), DATA.count);
    wait_until("each key has its copies", || DATA.has_copies(cluster, copies));
}

#[test]
fn scaling_out_and_in_under_load_loses_nothing() {
    let (mut cluster, loads) = filled(Spec { threads: 2, partitions: 64, ..Spec::default() });
    cluster.resize(6);
    cluster.resize(2);
    assert_unharmed(&cluster, loads, 2);
}

#[test]
fn changing_the_factor_under_load_loses_nothing() {
    let (cluster, loads) = filled(Spec::default());
    for factor in [3, 1] {
        cluster.operator.state().goal.replication_factor = factor;
        cluster.settle();
        wait_until("each key has its copies", || DATA.has_copies(&cluster, factor.into()));
    }
    assert_unharmed(&cluster, loads, 1);
}

#[test]
fn sigterm_hands_off_first_even_with_no_replica() {
    for factor in [1, 2] {
        let (mut cluster, loads) = filled(Spec { factor, ..Spec::default() });
        cluster.terminate(&[1]);
        cluster.start_node(1);
        cluster.settle();
        assert_unharmed(&cluster, loads, factor.into());
    }
}

#[test]
fn a_node_is_ready_only_between_joining_and_being_told_to_stop() {
    let mut cluster = Cluster::without_nodes(Spec { nodes: 2, ..Spec::default() });
    cluster.operator.state().stalled = true;
    (0..2).for_each(|ordinal| cluster.start_node(ordinal));
    wait_until("the node has settings", || cluster.node(1).get("/readyz") == (503, "not a member yet\n".to_owned()));
    assert_eq!(cluster.node(1).get("/healthz").0, 200);
    cluster.operator.state().stalled = false;
    cluster.settle();

    cluster.operator.state().stalled = true;
    cluster.node(1).terminate();
    wait_until("the node is stopping", || cluster.node(1).get("/readyz") == (503, "stopping\n".to_owned()));
    assert_eq!(cluster.client(1).call(&format!("SET {} 1", cluster.key_on(1, "key:"))), "OK");
}

#[test]
fn scaling_to_zero_and_back_gives_an_empty_cache_that_works() {
    let mut cluster = Cluster::start(Spec { nodes: 2, ..Spec::default() });
    DATA.write(&mut cluster.client(0));
    cluster.resize(0);
    cluster.resize(2);
    assert_eq!(cluster.client(0).call("DBSIZE"), 0);
    DATA.write(&mut cluster.client(1));
}

#[test]
fn the_throttle_holds_a_copy_back_until_it_is_lifted() {
    let mut cluster = Cluster::start(Spec { nodes: 1, ..Spec::default() });
    let data = Dataset::new("key:", 2000, 1000);
    data.write(&mut cluster.client(0));
    let (bytes_per_second, began) = (100_000, std::time::Instant::now());
    cluster.configure(|settings| settings.copy_bytes_per_second = bytes_per_second);
    cluster.operator.state().goal.replicas = 2;
    cluster.start_node(1);
    wait_until("some has been copied", || cluster.node(0).metric("epsilon_copied_bytes_total") > 150_000);
    // A busy machine can only make it slower. One chunk may go out on credit.
    let copied_bytes = cluster.node(0).metric("epsilon_copied_bytes_total");
    assert!(copied_bytes as f64 <= began.elapsed().as_secs_f64() * bytes_per_second as f64 + 50_000.0);

    cluster.configure(|settings| settings.copy_bytes_per_second = 100 << 20);
    cluster.settle();
    assert!(data.has_copies(&cluster, 2));
}

#[test]
fn a_client_of_a_stopping_node_sees_a_closed_connection_and_no_error() {
    let mut cluster = Cluster::start(Spec::default());
    let mut client = cluster.client(1);
    let commands: Vec<_> = (0..32).map(|number| format!("INCR counter:{number}")).collect();
    client.pipeline(&commands);
    let increments = std::thread::spawn({
        let commands = commands.clone();
        move || {
            let rounds = std::iter::from_fn(|| client.try_pipeline(&commands).ok()).zip(2..);
            rounds.inspect(|(replies, round)| assert_eq!(*replies, [*round; 32])).last().unwrap().1
        }
    });
    cluster.terminate(&[1]);
    let acknowledged = increments.join().unwrap();
    assert_eq!(cluster.client(0).pipeline(&commands), [acknowledged + 1; 32]);
}
