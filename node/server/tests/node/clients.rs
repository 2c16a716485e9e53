//! Real clients with their default settings, against three nodes. `make clients` runs these.
//!
//! A library's program in `e2e/clients` takes `plain|cluster HOST PORT`. It tries some features, and then writes and
//! reads twenty keys for ever, printing a line for each round. It exits at the first error or wrong value. Where a
//! library's defaults let a crash through, the mode `retrying` is `cluster` with the remedy that docs/redis.md gives.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, sync_channel};
use std::thread;

use crate::harness::{Cluster, PATIENCE, Spec, policy, wait_until};

/// Rounds go on while the test is busy with the cluster, up to this many.
const MAX_UNREAD_ROUNDS: usize = 1 << 16;
/// How long the operator takes to replace the node that crashed.
const FAILOVER_MS: u64 = 1500;

/// A shell command, to be run where the clients of that language are installed.
fn installed(language: &str, command: &str) -> impl Fn() -> Command + use<> {
    let install = concat!(env!("CARGO_MANIFEST_DIR"), "/../../e2e/clients/install");
    let output = Command::new(install).arg(language).stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "cannot install the {language} clients");
    let (folder, script) = (String::from_utf8(output.stdout).unwrap(), format!("exec {command} \"$@\""));
    move || {
        let mut shell = Command::new("sh");
        shell.current_dir(folder.trim()).args(["-c", &script, "sh"]);
        shell
    }
}

fn host_and_port(address: SocketAddr) -> [String; 2] {
    [address.ip().to_string(), address.port().to_string()]
}

struct Application {
    child: Child,
    rounds: Receiver<()>,
}

impl Application {
    fn start(mut program: Command, mode: &str, address: SocketAddr) -> Self {
        let mut child = program.arg(mode).args(host_and_port(address)).stdout(Stdio::piped()).spawn().unwrap();
        let (output, (sender, rounds)) = (child.stdout.take().unwrap(), sync_channel(MAX_UNREAD_ROUNDS));
        thread::spawn(move || BufReader::new(output).lines().try_for_each(|_| sender.send(())));
        Self { child, rounds }
    }

    /// Waits for a whole round that begins after this call.
    #[track_caller]
    fn assert_works(&self, when: &str) {
        self.rounds.try_iter().for_each(drop);
        for _ in 0..2 {
            assert_eq!(self.rounds.recv_timeout(PATIENCE), Ok(()), "the client failed {when}");
        }
    }
}

impl Drop for Application {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// What a library does with a write to a node that has crashed.
#[derive(PartialEq)]
enum OnCrash {
    Retries,
    /// By default it may give up before it has asked another node.
    NeedsRemedy,
}

fn check_library(language: &str, command: &str, on_crash: OnCrash) {
    let program = installed(language, command);
    let mut cluster = Cluster::start(Spec::default());
    // An asynchronous write that a failover loses would look like the client's fault.
    cluster.set_policies(&policy("key", "replication: {mode: Sync}"));
    Application::start(program(), "plain", cluster.node(0).plain).assert_works("on the plain port");
    assert_eq!(cluster.client(0).call("FLUSHALL"), "OK");

    let mut application = Application::start(program(), "cluster", cluster.node(0).cluster);
    application.assert_works("on the cluster port");
    cluster.resize(4);
    application.assert_works("as a node joined");
    cluster.resize(3);
    application.assert_works("as a node left");
    let mut client = cluster.client(0);
    if on_crash == OnCrash::NeedsRemedy {
        drop(application);
        assert_eq!(client.call("FLUSHALL"), "OK");
        application = Application::start(program(), "retrying", cluster.node(0).cluster);
        application.assert_works("with its remedy");
    }
    let timer = cluster.key_on(0, "timer:");
    cluster.operator.state().stalled = true;
    cluster.kill(1);
    assert_eq!(client.call(&format!("SET {timer} 1 PX {FAILOVER_MS}")), "OK");
    wait_until("the timer expires", || client.call(&format!("EXISTS {timer}")) == 0);
    cluster.operator.state().stalled = false;
    application.assert_works("in a failover");
}

macro_rules! libraries {
    ($($test:ident: $language:literal, $command:literal, $on_crash:ident;)*) => {$(
        #[test]
        #[ignore = "run by `make clients`"]
        fn $test() {
            check_library($language, $command, OnCrash::$on_crash);
        }
    )*};
}

libraries! {
    the_redis_crate_works: "rust", "target/debug/redis-rs", NeedsRemedy;
    redis_py_works: "python", "venv/bin/python redis_py.py", Retries;
    ioredis_works: "node", "node ioredis.js", Retries;
    node_redis_works: "node", "node node-redis.js", NeedsRemedy;
    go_redis_works: "go", "bin/go-redis", NeedsRemedy;
    rueidis_works: "go", "bin/rueidis", NeedsRemedy;
    jedis_works: "java", "java -ea -cp '.:target/dependency/*' WithJedis", Retries;
    lettuce_works: "java", "java -ea -cp '.:target/dependency/*' WithLettuce", NeedsRemedy;
}

#[test]
#[ignore = "run by `make clients`"]
fn django_and_django_redis_work() {
    let program = installed("python", "venv/bin/python django_caches.py");
    let cluster = Cluster::start(Spec::default());
    assert!(program().args(host_and_port(cluster.node(0).plain)).status().unwrap().success());
}

#[test]
#[ignore = "run by `make clients`"]
fn redis_cli_and_redis_benchmark_work() {
    let cluster = Cluster::start(Spec::default());
    for (mode, address) in [("plain", cluster.node(0).plain), ("cluster", cluster.node(0).cluster)] {
        let mut tools = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../../e2e/clients/redis-tools"));
        assert!(tools.arg(mode).args(host_and_port(address)).status().unwrap().success(), "on the {mode} port");
    }
}
