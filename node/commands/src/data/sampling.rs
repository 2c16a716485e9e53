//! Random members: `SRANDMEMBER`, `HRANDFIELD` and `ZRANDMEMBER`.

use std::collections::HashMap;

use epsilon_resp::{Protocol, Reply, Request};
use epsilon_values::{Collection, Kind};

use super::Outcome;
use super::typed::Typed;
use crate::arguments::integer_within;
use crate::context::ReplyBudget;
use crate::{CommandError, Context};

pub fn srandmember(context: &mut Context, request: Request) -> Outcome {
    if request.len() > 3 {
        return Err(CommandError::Syntax);
    }
    sample(context, request, Kind::Set, false)
}

pub fn hrandfield(context: &mut Context, request: Request) -> Outcome {
    sample(context, request, Kind::Hash, request.len() == 4 && request.arg(3).eq_ignore_ascii_case(b"withvalues"))
}

pub fn zrandmember(context: &mut Context, request: Request) -> Outcome {
    sample(context, request, Kind::SortedSet, request.len() == 4 && request.arg(3).eq_ignore_ascii_case(b"withscores"))
}

fn sample(context: &mut Context, request: Request, kind: Kind, with_values: bool) -> Outcome {
    let count = request.get(2).map(|count| integer_within(count, -i64::MAX..=i64::MAX)).transpose()?;
    if request.len() > 3 && !with_values {
        return Err(CommandError::Syntax);
    }
    if with_values && count.is_some_and(|count| count.abs() > i64::MAX / 2) {
        return Err(CommandError::Invalid("value is out of range"));
    }
    let Context { keyspace, reply, random } = context;
    let max_reply_bytes = keyspace.max_reply_bytes();
    let Some(collection) = keyspace.read(request.arg(1)).collection(kind)? else {
        if count.is_some() {
            reply.array(0)
        } else {
            reply.null()
        }
        return Ok(());
    };
    let len = collection.len();
    match count {
        None => write_member(reply, collection, random.usize(..len), false),
        Some(count @ 0..) => {
            let positions = distinct_positions(random, len, count as usize);
            start_members(reply, positions.len(), with_values);
            positions.into_iter().for_each(|position| write_member(reply, collection, position, with_values));
        }
        Some(repeats) => {
            let budget = ReplyBudget::for_repeats(reply, max_reply_bytes);
            start_members(reply, repeats.unsigned_abs() as usize, with_values);
            for _ in repeats..0 {
                budget.check(reply)?;
                write_member(reply, collection, random.usize(..len), with_values);
            }
        }
    }
    Ok(())
}

/// `count` different positions below `len`, or all of them, at a cost that depends on how many are returned.
pub(super) fn distinct_positions(random: &mut fastrand::Rng, len: usize, count: usize) -> Vec<usize> {
    if count >= len {
        return (0..len).collect();
    }
    // The first steps of a shuffle, over an array of which only the displaced items are stored.
    let mut displaced = HashMap::new();
    let draw = |step: usize| {
        let (chosen, replacement) = (random.usize(step..len), displaced.get(&step).copied().unwrap_or(step));
        displaced.insert(chosen, replacement).unwrap_or(chosen)
    };
    (0..count).map(draw).collect()
}

/// Members with values are one flat array in RESP2, and an array of pairs in RESP3.
pub(super) fn start_members(reply: &mut Reply, members: usize, with_values: bool) {
    reply.array(if with_values && reply.protocol == Protocol::Resp2 { members * 2 } else { members });
}

pub(super) fn start_pair(reply: &mut Reply) {
    if reply.protocol == Protocol::Resp3 {
        reply.array(2);
    }
}

fn write_member(reply: &mut Reply, collection: &Collection, position: usize, with_value: bool) {
    if with_value {
        start_pair(reply);
    }
    reply.bulk(match collection {
        Collection::Hash(hash) => hash.at(position).0,
        Collection::Set(set) => set.at(position),
        Collection::SortedSet(sorted_set) => sorted_set.at(position).0,
        Collection::List(list) => list.at(position),
    });
    match collection {
        Collection::Hash(hash) if with_value => reply.bulk(hash.at(position).1),
        Collection::SortedSet(sorted_set) if with_value => reply.double(sorted_set.at(position).1),
        _ => {}
    }
}
