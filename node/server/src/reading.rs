//! What a key's owner says of it for `EPSILON.GET` and `EPSILON.EXPLAIN`, and what it is asked.
//!
//! The reply is a bulk string: a little-endian `u32` length, that much JSON, and the value. Unless it is a fresh hit it
//! comes inside an array, which keeps it out of L1.

use bytes::Buf;
use epsilon_commands::type_name;
use epsilon_resp::{Reply, Request, parse_integer};
use epsilon_store::Sighting;
use serde::{Deserialize, Serialize};

/// The second argument of the request. The third, if there is one, is how long to wait for an origin.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Reach(pub u8);

impl Reach {
    /// Nothing is read or counted.
    pub const DESCRIBE: Self = Self(0);
    pub const MEMORY: Self = Self(1);
    pub const DISK: Self = Self(1 << 1);
    pub const ORIGIN: Self = Self(1 << 2);
    /// A value that is on disk only is waited for. Without this it is a miss for the reason [`AWAY`].
    pub const FETCH: Self = Self(1 << 3);

    pub fn of(request: Request<'_>) -> Self {
        Self(parse_integer(request.arg(2)).unwrap_or(0) as u8)
    }

    pub fn has(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

pub const AWAY: &str = "away";
pub const TIMEOUT_ERROR: &str = "TIMEOUT No value came within the request's timeout";

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Status {
    Hit,
    Stale,
    Loaded,
    #[default]
    Miss,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Reading {
    pub status: Status,
    /// For a miss.
    pub reason: Option<String>,
    pub type_name: Option<String>,
    pub written_ms: Option<u64>,
    pub deadline_ms: Option<u64>,
    pub content_type: Option<String>,
    pub tags: Vec<String>,
    pub bytes: Option<u64>,
    pub in_memory: bool,
    pub on_disk: bool,
}

impl Status {
    pub fn name(self) -> &'static str {
        ["hit", "stale", "loaded", "miss"][self as usize]
    }
}

impl Reading {
    pub fn miss(reason: &str) -> Self {
        Self { reason: Some(reason.to_owned()), ..Self::default() }
    }

    pub fn of(sighting: &Sighting<'_>, now_ms: u64) -> Self {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        let is_stale = sighting.deadline_ms.is_some_and(|deadline_ms| deadline_ms <= now_ms);
        Self {
            status: if is_stale { Status::Stale } else { Status::Hit },
            reason: None,
            type_name: Some(type_name(sighting.kind).to_owned()),
            written_ms: sighting.written_ms,
            deadline_ms: sighting.deadline_ms,
            content_type: sighting.notes.content_type().map(text),
            tags: sighting.notes.tags().map(text).collect(),
            bytes: Some(sighting.bytes),
            in_memory: sighting.in_memory,
            on_disk: sighting.on_disk,
        }
    }

    pub fn encode(&self, value: &[u8], reply: &mut Reply) {
        if self.status != Status::Hit {
            reply.array(1);
        }
        let json = serde_json::to_vec(self).unwrap_or_default();
        reply.bulk(&[&(json.len() as u32).to_le_bytes(), &json[..], value].concat());
    }

    /// `None` for an error reply.
    pub fn decode(reply: &[u8]) -> Option<(Self, &[u8])> {
        let bulk = reply.strip_prefix(b"*1\r\n").unwrap_or(reply).strip_prefix(b"$")?.strip_suffix(b"\r\n")?;
        let mut body = &bulk[bulk.iter().position(|&byte| byte == b'\n')? + 1..];
        let length = body.try_get_u32_le().ok()?;
        Some((serde_json::from_slice(body.split_off(..length as usize)?).ok()?, body))
    }
}
