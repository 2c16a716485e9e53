//! Epsilon's own writes: with notes, and on condition of a version or a lease.

use epsilon_resp::Request;
use epsilon_values::{Expiry, MAX_NOTE_BYTES, MAX_TAGS, Notes, Placement};

use super::Outcome;
use super::typed::Typed;
use crate::arguments::{integer, option_value};
use crate::{CommandError, Context, Keyword};

/// What a write's reply waits for, beyond what its policy asks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Durability {
    #[default]
    Memory,
    Replicated,
    Disk,
}

#[derive(Clone, Copy)]
enum Condition<'a> {
    Absent,
    Present,
    Version(&'a [u8]),
}

/// Those of `EPSILON.SET`.
#[derive(Default)]
pub struct WriteOptions<'a> {
    pub durability: Durability,
    placement: Placement,
    /// `TIERS` named L3.
    names_disk: bool,
    ttl_ms: Option<u64>,
    tags: Vec<&'a [u8]>,
    content_type: &'a [u8],
    condition: Option<Condition<'a>>,
    lease: Option<&'a [u8]>,
}

/// It follows from the value alone, so every string has one, and it is the same on every copy.
pub fn version_of(value: &[u8]) -> String {
    format!("{:032x}", xxhash_rust::xxh3::xxh3_128(value))
}

impl<'a> WriteOptions<'a> {
    pub fn parse(request: Request<'a>) -> Result<Self, CommandError> {
        let (mut options, mut arguments) = (Self::default(), request.args_from(3));
        while let Some(option) = arguments.next() {
            let mut value = || option_value(&mut arguments);
            match (&*Keyword::new(option), options.condition) {
                (b"ex", _) if options.ttl_ms.is_none() => options.ttl_ms = Some(duration_ms(value()?, 1000)?),
                (b"px", _) if options.ttl_ms.is_none() => options.ttl_ms = Some(duration_ms(value()?, 1)?),
                (b"tag", _) => options.tags.push(note(value()?)?),
                (b"type", _) => options.content_type = note(value()?)?,
                (b"tiers", _) => options.read_tiers(value()?)?,
                (b"durability", _) => options.durability = durability(value()?)?,
                (b"nx", None) => options.condition = Some(Condition::Absent),
                (b"xx", None) => options.condition = Some(Condition::Present),
                (b"ifversion", None) => options.condition = Some(Condition::Version(value()?)),
                (b"lease", _) => options.lease = Some(value()?),
                _ => return Err(CommandError::Syntax),
            }
        }
        if options.tags.len() > MAX_TAGS {
            return Err(CommandError::Invalid("a key takes at most 32 tags"));
        }
        if options.durability == Durability::Disk && options.placement == Placement::MemoryOnly {
            return Err(CommandError::Invalid("DURABILITY disk needs L3 among the TIERS"));
        }
        Ok(options)
    }

    pub fn needs_value(&self) -> bool {
        matches!(self.condition, Some(Condition::Version(_)))
    }

    fn read_tiers(&mut self, list: &[u8]) -> Outcome {
        let mut names_memory = false;
        for tier in list.split(|&byte| byte == b',') {
            match &*Keyword::new(tier.trim_ascii()) {
                b"l2" => names_memory = true,
                b"l3" => self.names_disk = true,
                _ => return Err(CommandError::Invalid("the TIERS of a write are L2, L3 or both; reads fill L1")),
            }
        }
        self.placement = match (names_memory, self.names_disk) {
            (true, false) => Placement::MemoryOnly,
            (false, true) => Placement::DiskOnly,
            _ => Placement::AsPolicy,
        };
        Ok(())
    }
}

pub fn set(context: &mut Context, request: Request) -> Outcome {
    let (key, value, options) = (request.arg(1), request.arg(2), WriteOptions::parse(request)?);
    context.keyspace.check_size(key, value.len())?;
    if (options.names_disk || options.durability == Durability::Disk) && !context.keyspace.reaches_disk(key) {
        return Err(CommandError::Invalid("this key cannot go to disk: its policy or its node has no L3"));
    }
    let goes_ahead = holds(options.condition, context, key)?
        && options.lease.is_none_or(|token| context.keyspace.release_lease(key, token, &options.tags));
    if !goes_ahead {
        context.reply.null();
        return Ok(());
    }
    let expiry = options.ttl_ms.map_or(Expiry::Unspecified, |ttl_ms| Expiry::At(context.keyspace.now_ms() + ttl_ms));
    let notes = Notes::encode(options.placement, options.content_type, &options.tags);
    context.keyspace.put_noted(key, value, Notes(&notes), expiry);
    context.reply.bulk(version_of(value).as_bytes());
    Ok(())
}

pub fn del(context: &mut Context, request: Request) -> Outcome {
    let condition = match request.len() {
        2 => None,
        4 if request.arg(2).eq_ignore_ascii_case(b"ifversion") => Some(Condition::Version(request.arg(3))),
        _ => return Err(CommandError::Syntax),
    };
    if holds(condition, context, request.arg(1))? {
        let was_there = context.keyspace.remove(request.arg(1));
        context.reply.integer(was_there.into());
    } else {
        context.reply.null();
    }
    Ok(())
}

pub fn release(context: &mut Context, request: Request) -> Outcome {
    let was_good = context.keyspace.release_lease(request.arg(1), request.arg(2), &[]);
    context.reply.integer(was_good.into());
    Ok(())
}

fn holds(condition: Option<Condition<'_>>, context: &Context, key: &[u8]) -> Result<bool, CommandError> {
    Ok(match condition {
        None => true,
        Some(Condition::Absent) => context.keyspace.peek(key).is_none(),
        Some(Condition::Present) => context.keyspace.peek(key).is_some(),
        Some(Condition::Version(version)) => {
            context.keyspace.peek(key).string()?.is_some_and(|value| version_of(value).as_bytes() == version)
        }
    })
}

fn duration_ms(argument: &[u8], unit_ms: i64) -> Result<u64, CommandError> {
    let duration_ms = integer(argument)?.checked_mul(unit_ms).filter(|ms| (1..i64::MAX / 2).contains(ms));
    duration_ms.map(i64::unsigned_abs).ok_or(CommandError::InvalidExpireTime("epsilon.set"))
}

fn durability(argument: &[u8]) -> Result<Durability, CommandError> {
    match &*Keyword::new(argument) {
        b"memory" => Ok(Durability::Memory),
        b"replicated" => Ok(Durability::Replicated),
        b"disk" => Ok(Durability::Disk),
        _ => Err(CommandError::Invalid("DURABILITY is memory, replicated or disk")),
    }
}

fn note(argument: &[u8]) -> Result<&[u8], CommandError> {
    let is_fit = (1..=MAX_NOTE_BYTES).contains(&argument.len())
        && str::from_utf8(argument).is_ok_and(|text| !text.contains(char::is_control));
    is_fit.then_some(argument).ok_or(CommandError::Invalid("a tag or a content type is 1 to 255 bytes of text"))
}
