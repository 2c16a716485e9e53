//! Reading and writing strings, whole and in part.

use epsilon_resp::{Arguments, Request};
use epsilon_values::{Expiry, NewValue, Value};

use super::Outcome;
use super::expiry::{TimeFormat, future};
use super::typed::Typed;
use crate::arguments::{integer, option_value, pairs, string_range};
use crate::context::ReplyBudget;
use crate::{CommandError, Context, Keyword};

pub(super) const MAX_STRING_BYTES: usize = 512 << 20;
/// A longer new string is grown in the store, so that its leading zeros fill neither a buffer nor the replication log.
const MAX_PADDED_BYTES: usize = 16 << 10;

pub fn get(context: &mut Context, request: Request) -> Outcome {
    context.reply.bulk_or_null(context.keyspace.read(request.arg(1)).string()?);
    Ok(())
}

pub fn mget(context: &mut Context, request: Request) -> Outcome {
    let budget = ReplyBudget::for_lookups(context);
    context.reply.array(request.len() - 1);
    for key in request.args_from(1) {
        budget.check(context.reply)?;
        match context.keyspace.read(key).map(|entry| entry.value) {
            Some(Value::String(value)) => context.reply.bulk(value),
            _ => context.reply.null(),
        }
    }
    Ok(())
}

/// What `SET` and `GETEX` ask of the deadline.
#[derive(Clone, Copy, Default)]
enum Deadline<'a> {
    #[default]
    Unspecified,
    Keep,
    Persist,
    Time(TimeFormat, &'a [u8]),
}

impl Deadline<'_> {
    /// `None`: it has passed.
    fn resolve(self, now_ms: u64, command: &'static str) -> Result<Option<Expiry>, CommandError> {
        Ok(match self {
            Deadline::Unspecified => Some(Expiry::Unspecified),
            Deadline::Keep => Some(Expiry::Keep),
            Deadline::Persist => Some(Expiry::Never),
            Deadline::Time(format, time) => {
                let time = Some(integer(time)?).filter(|time| *time > 0);
                let at_ms = time.and_then(|time| format.to_unix_ms(time, now_ms));
                future(at_ms.ok_or(CommandError::InvalidExpireTime(command))?, now_ms)
            }
        })
    }
}

#[derive(Default)]
struct Options<'a> {
    deadline: Deadline<'a>,
    must_exist: Option<bool>,
    returns_former: bool,
}

impl<'a> Options<'a> {
    /// Reads the options of both `SET` and `GETEX`. One may be repeated, but not contradicted.
    fn parse(mut arguments: Arguments<'a>) -> Result<Self, CommandError> {
        use Deadline::{Keep, Persist, Time, Unspecified};
        let mut options = Self::default();
        while let Some(option) = arguments.next() {
            match (&*Keyword::new(option), options.deadline) {
                (b"nx", _) if options.must_exist != Some(true) => options.must_exist = Some(false),
                (b"xx", _) if options.must_exist != Some(false) => options.must_exist = Some(true),
                (b"get", _) => options.returns_former = true,
                (b"keepttl", Unspecified | Keep) => options.deadline = Keep,
                (b"persist", Unspecified | Persist) => options.deadline = Persist,
                (option, earlier) => {
                    let format = TimeFormat::of_option(option).ok_or(CommandError::Syntax)?;
                    if !matches!(earlier, Unspecified) && !matches!(earlier, Time(same, _) if same == format) {
                        return Err(CommandError::Syntax);
                    }
                    options.deadline = Time(format, option_value(&mut arguments)?);
                }
            }
        }
        Ok(options)
    }
}

pub fn set(context: &mut Context, request: Request) -> Outcome {
    let (key, value) = (request.arg(1), request.arg(2));
    if request.len() == 3 {
        context.put_string(key, value, Expiry::Unspecified)?;
        context.reply.ok();
        return Ok(());
    }
    match Options::parse(request.args_from(3))? {
        Options { deadline: Deadline::Persist, .. } => Err(CommandError::Syntax),
        options => set_with(context, key, value, options, "set"),
    }
}

pub fn setex(context: &mut Context, request: Request) -> Outcome {
    let options = Options { deadline: Deadline::Time(TimeFormat::SECONDS, request.arg(2)), ..Options::default() };
    set_with(context, request.arg(1), request.arg(3), options, "setex")
}

pub fn psetex(context: &mut Context, request: Request) -> Outcome {
    let options = Options { deadline: Deadline::Time(TimeFormat::MILLISECONDS, request.arg(2)), ..Options::default() };
    set_with(context, request.arg(1), request.arg(3), options, "psetex")
}

pub fn getset(context: &mut Context, request: Request) -> Outcome {
    set_with(context, request.arg(1), request.arg(2), Options { returns_former: true, ..Options::default() }, "getset")
}

fn set_with(context: &mut Context, key: &[u8], value: &[u8], options: Options, command: &'static str) -> Outcome {
    let expiry = options.deadline.resolve(context.keyspace.now_ms(), command)?;
    let is_allowed = options.must_exist.is_none_or(|must_exist| must_exist == context.keyspace.peek(key).is_some());
    match (options.returns_former, is_allowed) {
        (true, _) => context.reply.bulk_or_null(context.keyspace.read(key).string()?),
        (false, true) => context.reply.ok(),
        (false, false) => context.reply.null(),
    }
    match expiry {
        _ if !is_allowed => {}
        Some(expiry) => context.put_string(key, value, expiry)?,
        None => _ = context.keyspace.remove(key),
    }
    Ok(())
}

pub fn mset(context: &mut Context, request: Request) -> Outcome {
    put_pairs(context, request)?;
    context.reply.ok();
    Ok(())
}

pub fn msetnx(context: &mut Context, request: Request) -> Outcome {
    let all_are_new = pairs(request.args_from(1)).all(|(key, _)| context.keyspace.peek(key).is_none());
    if all_are_new {
        put_pairs(context, request)?;
    }
    context.reply.integer(all_are_new.into());
    Ok(())
}

fn put_pairs(context: &mut Context, request: Request) -> Outcome {
    pairs(request.args_from(1)).try_for_each(|(key, value)| context.keyspace.check_size(key, value.len()))?;
    for (key, value) in pairs(request.args_from(1)) {
        context.keyspace.put(key, NewValue::String(value), Expiry::Unspecified);
    }
    Ok(())
}

pub fn getdel(context: &mut Context, request: Request) -> Outcome {
    get(context, request)?;
    context.keyspace.remove(request.arg(1));
    Ok(())
}

pub fn getex(context: &mut Context, request: Request) -> Outcome {
    let (key, options) = (request.arg(1), Options::parse(request.args_from(2))?);
    if options.must_exist.is_some() || options.returns_former || matches!(options.deadline, Deadline::Keep) {
        return Err(CommandError::Syntax);
    }
    let expiry = options.deadline.resolve(context.keyspace.now_ms(), "getex")?;
    let value = context.keyspace.read(key).string()?;
    context.reply.bulk_or_null(value);
    if value.is_some() {
        match expiry {
            Some(Expiry::Unspecified) => {}
            Some(expiry) => context.keyspace.set_expiry(key, expiry),
            None => _ = context.keyspace.remove(key),
        }
    }
    Ok(())
}

pub fn strlen(context: &mut Context, request: Request) -> Outcome {
    context.reply.count(context.keyspace.read(request.arg(1)).string()?.map_or(0, <[u8]>::len));
    Ok(())
}

pub fn getrange(context: &mut Context, request: Request) -> Outcome {
    let (start, end) = (integer(request.arg(2))?, integer(request.arg(3))?);
    let value = context.keyspace.read(request.arg(1)).string()?.unwrap_or_default();
    context.reply.bulk(if end < start && start < 0 { b"" } else { &value[string_range(start, end, value.len())] });
    Ok(())
}

pub fn append(context: &mut Context, request: Request) -> Outcome {
    let (key, suffix) = (request.arg(1), request.arg(2));
    let len = context.keyspace.peek(key).string()?.map(<[u8]>::len);
    let new_len = write_at(context, key, len, len.unwrap_or(0), suffix)?;
    context.reply.count(new_len);
    Ok(())
}

pub fn setrange(context: &mut Context, request: Request) -> Outcome {
    let (key, bytes) = (request.arg(1), request.arg(3));
    let offset = integer(request.arg(2))?.try_into().map_err(|_| CommandError::Invalid("offset is out of range"))?;
    let len = context.keyspace.peek(key).string()?.map(<[u8]>::len);
    let new_len = if bytes.is_empty() { len.unwrap_or(0) } else { write_at(context, key, len, offset, bytes)? };
    context.reply.count(new_len);
    Ok(())
}

/// Writes into a string of length `len`, or into a new one if that is `None`. Returns the length afterwards.
pub(super) fn write_at(
    context: &mut Context,
    key: &[u8],
    len: Option<usize>,
    offset: usize,
    bytes: &[u8],
) -> Result<usize, CommandError> {
    let new_len = offset.saturating_add(bytes.len()).max(len.unwrap_or(0));
    if new_len > MAX_STRING_BYTES {
        return Err(CommandError::Invalid("string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    context.keyspace.check_size(key, new_len)?;
    match (len, offset) {
        (Some(_), _) => context.keyspace.patch(key, offset, bytes),
        (None, 0) => context.keyspace.put(key, NewValue::String(bytes), Expiry::Unspecified),
        (None, _) if new_len <= MAX_PADDED_BYTES => {
            let padded = [&[0; MAX_PADDED_BYTES][..offset], bytes].concat();
            context.keyspace.put(key, NewValue::String(&padded), Expiry::Unspecified);
        }
        (None, _) => {
            context.keyspace.put(key, NewValue::String(b""), Expiry::Unspecified);
            context.keyspace.patch(key, offset, bytes);
        }
    }
    Ok(new_len)
}
