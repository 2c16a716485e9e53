//! The frames of the bus. Integers are little-endian.
//!
//! ```text
//! message: receipt u64 | tag u8 | fields, each a u32 length and that many bytes
//! receipt: receipt u64 | accepted u8
//! ```
//!
//! A receipt of 0 asks for none. A tag is never reused. An unknown tag is not accepted, and extra fields are ignored.

use bytes::{Buf, BufMut};
use epsilon_link::append_frame;
use epsilon_replication::append_record;

use crate::topics::Kind;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Message<'a> {
    Ping,
    /// How many of the sender's clients now subscribe to a topic.
    Interest {
        kind: Kind,
        name: &'a [u8],
        clients: u64,
    },
    Publish {
        kind: Kind,
        channel: &'a [u8],
        payload: &'a [u8],
    },
    /// A key has changed that the receiver read, or whose prefix it follows. `quiet_client` is not to be told.
    Invalidate {
        key: &'a [u8],
        was_read: bool,
        quiet_client: u64,
    },
    InvalidateAll,
    /// A client is to get another's invalidations. Accepted if it exists.
    Redirect {
        target: u64,
        tenant: u64,
    },
    /// `key` is `None` for all keys.
    Redirected {
        tracker: u64,
        target: u64,
        key: Option<&'a [u8]>,
    },
    RedirectBroken {
        tracker: u64,
    },
    Script {
        source: &'a [u8],
        pinned: bool,
    },
    FlushScripts,
    /// The sender has given up on jobs that the receiver kept sending back.
    Stalled {
        jobs: u64,
    },
    Tune {
        name: &'a [u8],
        version: u64,
        value: i64,
    },
    /// What has been done about a source's events.
    EventNews {
        source: &'a [u8],
        news: &'a [u8],
    },
    /// On a new link, the sender has told all that it knows of events.
    EventsDescribed,
}

impl<'a> Message<'a> {
    pub(super) fn encode(&self, receipt: u64, out: &mut Vec<u8>) {
        let mut frame = |tag: u8, numbers: &[u64], strings: &[&[u8]]| {
            append_frame(out, |out| {
                out.put_u64_le(receipt);
                out.put_u8(tag);
                numbers.iter().for_each(|number| append_record(out, |out| out.put_u64_le(*number)));
                strings.iter().for_each(|string| append_record(out, |out| out.put_slice(string)));
            });
        };
        match *self {
            Self::Ping => frame(1, &[], &[]),
            Self::Interest { kind, name, clients } => frame(2, &[kind as u64, clients], &[name]),
            Self::Publish { kind, channel, payload } => frame(3, &[kind as u64], &[channel, payload]),
            Self::Invalidate { key, was_read, quiet_client } => frame(4, &[was_read.into(), quiet_client], &[key]),
            Self::InvalidateAll => frame(5, &[], &[]),
            Self::Redirect { target, tenant } => frame(6, &[target, tenant], &[]),
            Self::Redirected { tracker, target, key: Some(key) } => frame(7, &[tracker, target], &[key]),
            Self::Redirected { tracker, target, key: None } => frame(8, &[tracker, target], &[]),
            Self::RedirectBroken { tracker } => frame(9, &[tracker], &[]),
            Self::Script { source, pinned } => frame(10, &[pinned.into()], &[source]),
            Self::Stalled { jobs } => frame(13, &[jobs], &[]),
            Self::FlushScripts => frame(11, &[], &[]),
            Self::Tune { name, version, value } => frame(12, &[version, value as u64], &[name]),
            Self::EventNews { source, news } => frame(20, &[], &[source, news]),
            Self::EventsDescribed => frame(21, &[], &[]),
        }
    }

    /// Takes what follows the receipt.
    pub(super) fn decode(body: &'a [u8]) -> Option<Self> {
        let (tag, fields) = body.split_first()?;
        let mut next = Fields(fields);
        Some(match tag {
            1 => Self::Ping,
            2 => Self::Interest { kind: next.kind()?, clients: next.number()?, name: next.string()? },
            3 => Self::Publish { kind: next.kind()?, channel: next.string()?, payload: next.string()? },
            4 => Self::Invalidate { was_read: next.number()? != 0, quiet_client: next.number()?, key: next.string()? },
            5 => Self::InvalidateAll,
            6 => Self::Redirect { target: next.number()?, tenant: next.number().unwrap_or(0) },
            7 => Self::Redirected { tracker: next.number()?, target: next.number()?, key: Some(next.string()?) },
            8 => Self::Redirected { tracker: next.number()?, target: next.number()?, key: None },
            9 => Self::RedirectBroken { tracker: next.number()? },
            10 => Self::Script { pinned: next.number()? != 0, source: next.string()? },
            11 => Self::FlushScripts,
            13 => Self::Stalled { jobs: next.number()? },
            12 => Self::Tune { version: next.number()?, value: next.number()? as i64, name: next.string()? },
            20 => Self::EventNews { source: next.string()?, news: next.string()? },
            21 => Self::EventsDescribed,
            _ => return None,
        })
    }
}

struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn string(&mut self) -> Option<&'a [u8]> {
        let length = self.0.try_get_u32_le().ok()?;
        self.0.split_off(..length as usize)
    }

    fn number(&mut self) -> Option<u64> {
        self.string()?.try_get_u64_le().ok()
    }

    fn kind(&mut self) -> Option<Kind> {
        Kind::ALL.get(self.number()? as usize).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_release_may_add_fields_and_messages() {
        let (message, mut frame) = (Message::Invalidate { key: b"key", was_read: true, quiet_client: 7 }, Vec::new());
        message.encode(0, &mut frame);
        append_record(&mut frame, |out| out.put_slice(b"new"));
        assert_eq!(Message::decode(&frame[12..]), Some(message));
        assert_eq!(Message::decode(&[200, 1, 2, 3]), None);
    }
}
