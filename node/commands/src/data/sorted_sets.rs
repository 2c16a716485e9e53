//! Sorted sets, member by member.

use std::collections::HashMap;

use epsilon_resp::{Arguments, DoubleText, Reply, Request};
use epsilon_values::{Change, End};

use super::Outcome;
use super::collections::{MultiPop, grow, nearest, pop_count, remove_members, scan_step, walk};
use super::sampling::{start_members, start_pair};
use super::typed::Typed;
use crate::arguments::{pairs, parse_double};
use crate::scan::parse_cursor;
use crate::{CommandError, Context, Keyword};

#[derive(Default)]
struct AddOptions {
    only_new: bool,
    only_existing: bool,
    only_higher: bool,
    only_lower: bool,
    counts_changed: bool,
    increments: bool,
}

impl AddOptions {
    /// Returns the options, and the scores and members that follow them.
    fn parse(request: Request<'_>, increments: bool) -> Result<(Self, Arguments<'_>), CommandError> {
        let (mut options, mut first_score) = (Self { increments, ..Self::default() }, 2);
        for argument in request.args_from(2) {
            match &*Keyword::new(argument) {
                b"nx" => options.only_new = true,
                b"xx" => options.only_existing = true,
                b"gt" => options.only_higher = true,
                b"lt" => options.only_lower = true,
                b"ch" => options.counts_changed = true,
                b"incr" => options.increments = true,
                _ => break,
            }
            first_score += 1;
        }
        let rest = request.args_from(first_score);
        if rest.len() == 0 || rest.len() % 2 == 1 {
            Err(CommandError::Syntax)
        } else if options.only_new && options.only_existing {
            Err(CommandError::Invalid("XX and NX options at the same time are not compatible"))
        } else if u8::from(options.only_new) + u8::from(options.only_higher) + u8::from(options.only_lower) > 1 {
            Err(CommandError::Invalid("GT, LT, and/or NX options at the same time are not compatible"))
        } else if options.increments && rest.len() > 2 {
            Err(CommandError::Invalid("INCR option supports a single increment-element pair"))
        } else {
            Ok((options, rest))
        }
    }

    /// The score that a member is to have, or `None` if the options rule the write out.
    fn new_score(&self, current: Option<f64>, given: f64) -> Result<Option<f64>, CommandError> {
        let Some(current) = current else { return Ok((!self.only_existing).then_some(given)) };
        if self.only_new {
            return Ok(None);
        }
        let score = if self.increments { current + given } else { given };
        if score.is_nan() {
            return Err(CommandError::Invalid("resulting score is not a number (NaN)"));
        }
        let is_ruled_out = (self.only_higher && score <= current) || (self.only_lower && score >= current);
        Ok((!is_ruled_out).then_some(score))
    }
}

pub fn zadd(context: &mut Context, request: Request) -> Outcome {
    add(context, request, false)
}

pub fn zincrby(context: &mut Context, request: Request) -> Outcome {
    add(context, request, true)
}

fn add(context: &mut Context, request: Request, increments: bool) -> Outcome {
    let (key, (options, arguments)) = (request.arg(1), AddOptions::parse(request, increments)?);
    let given = pairs(arguments).map(|(score, member)| Some((member, parse_double(score)?)));
    let given: Vec<_> = given.collect::<Option<_>>().ok_or(CommandError::NotAFloat)?;
    let set = context.keyspace.peek(key).sorted_set()?;
    // A member may be named twice, and the second mention sees what the first did.
    let mut pending = HashMap::new();
    let (mut changes, mut last_score) = (Vec::new(), None);
    for &(member, score) in &given {
        let current = pending.get(member).copied().or_else(|| set.score(member));
        last_score = options.new_score(current, score)?;
        if let Some(score) = last_score.filter(|_| last_score != current) {
            changes.push((member, score));
            pending.extend((given.len() > 1).then_some((member, score)));
        }
    }
    let changed = changes.len();
    let added = if changed == 0 { 0 } else { grow(context, key, &Change::SetScores(changes))?.added() };
    if options.increments {
        write_score(context.reply, last_score);
    } else {
        context.reply.count(if options.counts_changed { changed } else { added });
    }
    Ok(())
}

pub fn zrem(context: &mut Context, request: Request) -> Outcome {
    let set = context.keyspace.peek(request.arg(1)).sorted_set()?;
    let (len, found) = (set.len(), request.args_from(2).filter(|member| set.score(member).is_some()).collect());
    remove_members(context, request.arg(1), len, found)
}

pub fn zcard(context: &mut Context, request: Request) -> Outcome {
    context.reply.count(context.keyspace.read(request.arg(1)).sorted_set()?.len());
    Ok(())
}

pub fn zscore(context: &mut Context, request: Request) -> Outcome {
    write_score(context.reply, context.keyspace.read(request.arg(1)).sorted_set()?.score(request.arg(2)));
    Ok(())
}

pub fn zmscore(context: &mut Context, request: Request) -> Outcome {
    let set = context.keyspace.read(request.arg(1)).sorted_set()?;
    context.reply.array(request.len() - 2);
    request.args_from(2).for_each(|member| write_score(context.reply, set.score(member)));
    Ok(())
}

pub fn zrank(context: &mut Context, request: Request) -> Outcome {
    rank(context, request, End::Front, "zrank")
}

pub fn zrevrank(context: &mut Context, request: Request) -> Outcome {
    rank(context, request, End::Back, "zrevrank")
}

fn rank(context: &mut Context, request: Request, from: End, command: &'static str) -> Outcome {
    let with_score = match request.len() {
        3 => false,
        4 if request.arg(3).eq_ignore_ascii_case(b"withscore") => true,
        4 => return Err(CommandError::Syntax),
        _ => return Err(CommandError::WrongArity(command)),
    };
    let (set, member) = (context.keyspace.read(request.arg(1)).sorted_set()?, request.arg(2));
    match set.rank(member).map(|rank| if from == End::Front { rank } else { set.len() - 1 - rank }) {
        Some(rank) if with_score => {
            context.reply.array(2);
            context.reply.count(rank);
            write_score(context.reply, set.score(member));
        }
        Some(rank) => context.reply.count(rank),
        None if with_score => context.reply.null_array(),
        None => context.reply.null(),
    }
    Ok(())
}

pub fn zpopmin(context: &mut Context, request: Request) -> Outcome {
    pop(context, request, End::Front)
}

pub fn zpopmax(context: &mut Context, request: Request) -> Outcome {
    pop(context, request, End::Back)
}

fn pop(context: &mut Context, request: Request, end: End) -> Outcome {
    let (key, count) = (request.arg(1), pop_count(request)?);
    let len = context.keyspace.read(key).sorted_set()?.len();
    match count {
        Some(count) => {
            start_members(context.reply, count.min(len), true);
            take_members(context, key, end, count, start_pair)
        }
        None => {
            context.reply.array(len.min(1) * 2);
            take_members(context, key, end, 1, |_| {})
        }
    }
}

pub fn zmpop(context: &mut Context, request: Request) -> Outcome {
    let MultiPop { keys, end, count } = MultiPop::parse(request, ["min", "max"])?;
    for key in keys {
        if let len @ 1.. = context.keyspace.read(key).sorted_set()?.len() {
            context.reply.array(2);
            context.reply.bulk(key);
            context.reply.array(count.min(len));
            return take_members(context, key, end, count, |reply| reply.array(2));
        }
    }
    context.reply.null_array();
    Ok(())
}

/// Writes up to `count` members with their scores, and removes them.
fn take_members(context: &mut Context, key: &[u8], end: End, count: usize, before_each: fn(&mut Reply)) -> Outcome {
    let set = context.keyspace.peek(key).sorted_set()?;
    let ranks = nearest(end, count, set.len());
    for (member, score) in walk(end, set.range(ranks.clone())) {
        before_each(context.reply);
        context.reply.bulk(member);
        context.reply.double(score);
    }
    if !ranks.is_empty() {
        context.keyspace.change(key, &Change::RemoveRanks(ranks));
    }
    Ok(())
}

pub fn zscan(context: &mut Context, request: Request) -> Outcome {
    let (cursor, set) = (parse_cursor(request.arg(2))?, context.keyspace.read(request.arg(1)).sorted_set()?);
    let found = scan_step(context.reply, cursor, request, set.len(), |position| set.at(position).0)?;
    let mut found: Vec<_> = found.into_iter().map(|position| set.at(position)).collect();
    sort_by_score(&mut found);
    context.reply.array(found.len() * 2);
    for (member, score) in found {
        context.reply.bulk(member);
        context.reply.bulk(DoubleText::new(score).as_bytes());
    }
    Ok(())
}

pub(super) fn sort_by_score(members: &mut [(&[u8], f64)]) {
    members.sort_unstable_by(|a, b| (a.1, a.0).partial_cmp(&(b.1, b.0)).expect("no score is NaN"));
}

fn write_score(reply: &mut Reply, score: Option<f64>) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

pub(super) fn write_members<'a>(
    reply: &mut Reply,
    len: usize,
    members: impl Iterator<Item = (&'a [u8], f64)>,
    with_scores: bool,
) {
    start_members(reply, len, with_scores);
    for (member, score) in members {
        if with_scores {
            start_pair(reply);
            reply.bulk(member);
            reply.double(score);
        } else {
            reply.bulk(member);
        }
    }
}
