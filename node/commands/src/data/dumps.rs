//! `DUMP` and `RESTORE`, with payloads that Redis and Valkey exchange too.

use epsilon_resp::Request;
use epsilon_values::{Expiry, NewValue};

use super::Outcome;
use super::expiry::{TimeFormat, future};
use crate::arguments::{integer, option_value};
use crate::rdb::{self, Restored};
use crate::{CommandError, Context, Keyword};

pub fn dump(context: &mut Context, request: Request) -> Outcome {
    context.reply.bulk_or_null(context.keyspace.read(request.arg(1)).map(|entry| rdb::dump(entry.value)).as_deref());
    Ok(())
}

pub fn restore(context: &mut Context, request: Request) -> Outcome {
    let (key, now_ms) = (request.arg(1), context.keyspace.now_ms());
    let (mut replaces, mut format) = (false, TimeFormat::MILLISECONDS);
    let mut arguments = request.args_from(4);
    while let Some(option) = arguments.next() {
        match &*Keyword::new(option) {
            b"replace" => replaces = true,
            b"absttl" => format = TimeFormat::UNIX_MILLISECONDS,
            // Hints for Redis's eviction, which Redis itself drops under a policy that has no use for them.
            b"idletime" if integer(option_value(&mut arguments)?)? < 0 => {
                return Err(CommandError::Invalid("Invalid IDLETIME value, must be >= 0"));
            }
            b"freq" if u8::try_from(integer(option_value(&mut arguments)?)?).is_err() => {
                return Err(CommandError::Invalid("Invalid FREQ value, must be >= 0 and <= 255"));
            }
            b"idletime" | b"freq" => {}
            _ => return Err(CommandError::Syntax),
        }
    }
    if !replaces && context.keyspace.peek(key).is_some() {
        return Err(CommandError::BusyKey);
    }
    let expiry = match integer(request.arg(2))? {
        ..0 => return Err(CommandError::Invalid("Invalid TTL value, must be >= 0")),
        0 => Some(Expiry::Unspecified),
        time => future(format.to_unix_ms(time, now_ms).ok_or(CommandError::InvalidExpireTime("restore"))?, now_ms),
    };
    match (rdb::restore(request.arg(3), &|bytes| context.keyspace.check_size(key, bytes))?, expiry) {
        (_, None) => _ = context.keyspace.remove(key),
        (Restored::String(value), Some(expiry)) => context.put_string(key, &value, expiry)?,
        (Restored::Collection(collection), Some(expiry)) => {
            context.keyspace.check_size(key, collection.heap_bytes())?;
            context.keyspace.put(key, NewValue::Collection(collection), expiry);
        }
    }
    context.reply.ok();
    Ok(())
}
