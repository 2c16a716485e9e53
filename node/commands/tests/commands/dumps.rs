use crc::{CRC_64_REDIS, Crc};
use epsilon_resp::OwnedRequest;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::client::Client;

/// What Valkey 9 dumps, without the version and checksum; and how to see the value.
const PACKED: [(&[u8], &str); 6] = [
    (b"\x00\xc3\x0a\x28\x02aba\xe0\x1a\x01\x01ab", "GET k => abababababababababababababababababababab"),
    (
        b"\x12\x01\x02\x12\x12\0\0\0\x03\0\x81a\x02\xc1\x2c\x02\xf2\x90\xee\xfe\x04\xff",
        "LRANGE k 0 -1 => [a 300 -70000]",
    ),
    (b"\x0b\x0c\x02\0\0\0\x02\0\0\0\xfe\xff\x01\0", "SMEMBERS k => [-2 1]"),
    (b"\x14\x0d\x0d\0\0\0\x02\0\x81a\x02\x81b\x02\xff", "SMEMBERS k => [a b]"),
    (b"\x10\x0d\x0d\0\0\0\x02\0\x81f\x02\x81v\x02\xff", "HGETALL k => [f v]"),
    (b"\x11\x14\x14\0\0\0\x04\0\x81a\x02\x831.5\x04\x81b\x02\x02\x01\xff", "ZRANGE k 0 -1 WITHSCORES => [a 1.5 b 2]"),
];

fn sealed(body: &[u8]) -> Vec<u8> {
    let checked = [body, b"P\0"].concat();
    [&checked[..], &Crc::<u64>::new(&CRC_64_REDIS).checksum(&checked).to_le_bytes()].concat()
}

fn restore(client: &mut Client, payload: &[u8]) -> String {
    let request = OwnedRequest::from_args([&b"RESTORE"[..], b"k", b"5000", payload]);
    String::from_utf8(client.execute(request.as_request())).unwrap()
}

#[test]
fn a_packed_dump_is_restored_and_survives_being_dumped_again() {
    for (body, transcript) in PACKED {
        let (mut first, mut second) = (Client::new(), Client::new());
        assert_eq!(restore(&mut first, &sealed(body)), "+OK\r\n");
        first.check(transcript);
        first.check("TTL k => :5");
        let reply = first.execute(OwnedRequest::from_args(["DUMP", "k"]).as_request());
        let header_bytes = reply.iter().position(|byte| *byte == b'\n').unwrap() + 1;
        assert_eq!(restore(&mut second, &reply[header_bytes..reply.len() - 2]), "+OK\r\n");
        second.check(transcript);
    }
}

#[test]
fn restore_refuses_a_wrong_checksum_an_oversized_value_and_an_existing_key() {
    let (mut client, payload) = (Client::new(), sealed(PACKED[0].0));
    assert!(restore(&mut client, &[&[1], &payload[1..]].concat()).contains("checksum are wrong"));
    client.memory.max_value_bytes = 39;
    assert!(restore(&mut client, &payload).contains("too large"));
    client.send("SET k v");
    assert!(restore(&mut client, &payload).starts_with("-BUSYKEY"));
}

proptest! {
    #[test]
    fn a_damaged_payload_is_restored_whole_or_not_at_all(
        (body, _) in select(&PACKED[..]),
        damage in proptest::collection::vec(any::<(Index, u8)>(), 1..3),
    ) {
        let (mut client, mut body) = (Client::new(), body.to_vec());
        damage.into_iter().for_each(|(index, byte)| *index.get_mut(&mut body) = byte);
        let is_restored = restore(&mut client, &sealed(&body)) == "+OK\r\n";
        prop_assert_eq!(client.send("EXISTS k") == ":1", is_restored);
    }
}
