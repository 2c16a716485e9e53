//! The wire: both versions of RESP, inline commands, and requests that are broken, split or large.

use redis::Commands;

use crate::harness::{Node, Reply, encode, wait_until};

#[test]
fn replies_follow_the_protocol_that_hello_chose() {
    let node = Node::start(&[]);
    let mut client = node.client();
    client.send_bytes(b"HSET h f v\r\nGET missing\r\nHGETALL h\r\n");
    client.expect_bytes(":1\r\n$-1\r\n*2\r\n$1\r\nf\r\n$1\r\nv\r\n");

    let Reply::Map(hello) = client.call("HELLO 3") else { panic!("HELLO 3 is answered with a map") };
    let field = |name: &str| &hello.iter().find(|(field, _)| *field == name).unwrap().1;
    assert_eq!((field("proto").integer(), field("version").text()), (3, "7.4.0"));
    client.send_bytes(b"GET missing\r\nHGETALL h\r\n");
    client.expect_bytes("_\r\n%1\r\n$1\r\nf\r\n$1\r\nv\r\n");

    let mut other = node.client();
    other.send("GET missing");
    other.expect_bytes("$-1\r\n");
    assert!(client.call("HELLO 4").error().starts_with("NOPROTO"));
    client.send_bytes(b"RESET\r\nGET missing\r\n");
    client.expect_bytes("+RESET\r\n$-1\r\n");
}

#[test]
fn the_redis_crate_round_trips_binary_values_in_both_protocols() {
    let node = Node::start(&[]);
    let resp3 = redis::Client::open(format!("redis://{}?protocol=resp3", node.plain)).unwrap();
    let value: Vec<u8> = (0..=255).cycle().take(3 << 20).collect();
    for mut connection in [node.redis(), resp3.get_connection().unwrap()] {
        let () = connection.set(b"\0\r\n", &value).unwrap();
        assert!(connection.get_del::<_, Vec<u8>>(b"\0\r\n").unwrap() == value);
    }
}

#[test]
fn large_values_keep_their_place_in_a_pipeline_whose_client_reads_late() {
    let node = Node::start(&[]);
    let (mut client, mut other) = (node.client(), node.client());
    let value = |kilobytes: usize| (0..kilobytes * 125).map(|number| format!("{number:08}")).collect::<String>();
    let sizes = [40, 9000, 1, 300];
    for kilobytes in sizes {
        assert_eq!(client.call(&format!("SET {kilobytes} {}", value(kilobytes))), "OK");
    }
    let requests = sizes.map(|kilobytes| format!("INCR count\r\nGET {kilobytes}\r\n")).concat();
    client.send_bytes(format!("CLIENT REPLY SKIP\r\nGET 300\r\n{requests}").as_bytes());
    wait_until("the second value is on its way", || other.call("GET count") == "2");
    assert_eq!(other.call("SET 9000 changed"), "OK");
    for (count, kilobytes) in (1..).zip(sizes) {
        assert_eq!(client.read(), count);
        assert!(client.read().text() == value(kilobytes), "the value of {kilobytes} kB is wrong");
    }
}

#[test]
fn inline_commands_take_quotes_and_bare_newlines() {
    let node = Node::start(&[]);
    let mut client = node.client();
    client.send_bytes(b"\r\nset  greeting \"hello\\tworld\"\nGET 'greeting'\r\n");
    client.expect_bytes("+OK\r\n$11\r\nhello\tworld\r\n");
}

#[test]
fn a_request_may_arrive_a_byte_at_a_time() {
    let node = Node::start(&[]);
    let (mut client, mut other) = (node.client(), node.client());
    for byte in encode(&["SET", "key", "value"]) {
        client.send_bytes(&[byte]);
        assert_eq!(other.call("PING"), "PONG");
    }
    assert_eq!(client.read(), "OK");
    assert_eq!(other.call("GET key"), "value");
}

#[test]
fn a_bad_command_keeps_the_connection_and_a_bad_frame_closes_it() {
    let node = Node::start(&[]);
    let mut client = node.client();
    assert!(client.call("FROBNICATE now").error().starts_with("ERR unknown command 'FROBNICATE'"));
    assert_eq!(client.call("GET").error(), "ERR wrong number of arguments for 'get' command");
    client.send_bytes(b"PING\r\n*1\r\n$x\r\nPING\r\n");
    assert_eq!(client.read(), "PONG");
    assert!(client.read().error().starts_with("ERR Protocol error"));
    assert!(client.is_closed());
}
