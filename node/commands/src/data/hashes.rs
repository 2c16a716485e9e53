//! Hashes.

use epsilon_resp::{Request, parse_integer};
use epsilon_values::Change;

use super::Outcome;
use super::collections::{Growth, grow, remove_members, scan_step};
use super::typed::Typed;
use crate::arguments::{integer, pairs};
use crate::context::ReplyBudget;
use crate::extended_float::ExtendedFloat;
use crate::scan::parse_cursor;
use crate::{CommandError, Context};

pub fn hset(context: &mut Context, request: Request) -> Outcome {
    let growth = set_fields(context, request, "hset")?;
    context.reply.count(growth.added());
    Ok(())
}

pub fn hmset(context: &mut Context, request: Request) -> Outcome {
    set_fields(context, request, "hmset")?;
    context.reply.ok();
    Ok(())
}

fn set_fields(context: &mut Context, request: Request, command: &'static str) -> Result<Growth, CommandError> {
    if request.len() % 2 == 1 {
        return Err(CommandError::WrongArity(command));
    }
    grow(context, request.arg(1), &Change::SetFields(pairs(request.args_from(2)).collect()))
}

pub fn hsetnx(context: &mut Context, request: Request) -> Outcome {
    if context.keyspace.peek(request.arg(1)).hash()?.get(request.arg(2)).is_none() {
        return hset(context, request);
    }
    context.reply.count(0);
    Ok(())
}

pub fn hincrby(context: &mut Context, request: Request) -> Outcome {
    let (key, field, increment) = (request.arg(1), request.arg(2), integer(request.arg(3))?);
    let current = context.keyspace.peek(key).hash()?.get(field).map_or(Some(0), parse_integer);
    let current = current.ok_or(CommandError::Invalid("hash value is not an integer"))?;
    let sum = current.checked_add(increment).ok_or(CommandError::Overflow)?;
    grow(context, key, &Change::SetFields(vec![(field, itoa::Buffer::new().format(sum).as_bytes())]))?;
    context.reply.integer(sum);
    Ok(())
}

pub fn hincrbyfloat(context: &mut Context, request: Request) -> Outcome {
    let (key, field) = (request.arg(1), request.arg(2));
    let increment = ExtendedFloat::parse(request.arg(3)).ok_or(CommandError::NotAFloat)?;
    if !increment.is_finite() {
        return Err(CommandError::Invalid("value is NaN or Infinity"));
    }
    let current = context.keyspace.peek(key).hash()?.get(field).map_or(Some(ExtendedFloat::ZERO), ExtendedFloat::parse);
    let sum = current.ok_or(CommandError::Invalid("hash value is not a float"))?.sum_text(increment)?;
    grow(context, key, &Change::SetFields(vec![(field, sum.as_bytes())]))?;
    context.reply.bulk(sum.as_bytes());
    Ok(())
}

pub fn hdel(context: &mut Context, request: Request) -> Outcome {
    let hash = context.keyspace.peek(request.arg(1)).hash()?;
    let (len, found) = (hash.len(), request.args_from(2).filter(|field| hash.get(field).is_some()).collect());
    remove_members(context, request.arg(1), len, found)
}

pub fn hget(context: &mut Context, request: Request) -> Outcome {
    context.reply.bulk_or_null(context.keyspace.read(request.arg(1)).hash()?.get(request.arg(2)));
    Ok(())
}

pub fn hmget(context: &mut Context, request: Request) -> Outcome {
    let (budget, hash) = (ReplyBudget::for_lookups(context), context.keyspace.read(request.arg(1)).hash()?);
    context.reply.array(request.len() - 2);
    for field in request.args_from(2) {
        budget.check(context.reply)?;
        context.reply.bulk_or_null(hash.get(field));
    }
    Ok(())
}

pub fn hexists(context: &mut Context, request: Request) -> Outcome {
    context.reply.integer(context.keyspace.read(request.arg(1)).hash()?.get(request.arg(2)).is_some().into());
    Ok(())
}

pub fn hstrlen(context: &mut Context, request: Request) -> Outcome {
    context.reply.count(context.keyspace.read(request.arg(1)).hash()?.get(request.arg(2)).map_or(0, <[u8]>::len));
    Ok(())
}

pub fn hlen(context: &mut Context, request: Request) -> Outcome {
    context.reply.count(context.keyspace.read(request.arg(1)).hash()?.len());
    Ok(())
}

pub fn hgetall(context: &mut Context, request: Request) -> Outcome {
    let hash = context.keyspace.read(request.arg(1)).hash()?;
    context.reply.map(hash.len());
    hash.iter().flat_map(<[_; 2]>::from).for_each(|bytes| context.reply.bulk(bytes));
    Ok(())
}

pub fn hkeys(context: &mut Context, request: Request) -> Outcome {
    let hash = context.keyspace.read(request.arg(1)).hash()?;
    context.reply.array(hash.len());
    hash.iter().for_each(|(field, _)| context.reply.bulk(field));
    Ok(())
}

pub fn hvals(context: &mut Context, request: Request) -> Outcome {
    let hash = context.keyspace.read(request.arg(1)).hash()?;
    context.reply.array(hash.len());
    hash.iter().for_each(|(_, value)| context.reply.bulk(value));
    Ok(())
}

pub fn hscan(context: &mut Context, request: Request) -> Outcome {
    let (cursor, hash) = (parse_cursor(request.arg(2))?, context.keyspace.read(request.arg(1)).hash()?);
    let found = scan_step(context.reply, cursor, request, hash.len(), |position| hash.at(position).0)?;
    context.reply.array(found.len() * 2);
    found
        .into_iter()
        .map(|position| hash.at(position))
        .flat_map(<[_; 2]>::from)
        .for_each(|bytes| context.reply.bulk(bytes));
    Ok(())
}
