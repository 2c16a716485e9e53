//! Strings as numbers.

use epsilon_resp::Request;
use epsilon_values::Expiry;

use super::Outcome;
use super::typed::Typed;
use crate::arguments::integer;
use crate::extended_float::ExtendedFloat;
use crate::{CommandError, Context};

pub fn incr(context: &mut Context, request: Request) -> Outcome {
    add(context, request.arg(1), 1)
}

pub fn decr(context: &mut Context, request: Request) -> Outcome {
    add(context, request.arg(1), -1)
}

pub fn incrby(context: &mut Context, request: Request) -> Outcome {
    add(context, request.arg(1), integer(request.arg(2))?)
}

pub fn decrby(context: &mut Context, request: Request) -> Outcome {
    let increment = integer(request.arg(2))?.checked_neg().ok_or(CommandError::Invalid("decrement would overflow"))?;
    add(context, request.arg(1), increment)
}

fn add(context: &mut Context, key: &[u8], increment: i64) -> Outcome {
    let current = context.keyspace.peek(key).string()?.map_or(Ok(0), integer)?;
    let sum = current.checked_add(increment).ok_or(CommandError::Overflow)?;
    context.put_string(key, itoa::Buffer::new().format(sum).as_bytes(), Expiry::Keep)?;
    context.reply.integer(sum);
    Ok(())
}

pub fn incrbyfloat(context: &mut Context, request: Request) -> Outcome {
    let key = request.arg(1);
    let current = context.keyspace.peek(key).string()?.map_or(Some(ExtendedFloat::ZERO), ExtendedFloat::parse);
    let (current, increment) = current.zip(ExtendedFloat::parse(request.arg(2))).ok_or(CommandError::NotAFloat)?;
    let sum = current.sum_text(increment)?;
    context.put_string(key, sum.as_bytes(), Expiry::Keep)?;
    context.reply.bulk(sum.as_bytes());
    Ok(())
}
