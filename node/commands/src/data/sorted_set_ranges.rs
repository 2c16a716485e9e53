//! Ranges of a sorted set. Each way of giving one, by rank, by score or by member, comes down to a range of ranks.

use std::ops::Range;

use epsilon_resp::{Arguments, Request};
use epsilon_values::{Change, Collection, End, SortedSet};

use super::Outcome;
use super::collections::{index_range, store_and_count, walk};
use super::sorted_sets::write_members;
use super::typed::Typed;
use crate::arguments::{integer, option_value, parse_lenient_double};
use crate::{CommandError, Context, Keyword};

#[derive(Clone, Copy, PartialEq, Eq)]
enum By {
    Rank,
    Score,
    Member,
}

enum Interval<'a> {
    Ranks(i64, i64),
    Scores(Cut<f64>, Cut<f64>),
    Members(Cut<&'a [u8]>, Cut<&'a [u8]>),
}

/// A place between members.
#[derive(Clone, Copy)]
enum Cut<T> {
    Start,
    Before(T),
    After(T),
    End,
}

impl<T: PartialOrd + Copy> Cut<T> {
    /// The cut at one end of an interval.
    fn new(value: T, is_included: bool, end: End) -> Self {
        if is_included == (end == End::Front) { Cut::Before(value) } else { Cut::After(value) }
    }

    fn is_above(self, value: T) -> bool {
        match self {
            Cut::Start => false,
            Cut::Before(limit) => value < limit,
            Cut::After(limit) => value <= limit,
            Cut::End => true,
        }
    }
}

fn score_cut(argument: &[u8], end: End) -> Result<Cut<f64>, CommandError> {
    let excluded = argument.strip_prefix(b"(");
    let score = parse_lenient_double(excluded.unwrap_or(argument));
    Ok(Cut::new(score.ok_or(CommandError::Invalid("min or max is not a float"))?, excluded.is_none(), end))
}

fn member_cut(argument: &[u8], end: End) -> Result<Cut<&[u8]>, CommandError> {
    match argument {
        b"-" => Ok(Cut::Start),
        b"+" => Ok(Cut::End),
        [bracket @ (b'[' | b'('), member @ ..] => Ok(Cut::new(member, *bracket == b'[', end)),
        _ => Err(CommandError::Invalid("min or max not valid string range item")),
    }
}

impl<'a> Interval<'a> {
    fn parse(by: By, low: &'a [u8], high: &'a [u8]) -> Result<Self, CommandError> {
        Ok(match by {
            By::Rank => Self::Ranks(integer(low)?, integer(high)?),
            By::Score => Self::Scores(score_cut(low, End::Front)?, score_cut(high, End::Back)?),
            By::Member => Self::Members(member_cut(low, End::Front)?, member_cut(high, End::Back)?),
        })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let [start, end] = match *self {
            Self::Ranks(start, end) => return index_range(start, end, set.len()),
            Self::Scores(low, high) => [low, high].map(|cut| set.count_scores(|score| cut.is_above(score))),
            Self::Members(low, high) => [low, high].map(|cut| set.count_members(|member| cut.is_above(member))),
        };
        start.min(end)..end
    }
}

/// The arguments of `ZRANGE` and its kin, from the interval on.
struct Query<'a> {
    interval: Interval<'a>,
    from: End,
    offset: usize,
    limit: usize,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// The older commands fix `by` and `from` in their names; `ZRANGE` leaves both to its options.
    fn parse(mut arguments: Arguments<'a>, fixed: Option<(By, End)>, stores: bool) -> Result<Self, CommandError> {
        let (first, second) = (option_value(&mut arguments)?, option_value(&mut arguments)?);
        let (mut by, mut from) = fixed.unzip();
        let (mut offset, mut limit, mut with_scores) = (0, -1, false);
        while let Some(option) = arguments.next() {
            match &*Keyword::new(option) {
                b"withscores" if !stores => with_scores = true,
                b"limit" if arguments.len() >= 2 => {
                    offset = integer(option_value(&mut arguments)?)?;
                    limit = integer(option_value(&mut arguments)?)?;
                }
                b"rev" if from.is_none() => from = Some(End::Back),
                b"byscore" if by.is_none() => by = Some(By::Score),
                b"bylex" if by.is_none() => by = Some(By::Member),
                _ => return Err(CommandError::Syntax),
            }
        }
        let (by, from) = (by.unwrap_or(By::Rank), from.unwrap_or(End::Front));
        if by == By::Rank && limit != -1 {
            return Err(CommandError::Invalid(
                "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if by == By::Member && with_scores {
            return Err(CommandError::Invalid("syntax error, WITHSCORES not supported in combination with BYLEX"));
        }
        let (low, high) = if from == End::Back && by != By::Rank { (second, first) } else { (first, second) };
        // A negative offset skips everything, and a negative limit takes everything.
        let [offset, limit] = [offset, limit].map(|number| usize::try_from(number).unwrap_or(usize::MAX));
        Ok(Self { interval: Interval::parse(by, low, high)?, from, offset, limit, with_scores })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let Range { start, end } = self.interval.ranks(set);
        let skipped = self.offset.min(end - start);
        let taken = self.limit.min(end - start - skipped);
        match (&self.interval, self.from) {
            (Interval::Ranks(..), End::Front) => start..end,
            (Interval::Ranks(..), End::Back) => set.len() - end..set.len() - start,
            (_, End::Front) => start + skipped..start + skipped + taken,
            (_, End::Back) => end - skipped - taken..end - skipped,
        }
    }
}

fn answer(context: &mut Context, request: Request, fixed: Option<(By, End)>) -> Outcome {
    let query = Query::parse(request.args_from(2), fixed, false)?;
    let set = context.keyspace.read(request.arg(1)).sorted_set()?;
    let ranks = query.ranks(set);
    write_members(context.reply, ranks.len(), walk(query.from, set.range(ranks)), query.with_scores);
    Ok(())
}

pub fn zrange(context: &mut Context, request: Request) -> Outcome {
    answer(context, request, None)
}

pub fn zrevrange(context: &mut Context, request: Request) -> Outcome {
    answer(context, request, Some((By::Rank, End::Back)))
}

pub fn zrangebyscore(context: &mut Context, request: Request) -> Outcome {
    answer(context, request, Some((By::Score, End::Front)))
}

pub fn zrevrangebyscore(context: &mut Context, request: Request) -> Outcome {
    answer(context, request, Some((By::Score, End::Back)))
}

pub fn zrangebylex(context: &mut Context, request: Request) -> Outcome {
    answer(context, request, Some((By::Member, End::Front)))
}

pub fn zrevrangebylex(context: &mut Context, request: Request) -> Outcome {
    answer(context, request, Some((By::Member, End::Back)))
}

pub fn zrangestore(context: &mut Context, request: Request) -> Outcome {
    let query = Query::parse(request.args_from(3), None, true)?;
    let set = context.keyspace.read(request.arg(2)).sorted_set()?;
    let result = Collection::created_by(&Change::SetScores(set.range(query.ranks(set)).collect()));
    store_and_count(context, request.arg(1), result)
}

pub fn zcount(context: &mut Context, request: Request) -> Outcome {
    count(context, request, By::Score)
}

pub fn zlexcount(context: &mut Context, request: Request) -> Outcome {
    count(context, request, By::Member)
}

fn count(context: &mut Context, request: Request, by: By) -> Outcome {
    let interval = Interval::parse(by, request.arg(2), request.arg(3))?;
    context.reply.count(interval.ranks(context.keyspace.read(request.arg(1)).sorted_set()?).len());
    Ok(())
}

pub fn zremrangebyrank(context: &mut Context, request: Request) -> Outcome {
    remove(context, request, By::Rank)
}

pub fn zremrangebyscore(context: &mut Context, request: Request) -> Outcome {
    remove(context, request, By::Score)
}

pub fn zremrangebylex(context: &mut Context, request: Request) -> Outcome {
    remove(context, request, By::Member)
}

fn remove(context: &mut Context, request: Request, by: By) -> Outcome {
    let interval = Interval::parse(by, request.arg(2), request.arg(3))?;
    let ranks = interval.ranks(context.keyspace.peek(request.arg(1)).sorted_set()?);
    context.reply.count(ranks.len());
    if !ranks.is_empty() {
        context.keyspace.change(request.arg(1), &Change::RemoveRanks(ranks));
    }
    Ok(())
}
