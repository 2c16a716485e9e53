//! The stated limits, each tried on a full node while another client goes on being served. The node's peak memory must
//! stay under its limit, as the kernel would demand in a container.
#![cfg(target_os = "linux")]

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;
use std::{fs, thread};

use crate::harness::{Client, Cluster, Dataset, Node, Reply, Spec, encode, policy, program, wait_until};

const MI: usize = 1 << 20;
const MEMORY: &str = "64Mi";
const PINNED: &str = "eviction: {algorithm: Never}, limits: {entrySize: 8Mi}";

fn beside_a_bystander(node: &Node, abuse: impl FnOnce() + Send) {
    Dataset::new("filler:", 120, 400_000).write(&mut node.client());
    // The program's own pages count for nothing, since the kernel takes them back when it needs to.
    let (mut bystander, mut program_bytes) = (node.client(), 0);
    thread::scope(|scope| {
        let abuser = scope.spawn(abuse);
        while !abuser.is_finished() {
            assert_eq!(bystander.pipeline(["SET big:mine value", "GET big:mine"]), ["OK", "value"]);
            program_bytes = node.size_bytes("RssFile:").max(program_bytes);
            thread::sleep(Duration::from_millis(20));
        }
    });
    let peak_bytes = node.size_bytes("VmHWM:") - node.size_bytes("RssFile:").max(program_bytes);
    assert!(peak_bytes < 64 * MI, "{} MiB", peak_bytes / MI);
}

fn small_node(more_policies: &str) -> Node {
    Node::with_policies(&(policy("big", PINNED) + more_policies), &["--memory", MEMORY])
}

#[track_caller]
fn assert_refused(reply: &Reply, cause: &str) {
    assert!(reply.error().contains(cause), "{reply:?}");
}

#[test]
fn a_request_or_a_reply_past_a_limit_is_refused_with_the_limit() {
    let origin = TcpListener::bind("127.0.0.1:0").unwrap();
    let far = policy(
        "far",
        &format!("origin: {{http: {{url: \"http://{}/$(id)\"}}, timeout: 50s}}", origin.local_addr().unwrap()),
    );
    let node = small_node(&(far + &policy("packed", "compression: {algorithm: Zstd}")));
    thread::spawn(move || {
        let (mut socket, _) = origin.accept()?;
        socket.read_exact(&mut [0; 4])?;
        socket.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
        std::io::copy(&mut std::io::repeat(b'x'), &mut socket)
    });
    beside_a_bystander(&node, || {
        for (request, cause) in [
            (b"*65537\r\n".to_vec(), "up to 65536"),
            (b"*2\r\n$3\r\nGET\r\n$999999999\r\n".to_vec(), "from 0 to 16777216"),
            (vec![b'a'; 65_537], "too big inline request"),
        ] {
            let mut client = node.client();
            client.send_bytes(&request);
            assert_refused(&client.read(), cause);
            assert!(client.is_closed());
        }
        let (mut client, too_long) = (node.client(), "x".repeat(8 * MI + 1));
        assert_refused(&client.call(&format!("SET k {too_long}")), "a value of 8388609 bytes is too large");
        assert_refused(&client.call(&format!("SET {too_long} v")), "a key of 8388609 bytes is too long");
        assert_eq!(client.call(&format!("DEL{}", " k".repeat(65_535))), 0);
        node.request("PUT /api/cache/k").header("Content-Length", "999999999").send().refused(413, "at most 8388608");

        let value = "v".repeat(MI / 2);
        client.pipeline([format!("SET big:s {value}"), format!("HSET big:h f {value}")]);
        assert_eq!(client.call(&format!("MGET{}", " big:s".repeat(8))).items().len(), 8, "room is made for it");
        for (command, argument) in [("MGET", " big:s"), ("HMGET big:h", " f"), ("HRANDFIELD big:h -999 WITHVALUES", "")]
        {
            assert_refused(&client.call(&format!("{command}{}", argument.repeat(1000))), "4194304");
        }
        let replies = client.pipeline(["MULTI"].into_iter().chain(["GET big:s"; 1000]).chain(["INCR n", "EXEC"]));
        assert_refused(&replies[1002].items()[999], "4194304");
        assert_eq!(replies[1002].items()[1000], 1);
        assert_refused(&client.call("EVAL return(string.rep('x',1e9)) 0"), "more than 4194304 bytes");

        assert_refused(&client.call("GET far:endless"), "the reply is too large");

        assert_eq!(client.call(&format!("SET packed:1 {value}")), "OK");
        assert_refused(&client.call(&format!("MGET{}", " packed:1".repeat(1000))), "4194304");
        assert_eq!(client.pipeline(["GETRANGE packed:1 0 0"; 300]), ["v"; 300]);

        client.call(&format!("SET {} 1", "a".repeat(500)));
        assert_eq!(client.call(&format!("KEYS {}b", "a*".repeat(100))).items().len(), 0);
    });
}

#[test]
fn a_manifest_past_a_limit_is_refused_and_the_node_serves_on() {
    let node = small_node("");
    beside_a_bystander(&node, || {
        for (text, cause) in [("[".repeat(40) + &"]".repeat(40), "holds too much"), ("#".repeat(5 * MI), "4 MiB")] {
            let earlier = node.log().matches(cause).count();
            let draft = node.policy_file().with_extension("draft");
            fs::write(&draft, text).and_then(|()| fs::rename(draft, node.policy_file())).unwrap();
            wait_until(cause, || node.log().matches(cause).count() > earlier);
        }
    });
}

#[test]
fn lengths_that_are_only_announced_cost_nothing_and_stalled_requests_give_way() {
    let node = small_node("");
    beside_a_bystander(&node, || {
        let begin = |body_bytes: usize| {
            let mut client = node.client();
            client.send_bytes(&[&b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$8000000\r\n"[..], &vec![b'x'; body_bytes]].concat());
            client
        };
        let _announcers: Vec<_> = (0..300).map(|_| begin(0)).collect();
        let mut stalled: Vec<_> = (0..600).map(|_| begin(60_000)).collect();
        assert_refused(&stalled[0].read(), "too much memory is held for unfinished requests");
        let queue = format!("SET k {}", "x".repeat(MI / 2));
        let mut idlers: Vec<_> = (0..20).map(|_| node.client()).collect();
        idlers.iter_mut().for_each(|idler| _ = idler.pipeline(["MULTI"].into_iter().chain([queue.as_str(); 8])));
        assert_refused(&idlers[0].read(), "too much memory is held for unfinished requests");
    });
}

#[test]
fn large_writes_at_once_take_turns_and_readers_that_stall_are_dropped() {
    let node = small_node("");
    beside_a_bystander(&node, || {
        let write = format!("SET big:1 {}", "x".repeat(2 * MI));
        thread::scope(|scope| (0..40).for_each(|_| _ = scope.spawn(|| assert_eq!(node.client().call(&write), "OK"))));
        let stall = |request: &[&str]| {
            let mut readers: Vec<_> = (0..40).map(|_| node.client()).collect();
            readers.iter_mut().for_each(|reader| reader.send_bytes(&encode(request).repeat(10)));
            readers
        };
        let _holding_whole_values = stall(&["GETRANGE", "big:1", "0", "-1"]);
        wait_until("most are dropped", || node.metric(r#"epsilon_errors_total{category="client""#) >= 30);
        // The node keeps only what the socket had no room for, so how many of these go depends on the kernel.
        let _holding_parts = stall(&["GET", "big:1"]);
        assert_eq!(node.client().call("GET big:1").text().len(), 2 * MI);
    });
}

#[test]
fn subscribers_that_do_not_read_and_keys_that_are_tracked_stay_within_their_shares() {
    let node = small_node("");
    beside_a_bystander(&node, || {
        let mut subscribers: Vec<_> = (0..4).map(|_| node.client()).collect();
        subscribers.iter_mut().for_each(|subscriber| _ = subscriber.call("SUBSCRIBE news"));
        let (mut client, message) = (node.client(), format!("PUBLISH news {}", "x".repeat(50_000)));
        wait_until("all are dropped", || client.pipeline([&message; 20]).contains(&Reply::Integer(0)));

        client.pipeline(["HELLO 3", "CLIENT TRACKING ON"]);
        let padding = "k".repeat(20_000);
        let replies = client.pipeline((0..1000).map(|number| format!("GET {padding}{number}")));
        assert!(replies.iter().any(|reply| matches!(reply, Reply::Array(push) if push[0] == "invalidate")));
    });
}

#[test]
fn what_is_gathered_from_other_nodes_is_bounded() {
    let policies = policy("big", PINNED);
    let cluster = Cluster::start(Spec { nodes: 2, factor: 1, memory: MEMORY, policies, ..Spec::default() });
    let ([here, there], mut client) = ([0, 1].map(|ordinal| cluster.key_on(ordinal, "big:")), cluster.client(0));
    client.call(&format!("SET {there} {}", "x".repeat(MI / 2)));
    beside_a_bystander(cluster.node(0), || {
        assert_refused(&client.call(&format!("MGET {here}{}", format!(" {there}").repeat(1000))), "4194304");
        let replies = client.pipeline(vec![format!("GET {there}"); 200]);
        assert!(replies.iter().all(|reply| reply.text().len() == MI / 2));
    });
}

#[test]
fn ten_thousand_idle_connections_are_cheap_and_strangers_among_them_give_way() {
    assert!(rlimit::increase_nofile_limit(u64::MAX).unwrap() > 15_000, "this test needs more open files");
    let node = Node::spawn(program().args(["serve", "--memory", "128Mi"]).env("CACHE_PASSWORD", "sesame"));
    let log_in = || {
        let mut client = node.client();
        assert_eq!(client.call("AUTH sesame"), "OK");
        client
    };
    let mut stranger = node.client();
    assert_refused(&stranger.call("PING"), "NOAUTH");
    let idle = |_| {
        let mut socket = TcpStream::connect(node.plain).unwrap();
        socket.write_all(b"AUTH sesame\r\n").unwrap();
        socket.read_exact(&mut [0; 5]).map(|()| socket).unwrap()
    };
    let _idle: Vec<_> = (0..9999).map(idle).collect();
    let mut last: Client = log_in();
    assert!(stranger.is_closed());
    assert_refused(&node.client().read(), "max number of clients");
    assert_eq!(last.call("PING"), "PONG");
    assert!(node.size_bytes("RssAnon:") < 100_000_000);
}
