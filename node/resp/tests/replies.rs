use epsilon_resp::{DoubleText, MalformedFrame, Protocol, Reply, frame_length};
use proptest::prelude::*;

type Writer = fn(&mut Reply);

/// A writer, and its bytes in RESP2 and in RESP3.
const WRITERS: [(Writer, &str, &str); 12] = [
    (Reply::ok, "+OK\r\n", "+OK\r\n"),
    (|reply| reply.error("ERR two\r\nlines"), "-ERR two  lines\r\n", "-ERR two  lines\r\n"),
    (|reply| reply.integer(-12), ":-12\r\n", ":-12\r\n"),
    (|reply| reply.count(1024), ":1024\r\n", ":1024\r\n"),
    (|reply| reply.bulk(b"a\r\n"), "$3\r\na\r\n\r\n", "$3\r\na\r\n\r\n"),
    (Reply::null, "$-1\r\n", "_\r\n"),
    (Reply::null_array, "*-1\r\n", "_\r\n"),
    (|reply| reply.double(1.5), "$3\r\n1.5\r\n", ",1.5\r\n"),
    (|reply| reply.verbatim("a"), "$1\r\na\r\n", "=5\r\ntxt:a\r\n"),
    (|reply| reply.set(0), "*0\r\n", "~0\r\n"),
    (|reply| reply.push(0), "*0\r\n", ">0\r\n"),
    (|reply| reply.map(0), "*0\r\n", "%0\r\n"),
];

#[test]
fn each_writer_speaks_both_protocols() {
    for (write, resp2, resp3) in WRITERS {
        for (protocol, expected) in [(Protocol::Resp2, resp2), (Protocol::Resp3, resp3)] {
            let mut reply = Reply::new(protocol);
            write(&mut reply);
            assert_eq!(String::from_utf8_lossy(&reply.bytes), expected);
        }
    }
}

#[test]
fn a_nested_frame_has_a_length_only_once_all_of_it_is_there() {
    for protocol in [Protocol::Resp2, Protocol::Resp3] {
        let mut reply = Reply::new(protocol);
        reply.array(1);
        reply.map(WRITERS.len() / 2);
        WRITERS.iter().for_each(|(write, ..)| write(&mut reply));
        let len = reply.bytes.len();
        reply.ok();
        for available in 0..=reply.bytes.len() {
            assert_eq!(frame_length(&reply.bytes[..available]), Ok((available >= len).then_some(len)));
        }
    }
}

#[test]
fn a_malformed_frame_is_located() {
    assert_eq!(frame_length(b"*2\r\n:1\r\n?"), Err(MalformedFrame { offset: 8 }));
    assert_eq!(frame_length(b"$x\r\n"), Err(MalformedFrame { offset: 0 }));
}

#[test]
fn doubles_are_laid_out_as_redis_does() {
    for text in ["0", "-0", "3", "-inf", "0.1", "0.000001", "1e-7", "1000000000000000000", "1e+19", "-1.5e+300"] {
        assert_eq!(DoubleText::new(text.parse().unwrap()).as_bytes(), text.as_bytes(), "{text}");
    }
}

proptest! {
    #[test]
    fn a_double_reads_back_exactly(number in any::<f64>()) {
        prop_assert_eq!(str::from_utf8(DoubleText::new(number).as_bytes()).unwrap().parse(), Ok(number));
    }

    #[test]
    fn a_frame_never_reaches_past_its_input(input in r"([*%$+_]|-?[0-9]{1,19}|\r\n){0,20}") {
        prop_assert!(frame_length(input.as_bytes()).ok().flatten().is_none_or(|len| len <= input.len()));
    }
}
