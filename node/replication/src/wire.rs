//! The messages of a replication session.
//!
//! Each is a tag byte, a `u32` length and that many bytes; integers are little-endian. A reader skips a tag that it
//! does not know and ignores what follows the fields that it does, so a later release can add both.

use bytes::{Buf, BufMut, TryGetError};
use epsilon_control::{Epoch, PartitionId};

use crate::{Cursor, Position, append_record};

/// Numbers a primary's attempts to stream to one follower, so that answers to an earlier attempt are known as such.
pub type Round = u64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Message<'a> {
    Ping(Ping),
    Pong(Pong),
    Letter(Letter<'a>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ping {
    /// By the sender's own clock.
    pub sent_ms: u64,
    pub epoch: Epoch,
    /// The sender has no room for more that it may not evict.
    pub full: bool,
    /// The sender can take a change to a collection that it has on disk only. The first release cannot, and omits this.
    pub appends_deltas: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pong {
    pub ping_sent_ms: u64,
    /// As far as the sender knows, the operator has not given up on the node that pinged.
    pub trusted: bool,
}

/// A message about one partition.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Letter<'a> {
    pub partition: PartitionId,
    pub term: Epoch,
    pub round: Round,
    pub body: Body<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Body<'a> {
    /// From the primary: opens a round, and asks where the follower stands.
    Probe,
    /// From the primary: drop everything; a full copy follows, and the log from this position.
    Reset(Position),
    /// From the primary: the next records of the log.
    Append { offset: u64, records: &'a [u8] },
    /// From the primary: entries as they are after the last `Append`, and where the copy goes on.
    Chunk { next: Option<Cursor>, records: &'a [u8] },
    /// From a follower: its answer to each of the above.
    Standing { position: Position, copying: Option<Cursor> },
    /// From a follower: probe me again.
    Resync,
    /// From the heir of a planned hand-off, to the primary of `from_term`.
    Claim { from_term: Epoch },
    /// The answer to a claim: the sender has stopped, and the heir has all that it wrote.
    Yield,
}

#[derive(Debug, thiserror::Error)]
#[error("a replication message ends before its last field")]
pub struct Truncated;

impl From<TryGetError> for Truncated {
    fn from(_: TryGetError) -> Self {
        Self
    }
}

const PING: u8 = 1;
const PONG: u8 = 2;
const PROBE: u8 = 3;
const RESET: u8 = 4;
const APPEND: u8 = 5;
const CHUNK: u8 = 6;
const STANDING: u8 = 7;
const RESYNC: u8 = 8;
const CLAIM: u8 = 9;
const YIELD: u8 = 10;

const NO_CURSOR: u64 = u64::MAX;

impl<'a> Message<'a> {
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_u8(self.tag());
        append_record(out, |out| match self {
            Self::Ping(ping) => {
                out.put_u64_le(ping.sent_ms);
                out.put_u64_le(ping.epoch);
                out.put_u8(ping.full.into());
                out.put_u8(ping.appends_deltas.into());
            }
            Self::Pong(pong) => {
                out.put_u64_le(pong.ping_sent_ms);
                out.put_u8(pong.trusted.into());
            }
            Self::Letter(letter) => letter.encode_fields(out),
        });
    }

    /// Takes the next message off the front of `input`, or `None` at its end.
    pub fn decode(input: &mut &'a [u8]) -> Result<Option<Self>, Truncated> {
        while let Ok(tag) = input.try_get_u8() {
            let length = input.try_get_u32_le()? as usize;
            let mut fields = input.split_off(..length).ok_or(Truncated)?;
            return Ok(Some(match tag {
                PING => Self::Ping(Ping {
                    sent_ms: fields.try_get_u64_le()?,
                    epoch: fields.try_get_u64_le()?,
                    full: fields.try_get_u8()? != 0,
                    appends_deltas: fields.try_get_u8().is_ok_and(|flag| flag != 0),
                }),
                PONG => Self::Pong(Pong { ping_sent_ms: fields.try_get_u64_le()?, trusted: fields.try_get_u8()? != 0 }),
                PROBE..=YIELD => Self::Letter(Letter::decode_fields(tag, fields)?),
                _ => continue,
            }));
        }
        Ok(None)
    }

    fn tag(&self) -> u8 {
        match self {
            Self::Ping(_) => PING,
            Self::Pong(_) => PONG,
            Self::Letter(letter) => match letter.body {
                Body::Probe => PROBE,
                Body::Reset(_) => RESET,
                Body::Append { .. } => APPEND,
                Body::Chunk { .. } => CHUNK,
                Body::Standing { .. } => STANDING,
                Body::Resync => RESYNC,
                Body::Claim { .. } => CLAIM,
                Body::Yield => YIELD,
            },
        }
    }
}

impl<'a> Letter<'a> {
    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        Message::Letter(self).encode(out);
    }

    fn encode_fields(&self, out: &mut Vec<u8>) {
        out.put_u16_le(self.partition);
        out.put_u64_le(self.term);
        out.put_u64_le(self.round);
        match self.body {
            Body::Probe | Body::Resync | Body::Yield => {}
            Body::Reset(position) => put_position(out, position),
            Body::Append { offset, records } => {
                out.put_u64_le(offset);
                out.put_slice(records);
            }
            Body::Chunk { next, records } => {
                out.put_u64_le(next.unwrap_or(NO_CURSOR));
                out.put_slice(records);
            }
            Body::Standing { position, copying } => {
                put_position(out, position);
                out.put_u64_le(copying.unwrap_or(NO_CURSOR));
            }
            Body::Claim { from_term } => out.put_u64_le(from_term),
        }
    }

    fn decode_fields(tag: u8, mut fields: &'a [u8]) -> Result<Self, Truncated> {
        let (partition, term, round) = (fields.try_get_u16_le()?, fields.try_get_u64_le()?, fields.try_get_u64_le()?);
        let body = match tag {
            PROBE => Body::Probe,
            RESET => Body::Reset(get_position(&mut fields)?),
            APPEND => Body::Append { offset: fields.try_get_u64_le()?, records: fields },
            CHUNK => Body::Chunk { next: get_cursor(&mut fields)?, records: fields },
            STANDING => Body::Standing { position: get_position(&mut fields)?, copying: get_cursor(&mut fields)? },
            RESYNC => Body::Resync,
            CLAIM => Body::Claim { from_term: fields.try_get_u64_le()? },
            _ => Body::Yield,
        };
        Ok(Self { partition, term, round, body })
    }
}

fn put_position(out: &mut Vec<u8>, position: Position) {
    out.put_u64_le(position.term);
    out.put_u64_le(position.offset);
}

fn get_position(fields: &mut &[u8]) -> Result<Position, Truncated> {
    Ok(Position { term: fields.try_get_u64_le()?, offset: fields.try_get_u64_le()? })
}

fn get_cursor(fields: &mut &[u8]) -> Result<Option<Cursor>, Truncated> {
    Ok(Some(fields.try_get_u64_le()?).filter(|&cursor| cursor != NO_CURSOR))
}
