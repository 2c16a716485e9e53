//! Starting, stopping, threads and the HTTP port.

use std::process::Command;

use crate::harness::{Dataset, Node, Reply, contained, policy, program, wait_until};

#[test]
fn sigterm_answers_what_has_begun_then_closes_and_exits_cleanly() {
    let mut node = Node::start(&[]);
    let (mut idle, mut busy) = (node.client(), node.client());
    Dataset::new("large:", 1, 20 << 20).write(&mut idle);
    // The reply is more than the sockets hold, so the node is still writing it.
    busy.send_bytes(b"PING\r\nGET large:0\r\n");
    assert_eq!(busy.read(), "PONG");
    node.terminate();
    assert!(idle.is_closed());
    assert_eq!(busy.read().text().len(), 20 << 20);
    assert!(busy.is_closed());
    assert!(node.wait_for_exit().success());
}

#[test]
fn a_port_in_use_or_a_bad_flag_says_what_to_change() {
    let node = Node::start(&[]);
    let taken = node.http.port().to_string();
    for (flags, advice) in [
        (["--http-port", &taken], "--http-port chooses another port"),
        (["--memory", "lots"], "such as 512Mi"),
        (["--threads", "0"], "1..=256"),
        (["--partitions", "100"], "power of two"),
        (["--pod-name", "shop-0"], "--cluster-uid"),
    ] {
        let output = program().arg("serve").args(flags).output().unwrap();
        let printed = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && printed.contains(advice), "{printed}");
    }
}

#[test]
fn commands_stay_atomic_across_threads() {
    let node = Node::start(&["--threads", "4"]);
    std::thread::scope(|scope| {
        for number in 0..8 {
            let mut client = node.client();
            // Half name the keys in the other order, which would deadlock locks taken as they come.
            let order = if number % 2 == 0 { ["a", "b", "c"] } else { ["c", "b", "a"] };
            let set = format!("MSET {}", order.map(|key| format!("{key} {number}")).join(" "));
            scope.spawn(move || {
                for replies in client.pipeline(["INCR total", &set, "MGET a b c"].repeat(500)).chunks(3) {
                    assert!(replies[2].items().windows(2).all(|pair| pair[0] == pair[1]), "{replies:?}");
                }
            });
        }
    });
    assert_eq!(node.client().call("GET total"), "4000");
}

#[test]
fn a_low_soft_limit_on_open_files_does_not_cap_the_clients() {
    let mut command = program_under("ulimit -Sn 64");
    let node = Node::spawn(command.arg("serve"));
    let mut clients: Vec<_> = (0..100).map(|_| node.client()).collect();
    clients.iter_mut().for_each(|client| assert_eq!(client.call("PING"), "PONG"));
}

fn program_under(prelude: &str) -> Command {
    let mut shell = contained("/bin/sh");
    shell.args(["-c", &format!(r#"{prelude} && exec "$0" "$@""#)]).arg(program().get_program());
    shell
}

#[test]
fn health_readiness_and_metrics_tell_the_truth() {
    let node = Node::with_policies(&policy("page", ""), &["--threads", "2"]);
    assert_eq!([node.get("/healthz").0, node.get("/readyz").0, node.get("/nothing").0], [200, 200, 404]);
    let mut client = node.client();
    let commands =
        ["SET page:1 a", "SET page:2 b", "GET page:1", "GET page:1", "GET page:3", "GET other", "SET brief 1 PX 1"];
    assert_eq!(client.pipeline(commands)[5], Reply::Null);
    for (series, value) in [
        (r#"epsilon_hits_total{policy="page""#, 2),
        (r#"epsilon_misses_total{policy="page""#, 1),
        (r#"epsilon_writes_total{policy="page""#, 2),
        (r#"epsilon_entries{policy="page""#, 2),
        ("epsilon_misses_total", 2),
        ("epsilon_commands_total", 7),
        ("epsilon_connections", 1),
        ("epsilon_primary_partitions", 256),
    ] {
        assert_eq!(node.metric(series), value, "{series}");
    }
    wait_until("a key that nobody reads expires", || node.metric("epsilon_expirations_total") == 1);
    drop(client);
    wait_until("the connection is no longer counted", || node.metric("epsilon_connections") == 0);
    assert!(node.get("/metrics").1.ends_with("# EOF\n"));
}
