//! The limits of the HTTP port. Past each, others go on being served.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;

use crate::harness::{Node, Response, program, wait_for, wait_until};

/// Of a node with 64Mi.
const MAX_VALUE_BYTES: usize = 8 << 20;

#[test]
fn what_is_too_large_is_refused_with_the_limit() {
    let node = Node::start(&["--memory", "64Mi"]);
    let put = || node.request("PUT /api/cache/key");
    put().header("Content-Length", "99999999999").send().refused(413, "at most 8388608 bytes");
    let chunked = |bytes: usize| {
        let body = format!("{bytes:x}\r\n{}\r\n0\r\n\r\n", "v".repeat(bytes));
        put().header("Transfer-Encoding", "chunked").raw_body(body).send()
    };
    chunked(MAX_VALUE_BYTES + 1).problem(413);
    chunked(MAX_VALUE_BYTES).expect(204);
    assert_eq!(node.call("GET /api/cache/key").body.len(), MAX_VALUE_BYTES);
    put().header("Padding", &"x".repeat(17 << 10)).send().expect(431);

    let batch = |keys: Vec<String>| node.request("POST /api/batch-get").json(json!({"keys": keys})).send();
    let numbers = |count: u32| (0..count).map(|number| number.to_string()).collect();
    assert_eq!(batch(numbers(1000)).expect(200).json()["misses"].as_array().unwrap().len(), 1000);
    batch(numbers(1001)).refused(413, "at most 1000");
    batch(vec!["k".repeat(1 << 20)]).refused(413, "at most 1048576 bytes");
    batch(vec!["key".to_owned()]).refused(422, "ask for");
}

#[test]
fn a_body_is_not_awaited_before_the_login() {
    let node = Node::spawn(program().arg("serve").env("CACHE_PASSWORD", "sesame"));
    let put = node.request("PUT /api/cache/key").header("Content-Length", "1000000").header("Expect", "100-continue");
    put.send().problem(401);
}

#[test]
fn bodies_in_flight_share_one_budget_that_small_requests_are_outside_of() {
    let node = Node::start(&["--memory", "64Mi"]);
    let put = |key: &str, bytes: usize| node.request(&format!("PUT /api/cache/{key}")).body(vec![0; bytes]).send();
    let announce = |key: &str| {
        node.request(&format!("PUT /api/cache/{key}")).header("Content-Length", &MAX_VALUE_BYTES.to_string())
    };
    let _only_announced: Vec<_> = (0..20).map(|_| announce("never").begin()).collect();
    put("medium", 3 << 20).expect(204);
    put("small", 100).expect(204);

    // A read that overlaps the upload may take the room first, and then it is the upload that is refused.
    let (mut unfinished, refusal) = wait_for("the budget is full", || {
        let unfinished = announce("large").raw_body(vec![0; MAX_VALUE_BYTES - 1]).begin();
        let refusal = (0..20).map(|_| node.call("GET /api/cache/medium")).find(|read| read.status != 200)?;
        Some((unfinished, refusal))
    });
    refusal.refused(503, "bodies in flight");
    put("medium", 3 << 20).refused(503, "bodies in flight");
    node.call("GET /api/cache/small").expect(200);
    unfinished.write_all(&[0]).unwrap();
    Response::read(unfinished).expect(204);
    node.call("GET /api/cache/medium").expect(200);
}

#[test]
fn probes_and_redis_clients_are_answered_while_the_api_is_flooded() {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let node = Node::start(&[]);
    let begin =
        |_| node.request("PUT /api/cache/key").header("Content-Length", "1").header("Expect", "100-continue").begin();
    let mut stalled: Vec<_> = (0..768).map(begin).collect();
    stalled.iter_mut().for_each(|socket| socket.read_exact(&mut [0; b"HTTP/1.1 100 Continue\r\n\r\n".len()]).unwrap());
    let mut silent: Vec<_> = (0..500).map(|_| TcpStream::connect(node.http).unwrap()).collect();
    assert_eq!(["/healthz", "/readyz", "/metrics"].map(|path| node.get(path).0), [200; 3]);
    assert_eq!(node.client().call("PING"), "PONG");
    node.call("GET /api/cache/key").refused(503, "768 requests");
    assert_eq!(silent[0].read(&mut [0]).unwrap(), 0);

    stalled[0].write_all(b"v").unwrap();
    Response::read(&stalled[0]).expect(204);
    drop(stalled);
    wait_until("the requests are gone", || node.metric("epsilon_connections") == 0);
    assert_eq!(node.call("GET /api/cache/key").body, b"v");
}

#[test]
fn a_response_that_has_begun_is_finished_before_the_node_stops() {
    let mut node = Node::start(&[]);
    node.request("PUT /api/cache/large").body(vec![0; 20 << 20]).send().expect(204);
    let reading = node.request("GET /api/cache/large").begin();
    reading.peek(&mut [0]).unwrap();
    node.terminate();
    wait_for("it stops", || Some(node.call("GET /api/cache/other")).filter(|read| read.status != 404))
        .refused(503, "stopping");
    assert_eq!(Response::read(reading).body.len(), 20 << 20);
    assert!(node.wait_for_exit().success());
}
