//! Lists.

use epsilon_resp::Request;
use epsilon_values::{Change, End, List};

use super::Outcome;
use super::collections::{MultiPop, grow, index_range, nearest, parse_end, pop_count, walk};
use super::typed::Typed;
use crate::arguments::{at_least, integer, integer_within, option_value};
use crate::{CommandError, Context, Keyword};

const END_NAMES: [&str; 2] = ["left", "right"];

pub fn lpush(context: &mut Context, request: Request) -> Outcome {
    push(context, request, End::Front)
}

pub fn rpush(context: &mut Context, request: Request) -> Outcome {
    push(context, request, End::Back)
}

pub fn lpushx(context: &mut Context, request: Request) -> Outcome {
    push_if_present(context, request, End::Front)
}

pub fn rpushx(context: &mut Context, request: Request) -> Outcome {
    push_if_present(context, request, End::Back)
}

fn push(context: &mut Context, request: Request, end: End) -> Outcome {
    let growth = grow(context, request.arg(1), &Change::Push { end, elements: request.args_from(2).collect() })?;
    context.reply.count(growth.after);
    Ok(())
}

fn push_if_present(context: &mut Context, request: Request, end: End) -> Outcome {
    if context.keyspace.peek(request.arg(1)).is_some() {
        return push(context, request, end);
    }
    context.reply.count(0);
    Ok(())
}

pub fn lpop(context: &mut Context, request: Request) -> Outcome {
    pop(context, request, End::Front, "lpop")
}

pub fn rpop(context: &mut Context, request: Request) -> Outcome {
    pop(context, request, End::Back, "rpop")
}

fn pop(context: &mut Context, request: Request, end: End, command: &'static str) -> Outcome {
    if request.len() > 3 {
        return Err(CommandError::WrongArity(command));
    }
    let (key, count) = (request.arg(1), pop_count(request)?);
    match (context.keyspace.read(key).list()?.len(), count) {
        (0, None) => context.reply.null(),
        (0, Some(_)) => context.reply.null_array(),
        (len, Some(count)) => context.reply.array(count.min(len)),
        (_, None) => {}
    }
    take_elements(context, key, end, count.unwrap_or(1))
}

pub fn lmpop(context: &mut Context, request: Request) -> Outcome {
    let MultiPop { keys, end, count } = MultiPop::parse(request, END_NAMES)?;
    for key in keys {
        if let len @ 1.. = context.keyspace.read(key).list()?.len() {
            context.reply.array(2);
            context.reply.bulk(key);
            context.reply.array(count.min(len));
            return take_elements(context, key, end, count);
        }
    }
    context.reply.null_array();
    Ok(())
}

/// Writes up to `count` elements, with no header, and removes them.
fn take_elements(context: &mut Context, key: &[u8], end: End, count: usize) -> Outcome {
    let list = context.keyspace.peek(key).list()?;
    let (len, taken) = (list.len(), nearest(end, count, list.len()));
    walk(end, taken.clone()).for_each(|index| context.reply.bulk(list.at(index)));
    if !taken.is_empty() {
        context.keyspace.change(key, &Change::Keep(if end == End::Front { taken.end..len } else { 0..taken.start }));
    }
    Ok(())
}

pub fn lmove(context: &mut Context, request: Request) -> Outcome {
    move_element(context, request, parse_end(request.arg(3), END_NAMES)?, parse_end(request.arg(4), END_NAMES)?)
}

pub fn rpoplpush(context: &mut Context, request: Request) -> Outcome {
    move_element(context, request, End::Back, End::Front)
}

fn move_element(context: &mut Context, request: Request, from: End, to: End) -> Outcome {
    let Some(element) = walk(from, context.keyspace.read(request.arg(1)).list()?.iter()).next().map(<[u8]>::to_vec)
    else {
        context.reply.null();
        return Ok(());
    };
    // Pushed first: that may be refused, and a list that is rotated must not be emptied on the way.
    grow(context, request.arg(2), &Change::Push { end: to, elements: vec![&element] })?;
    take_elements(context, request.arg(1), from, 1)
}

pub fn llen(context: &mut Context, request: Request) -> Outcome {
    context.reply.count(context.keyspace.read(request.arg(1)).list()?.len());
    Ok(())
}

fn existing_index(list: &List, argument: &[u8]) -> Result<Option<usize>, CommandError> {
    let index = integer(argument)?;
    Ok(index_range(index, index, list.len()).next())
}

pub fn lindex(context: &mut Context, request: Request) -> Outcome {
    let list = context.keyspace.read(request.arg(1)).list()?;
    let index = if list.is_empty() { None } else { existing_index(list, request.arg(2))? };
    context.reply.bulk_or_null(index.map(|index| list.at(index)));
    Ok(())
}

pub fn lset(context: &mut Context, request: Request) -> Outcome {
    let list = context.keyspace.peek(request.arg(1)).list()?;
    if list.is_empty() {
        return Err(CommandError::NoSuchKey);
    }
    let index = existing_index(list, request.arg(2))?.ok_or(CommandError::Invalid("index out of range"))?;
    grow(context, request.arg(1), &Change::Replace { index, element: request.arg(3) })?;
    context.reply.ok();
    Ok(())
}

pub fn lrange(context: &mut Context, request: Request) -> Outcome {
    let (start, end) = (integer(request.arg(2))?, integer(request.arg(3))?);
    let list = context.keyspace.read(request.arg(1)).list()?;
    let indexes = index_range(start, end, list.len());
    context.reply.array(indexes.len());
    indexes.for_each(|index| context.reply.bulk(list.at(index)));
    Ok(())
}

pub fn ltrim(context: &mut Context, request: Request) -> Outcome {
    let (key, start, end) = (request.arg(1), integer(request.arg(2))?, integer(request.arg(3))?);
    let len = context.keyspace.peek(key).list()?.len();
    let kept = index_range(start, end, len);
    if kept.len() < len {
        context.keyspace.change(key, &Change::Keep(kept));
    }
    context.reply.ok();
    Ok(())
}

pub fn linsert(context: &mut Context, request: Request) -> Outcome {
    let (key, side) = (request.arg(1), parse_end(request.arg(2), ["before", "after"])?);
    let list = context.keyspace.peek(key).list()?;
    let Some(pivot) = list.iter().position(|element| element == request.arg(3)) else {
        context.reply.integer(if list.is_empty() { 0 } else { -1 });
        return Ok(());
    };
    let change = Change::Insert { index: pivot + usize::from(side == End::Back), element: request.arg(4) };
    let growth = grow(context, key, &change)?;
    context.reply.count(growth.after);
    Ok(())
}

/// A number whose sign says which end to start from.
fn directed_count(argument: &[u8]) -> Result<(End, usize), CommandError> {
    let count = integer_within(argument, -i64::MAX..=i64::MAX)?;
    Ok((if count < 0 { End::Back } else { End::Front }, count.unsigned_abs() as usize))
}

fn zero_is_unlimited(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit }
}

pub fn lrem(context: &mut Context, request: Request) -> Outcome {
    let (key, (from, limit), element) = (request.arg(1), directed_count(request.arg(2))?, request.arg(3));
    let (list, limit) = (context.keyspace.peek(key).list()?, zero_is_unlimited(limit));
    let found = walk(from, list.iter()).filter(|other| *other == element).take(limit).count();
    if found > 0 {
        context.keyspace.change(key, &Change::RemoveEqual { from, limit: found, element });
    }
    context.reply.count(found);
    Ok(())
}

pub fn lpos(context: &mut Context, request: Request) -> Outcome {
    let (mut from, mut rank, mut count, mut max_compared) = (End::Front, 1, None, 0);
    let mut arguments = request.args_from(3);
    while let Some(option) = arguments.next() {
        let value = option_value(&mut arguments)?;
        match &*Keyword::new(option) {
            b"rank" if value == b"0" => {
                return Err(CommandError::Invalid(
                    "RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative to \
                     start from the end of the list",
                ));
            }
            b"rank" => (from, rank) = directed_count(value)?,
            b"count" => count = Some(at_least(0, value, "COUNT can't be negative")?),
            b"maxlen" => max_compared = at_least(0, value, "MAXLEN can't be negative")?,
            _ => return Err(CommandError::Syntax),
        }
    }
    let list = context.keyspace.read(request.arg(1)).list()?;
    let compared = walk(from, 0..list.len()).take(zero_is_unlimited(max_compared));
    let matches = compared.filter(|&index| list.at(index) == request.arg(2)).skip(rank - 1);
    let found: Vec<_> = matches.take(count.map_or(1, zero_is_unlimited)).collect();
    match count {
        Some(_) => context.reply.array(found.len()),
        None if found.is_empty() => context.reply.null(),
        None => {}
    }
    found.into_iter().for_each(|index| context.reply.count(index));
    Ok(())
}
