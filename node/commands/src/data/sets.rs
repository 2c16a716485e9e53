//! Sets.

use std::collections::HashSet;

use epsilon_resp::{Reply, Request, parse_integer};
use epsilon_values::{Change, Collection, Keyspace, Set};

use super::Outcome;
use super::collections::{cardinality_limit, grow, key_count, pop_count, remove_members, scan_step, store_and_count};
use super::sampling::distinct_positions;
use super::typed::Typed;
use crate::scan::parse_cursor;
use crate::{CommandError, Context};

/// Up to this size Redis keeps a set of integers sorted.
pub(super) const MAX_INTEGER_SET_MEMBERS: usize = 512;

pub fn sadd(context: &mut Context, request: Request) -> Outcome {
    let set = context.keyspace.peek(request.arg(1)).set()?;
    let new: Vec<_> = request.args_from(2).filter(|member| !set.contains(member)).collect();
    let added = if new.is_empty() { 0 } else { grow(context, request.arg(1), &Change::AddMembers(new))?.added() };
    context.reply.count(added);
    Ok(())
}

pub fn srem(context: &mut Context, request: Request) -> Outcome {
    let set = context.keyspace.peek(request.arg(1)).set()?;
    let (len, found) = (set.len(), request.args_from(2).filter(|member| set.contains(member)).collect());
    remove_members(context, request.arg(1), len, found)
}

pub fn smove(context: &mut Context, request: Request) -> Outcome {
    let (source, destination, member) = (request.arg(1), request.arg(2), request.arg(3));
    let set = context.keyspace.peek(source).set()?;
    let is_there_already = !set.is_empty() && context.keyspace.peek(destination).set()?.contains(member);
    let is_member = set.contains(member);
    if is_member && source != destination {
        if !is_there_already {
            grow(context, destination, &Change::AddMembers(vec![member]))?;
        }
        context.keyspace.change(source, &Change::Remove(vec![member]));
    }
    context.reply.integer(is_member.into());
    Ok(())
}

pub fn spop(context: &mut Context, request: Request) -> Outcome {
    let (key, count) = (request.arg(1), pop_count(request)?);
    let set = context.keyspace.read(key).set()?;
    let positions = distinct_positions(context.random, set.len(), count.unwrap_or(1));
    let popped: Vec<_> = positions.into_iter().map(|position| set.at(position).to_vec()).collect();
    let popped: Vec<_> = popped.iter().map(Vec::as_slice).collect();
    match count {
        Some(_) => write_set(context.reply, popped.clone()),
        None => context.reply.bulk_or_null(popped.first().copied()),
    }
    if !popped.is_empty() {
        context.keyspace.change(key, &Change::Remove(popped));
    }
    Ok(())
}

pub fn scard(context: &mut Context, request: Request) -> Outcome {
    context.reply.count(context.keyspace.read(request.arg(1)).set()?.len());
    Ok(())
}

pub fn sismember(context: &mut Context, request: Request) -> Outcome {
    context.reply.integer(context.keyspace.read(request.arg(1)).set()?.contains(request.arg(2)).into());
    Ok(())
}

pub fn smismember(context: &mut Context, request: Request) -> Outcome {
    let set = context.keyspace.read(request.arg(1)).set()?;
    context.reply.array(request.len() - 2);
    request.args_from(2).for_each(|member| context.reply.integer(set.contains(member).into()));
    Ok(())
}

pub fn smembers(context: &mut Context, request: Request) -> Outcome {
    write_set(context.reply, context.keyspace.read(request.arg(1)).set()?.iter().collect());
    Ok(())
}

pub fn sscan(context: &mut Context, request: Request) -> Outcome {
    let (cursor, set) = (parse_cursor(request.arg(2))?, context.keyspace.read(request.arg(1)).set()?);
    let found = scan_step(context.reply, cursor, request, set.len(), |position| set.at(position))?;
    context.reply.array(found.len());
    write_members(context.reply, found.into_iter().map(|position| set.at(position)).collect());
    Ok(())
}

fn write_set(reply: &mut Reply, members: Vec<&[u8]>) {
    reply.set(members.len());
    write_members(reply, members);
}

fn write_members(reply: &mut Reply, mut members: Vec<&[u8]>) {
    // Redis promises no order, but applications have come to expect this one.
    if members.len() <= MAX_INTEGER_SET_MEMBERS && members.iter().all(|member| parse_integer(member).is_some()) {
        members.sort_by_cached_key(|member| parse_integer(member));
    }
    members.into_iter().for_each(|member| reply.bulk(member));
}

fn read_sets<'a, 'k>(
    keyspace: &'a mut dyn Keyspace,
    keys: impl Iterator<Item = &'k [u8]> + Clone,
) -> Result<Vec<&'a Set>, CommandError> {
    keys.clone().for_each(|key| _ = keyspace.read(key));
    keys.map(|key| keyspace.peek(key).set()).collect()
}

type Operation = fn(Vec<&Set>) -> Vec<&[u8]>;

fn common_members(mut sets: Vec<&Set>) -> impl Iterator<Item = &[u8]> {
    sets.sort_by_key(|set| set.len());
    sets[0].iter().filter(move |member| sets[1..].iter().all(|set| set.contains(member)))
}

fn intersection(sets: Vec<&Set>) -> Vec<&[u8]> {
    common_members(sets).collect()
}

fn union(sets: Vec<&Set>) -> Vec<&[u8]> {
    let mut seen = HashSet::new();
    sets.into_iter().flat_map(Set::iter).filter(|member| seen.insert(*member)).collect()
}

fn difference(sets: Vec<&Set>) -> Vec<&[u8]> {
    sets[0].iter().filter(|member| !sets[1..].iter().any(|set| set.contains(member))).collect()
}

fn answer(context: &mut Context, request: Request, operation: Operation) -> Outcome {
    write_set(context.reply, operation(read_sets(context.keyspace, request.args_from(1))?));
    Ok(())
}

fn keep(context: &mut Context, request: Request, operation: Operation) -> Outcome {
    let members = operation(read_sets(context.keyspace, request.args_from(2))?);
    let result = Collection::created_by(&Change::AddMembers(members));
    store_and_count(context, request.arg(1), result)
}

pub fn sinter(context: &mut Context, request: Request) -> Outcome {
    answer(context, request, intersection)
}

pub fn sunion(context: &mut Context, request: Request) -> Outcome {
    answer(context, request, union)
}

pub fn sdiff(context: &mut Context, request: Request) -> Outcome {
    answer(context, request, difference)
}

pub fn sinterstore(context: &mut Context, request: Request) -> Outcome {
    keep(context, request, intersection)
}

pub fn sunionstore(context: &mut Context, request: Request) -> Outcome {
    keep(context, request, union)
}

pub fn sdiffstore(context: &mut Context, request: Request) -> Outcome {
    keep(context, request, difference)
}

pub fn sintercard(context: &mut Context, request: Request) -> Outcome {
    let keys = key_count(request.arg(1))?;
    if keys > request.len() - 2 {
        return Err(CommandError::Invalid("Number of keys can't be greater than number of args"));
    }
    let limit = cardinality_limit(request.args_from(keys + 2))?;
    let sets = read_sets(context.keyspace, request.args_from(2).take(keys))?;
    context.reply.count(common_members(sets).take(limit).count());
    Ok(())
}
