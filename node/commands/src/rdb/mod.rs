//! One value in Redis's RDB format, as `DUMP` gives it: a type, the value, a version and a checksum.
//!
//! Values are written in the plain layouts, which every Redis since 5 reads. They are also read in the packed layouts
//! of Redis 7 and Valkey.

mod packed;
mod reader;

use crc::{CRC_64_REDIS, Crc};
use epsilon_values::{Change, Collection, End, Refusal, Value};

use crate::CommandError;
use crate::arguments::parse_double;
use reader::Reader;

static CHECKSUM: Crc<u64> = Crc::<u64>::new(&CRC_64_REDIS);
const VERSION: u16 = 9;
const BAD_FORMAT: CommandError = CommandError::Invalid("Bad data format");

mod layout {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const HASH: u8 = 4;
    pub const SORTED_SET: u8 = 5;
    pub const INTEGER_SET: u8 = 11;
    pub const PACKED_HASH: u8 = 16;
    pub const PACKED_SORTED_SET: u8 = 17;
    pub const PACKED_LIST: u8 = 18;
    pub const PACKED_SET: u8 = 20;
}

pub(crate) fn dump(value: Value) -> Vec<u8> {
    let mut payload = Vec::new();
    match value {
        Value::String(bytes) => {
            payload.push(layout::STRING);
            write_string(&mut payload, bytes);
        }
        Value::Collection(collection) => write_collection(&mut payload, collection),
    }
    payload.extend(VERSION.to_le_bytes());
    payload.extend(CHECKSUM.checksum(&payload).to_le_bytes());
    payload
}

fn write_collection(payload: &mut Vec<u8>, collection: &Collection) {
    payload.push(match collection {
        Collection::Hash(_) => layout::HASH,
        Collection::Set(_) => layout::SET,
        Collection::SortedSet(_) => layout::SORTED_SET,
        Collection::List(_) => layout::LIST,
    });
    write_length(payload, collection.len());
    match collection {
        Collection::Hash(hash) => hash.iter().flat_map(<[_; 2]>::from).for_each(|bytes| write_string(payload, bytes)),
        Collection::Set(set) => set.iter().for_each(|member| write_string(payload, member)),
        Collection::List(list) => list.iter().for_each(|element| write_string(payload, element)),
        Collection::SortedSet(set) => set.iter().for_each(|(member, score)| {
            write_string(payload, member);
            payload.extend(score.to_le_bytes());
        }),
    }
}

fn write_string(payload: &mut Vec<u8>, bytes: &[u8]) {
    write_length(payload, bytes.len());
    payload.extend_from_slice(bytes);
}

fn write_length(payload: &mut Vec<u8>, length: usize) {
    match length {
        0..0x40 => payload.push(length as u8),
        0x40..0x4000 => payload.extend((0x4000 | length as u16).to_be_bytes()),
        _ => payload.extend([0x80].into_iter().chain((length as u32).to_be_bytes())),
    }
}

pub(crate) enum Restored {
    String(Vec<u8>),
    Collection(Box<Collection>),
}

/// A compressed payload can stand for far more than its size, so `check_size` is asked as the value grows.
pub(crate) fn restore(
    payload: &[u8],
    check_size: &dyn Fn(usize) -> Result<(), Refusal>,
) -> Result<Restored, CommandError> {
    // Any version will do: a layout keeps its meaning in later ones, and an unknown layout is refused.
    let (body, _version) = payload
        .split_last_chunk()
        .filter(|(checked, checksum)| CHECKSUM.checksum(checked).to_le_bytes() == **checksum)
        .and_then(|(checked, _)| checked.split_last_chunk::<2>())
        .ok_or(CommandError::Invalid("DUMP payload version or checksum are wrong"))?;
    let (&layout, body) = body.split_first().ok_or(BAD_FORMAT)?;
    let mut reader = Reader::new(body, check_size);
    if layout == layout::STRING {
        return reader.string().map(Restored::String);
    }
    let items = reader.items(layout)?;
    let singles = || items.iter().map(Vec::as_slice).collect();
    let pairs = || match items.as_chunks() {
        (pairs, []) => Ok(pairs.iter().map(|[name, value]| (&name[..], &value[..]))),
        _ => Err(BAD_FORMAT),
    };
    let change = match layout {
        layout::LIST | layout::PACKED_LIST => Change::Push { end: End::Back, elements: singles() },
        layout::SET | layout::INTEGER_SET | layout::PACKED_SET => Change::AddMembers(singles()),
        layout::HASH | layout::PACKED_HASH => Change::SetFields(pairs()?.collect()),
        _ => {
            let scores = pairs()?.map(|(member, score)| Some((member, parse_double(score)?)));
            Change::SetScores(scores.collect::<Option<_>>().ok_or(BAD_FORMAT)?)
        }
    };
    Collection::created_by(&change).map(|collection| Restored::Collection(Box::new(collection))).ok_or(BAD_FORMAT)
}
