use std::net::{Ipv4Addr, TcpListener};

use super::*;
use crate::protocol::value;

const GET: Load = Load { operation: Operation::Get { keys: 1 }, value_bytes: 4, pipeline: 2, connections: 1 };
const GET_REQUEST_BYTES: usize = 36;

/// Reads keys 0 to 2 from a server that answers its requests with `replies`, a byte at a time, and then hangs up.
fn read_three_keys(replies: Vec<Vec<u8>>) -> Result<(u64, Vec<Duration>)> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let mut driver = Driver::connect(&[listener.local_addr()?], 1)?;
    let (mut stream, _) = listener.accept()?;
    stream.set_nodelay(true)?;
    std::thread::spawn(move || -> std::io::Result<()> {
        for reply in replies {
            stream.read_exact(&mut [0; GET_REQUEST_BYTES])?;
            reply.chunks(1).try_for_each(|byte| stream.write_all(byte))?;
        }
        Ok(())
    });
    let mut keys = 0..3;
    driver.drive(&GET, Protocol::Resp, |_, _| keys.next())
}

fn hit(key: u64) -> Vec<u8> {
    [b"$4\r\n", value(key, 4), b"\r\n"].concat()
}

#[test]
fn right_replies_are_counted_however_they_are_cut() {
    let (requests, latencies) = read_three_keys(vec![hit(0), hit(1), hit(2)]).unwrap();
    assert_eq!((requests, latencies.len()), (3, 2));
}

#[test]
fn a_miss_an_error_or_the_value_of_another_key_fails_the_run() {
    for wrong in [b"$-1\r\n".to_vec(), b"-ERR no\r\n".to_vec(), hit(1)] {
        let error = read_three_keys(vec![hit(0), hit(1), wrong]).unwrap_err();
        assert!(error.to_string().starts_with("a reply is wrong"), "{error}");
    }
}

#[test]
fn a_server_that_hangs_up_fails_the_run() {
    let error = read_three_keys(vec![hit(0), hit(1), Vec::new()]).unwrap_err();
    assert_eq!(error.to_string(), "the server closed a connection");
}

#[test]
fn a_wrong_reply_is_quoted_from_its_start() {
    assert_eq!(
        difference(b"+OK\r\n+OK\r\n", b"+OK\r\n-OOM full\r\n"),
        r#"a reply is wrong: expected "+OK\r\n", received "-OOM full\r\n""#
    );
}

#[test]
fn a_percentile_is_the_latency_at_its_rank() {
    let latencies = (1..=200).map(Duration::from_millis).collect();
    let outcome = Outcome { requests: 200, server_cpu_time: Duration::ZERO, time: Duration::ZERO, latencies };
    assert_eq!([0.99, 1.0].map(|share| outcome.latency(share).as_millis()), [198, 200]);
}
