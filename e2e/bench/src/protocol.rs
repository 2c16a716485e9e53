//! Requests, each with the exact bytes of its right reply. A key's value follows from the key, so nothing is parsed.

use std::sync::LazyLock;

pub const KEY_BYTES: usize = 16;
/// Keys are dealt round this many prefixes, for policies to match.
pub const PREFIXES: u64 = 100;
/// Every number under this has a key of its own.
pub const KEY_SPACE: u64 = 1_000_000_000_000;
const MAX_VALUE_BYTES: usize = 100_000;
/// Prime, so that keys which share a value have nothing else in common.
const DISTINCT_VALUES: u64 = 65_521;

/// Values are windows on this. They do not compress.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; DISTINCT_VALUES as usize + MAX_VALUE_BYTES];
    fastrand::Rng::with_seed(0).fill(&mut noise);
    noise
});

pub fn prefix(number: u64) -> String {
    String::from_utf8_lossy(&key(number)[..4]).into_owned()
}

/// Such as `p56:000000123456`.
pub fn key(number: u64) -> [u8; KEY_BYTES] {
    let mut key = *b"p00:000000000000";
    let mut digits = itoa::Buffer::new();
    for (end, part) in [(3, number % PREFIXES), (KEY_BYTES, number)] {
        let digits = digits.format(part).as_bytes();
        key[end - digits.len()..end].copy_from_slice(digits);
    }
    key
}

pub fn value(number: u64, value_bytes: usize) -> &'static [u8] {
    &NOISE[(number % DISTINCT_VALUES) as usize..][..value_bytes]
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Resp,
    Memcached,
}

/// Requests to send together, and what must come back.
#[derive(Default)]
pub struct Batch {
    pub requests: Vec<u8>,
    pub replies: Vec<u8>,
}

impl Batch {
    pub fn clear(&mut self) {
        self.requests.clear();
        self.replies.clear();
    }

    /// One request for all of `numbers`, which must be present: `GET` for one key, `MGET` for more.
    pub fn get(&mut self, protocol: Protocol, numbers: &[u64], value_bytes: usize) {
        let Self { requests, replies } = self;
        match protocol {
            Protocol::Resp => {
                header(requests, b"*", numbers.len() + 1);
                if numbers.len() == 1 {
                    bulk(requests, b"GET");
                } else {
                    bulk(requests, b"MGET");
                    header(replies, b"*", numbers.len());
                }
                for &number in numbers {
                    bulk(requests, &key(number));
                    bulk(replies, value(number, value_bytes));
                }
            }
            // memcached answers each `get` of a pipeline with a write of its own, but gathers its answers to `mg`.
            Protocol::Memcached if numbers.len() == 1 => {
                append(requests, &[b"mg ", &key(numbers[0]), b" v\r\n"]);
                header(replies, b"VA ", value_bytes);
                append(replies, &[value(numbers[0], value_bytes), b"\r\n"]);
            }
            Protocol::Memcached => {
                append(requests, &[b"get"]);
                for &number in numbers {
                    let key = key(number);
                    append(requests, &[b" ", &key]);
                    append(replies, &[b"VALUE ", &key]);
                    header(replies, b" 0 ", value_bytes);
                    append(replies, &[value(number, value_bytes), b"\r\n"]);
                }
                append(requests, &[b"\r\n"]);
                append(replies, &[b"END\r\n"]);
            }
        }
    }

    pub fn set(&mut self, protocol: Protocol, number: u64, value_bytes: usize, expiry_unix_seconds: Option<u64>) {
        let Self { requests, replies } = self;
        let (key, value) = (key(number), value(number, value_bytes));
        let mut digits = itoa::Buffer::new();
        let expiry = expiry_unix_seconds.map(|seconds| digits.format(seconds).as_bytes());
        match protocol {
            Protocol::Resp => {
                header(requests, b"*", if expiry.is_some() { 5 } else { 3 });
                [b"SET", &key[..], value].into_iter().for_each(|argument| bulk(requests, argument));
                if let Some(expiry) = expiry {
                    bulk(requests, b"EXAT");
                    bulk(requests, expiry);
                }
                append(replies, &[b"+OK\r\n"]);
            }
            Protocol::Memcached => {
                append(requests, &[b"set ", &key, b" 0 ", expiry.unwrap_or(b"0")]);
                header(requests, b" ", value_bytes);
                append(requests, &[value, b"\r\n"]);
                append(replies, &[b"STORED\r\n"]);
            }
        }
    }
}

fn bulk(buffer: &mut Vec<u8>, bytes: &[u8]) {
    header(buffer, b"$", bytes.len());
    append(buffer, &[bytes, b"\r\n"]);
}

fn header(buffer: &mut Vec<u8>, opening: &[u8], length: usize) {
    append(buffer, &[opening, itoa::Buffer::new().format(length).as_bytes(), b"\r\n"]);
}

#[inline]
fn append(buffer: &mut Vec<u8>, parts: &[&[u8]]) {
    parts.iter().for_each(|part| buffer.extend_from_slice(part));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_have_one_length_and_start_with_their_prefix() {
        assert_eq!(&key(0), b"p00:000000000000");
        assert_eq!(&key(123_407), b"p07:000000123407");
        assert_eq!(&key(KEY_SPACE - 1), b"p99:999999999999");
        assert_eq!(prefix(7), "p07:");
    }

    #[test]
    fn resp_requests_are_those_of_a_real_client() {
        let mut batch = Batch::default();
        batch.set(Protocol::Resp, 1, 10, None);
        batch.set(Protocol::Resp, 2, 10, Some(1_900_000_000));
        batch.get(Protocol::Resp, &[1], 10);
        batch.get(Protocol::Resp, &[1, 2], 10);

        let mut client = redis::pipe();
        client.cmd("SET").arg(&key(1)).arg(value(1, 10));
        client.cmd("SET").arg(&key(2)).arg(value(2, 10)).arg("EXAT").arg(1_900_000_000);
        client.cmd("GET").arg(&key(1)).cmd("MGET").arg(&key(1)).arg(&key(2));
        assert_eq!(batch.requests, client.get_packed_pipeline());
    }
}
