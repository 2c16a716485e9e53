//! Unions, intersections and differences of sorted sets. A plain set may take part, with a score of 1 throughout.

use std::collections::HashMap;

use epsilon_resp::{Arguments, Request};
use epsilon_values::{Change, Collection, Keyspace, Set, SortedSet, Value};

use super::Outcome;
use super::collections::{cardinality_limit, store_and_count};
use super::sorted_sets::{sort_by_score, write_members};
use super::typed::Typed;
use crate::arguments::{integer, option_value, parse_double};
use crate::{CommandError, Context, Keyword};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

#[derive(Clone, Copy)]
enum Members<'a> {
    Plain(&'a Set),
    Sorted(&'a SortedSet),
}

#[derive(Clone, Copy)]
struct Input<'a> {
    members: Members<'a>,
    weight: f64,
}

impl<'a> Input<'a> {
    fn len(self) -> usize {
        match self.members {
            Members::Plain(set) => set.len(),
            Members::Sorted(set) => set.len(),
        }
    }

    fn weighted_score(self, member: &[u8]) -> Option<f64> {
        match self.members {
            Members::Plain(set) => set.contains(member).then_some(self.weight),
            Members::Sorted(set) => set.score(member).map(|score| score * self.weight),
        }
    }

    fn weighted_members(self) -> impl Iterator<Item = (&'a [u8], f64)> {
        (0..self.len()).map(move |position| {
            let (member, score) = match self.members {
                Members::Plain(set) => (set.at(position), 1.0),
                Members::Sorted(set) => set.at(position),
            };
            (member, zero_if_nan(score * self.weight))
        })
    }
}

/// Infinity times zero, and infinities of both signs added up, are zero to Redis.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

type Aggregate = fn(f64, f64) -> f64;

const SUM: Aggregate = |total, score| zero_if_nan(total + score);

/// Reads `numkeys key [key ...]`, and returns the options after them too.
fn read_inputs<'a, 'r>(
    keyspace: &'a mut dyn Keyspace,
    request: Request<'r>,
    count_at: usize,
) -> Result<(Vec<Input<'a>>, Arguments<'r>), CommandError> {
    let count = match integer(request.arg(count_at))? {
        ..1 => return Err(CommandError::NoInputKeys(String::from_utf8_lossy(request.arg(0)).to_lowercase().into())),
        count if count as usize >= request.len() - count_at => return Err(CommandError::Syntax),
        count => count as usize,
    };
    let keys = request.args_from(count_at + 1).take(count);
    keys.clone().for_each(|key| _ = keyspace.read(key));
    let inputs = keys.map(|key| {
        let entry = keyspace.peek(key);
        let members = match entry.map(|entry| entry.value) {
            Some(Value::Collection(Collection::Set(set))) => Members::Plain(set),
            _ => Members::Sorted(entry.sorted_set()?),
        };
        Ok(Input { members, weight: 1.0 })
    });
    Ok((inputs.collect::<Result<_, CommandError>>()?, request.args_from(count_at + 1 + count)))
}

struct Combination<'a> {
    operation: Operation,
    inputs: Vec<Input<'a>>,
    aggregate: Aggregate,
    with_scores: bool,
}

impl<'a> Combination<'a> {
    fn read(
        keyspace: &'a mut dyn Keyspace,
        request: Request,
        operation: Operation,
        stores: bool,
    ) -> Result<Self, CommandError> {
        let (inputs, mut options) = read_inputs(keyspace, request, 1 + usize::from(stores))?;
        let mut combination = Self { operation, inputs, aggregate: SUM, with_scores: false };
        let merges_scores = operation != Operation::Difference;
        while let Some(option) = options.next() {
            match &*Keyword::new(option) {
                b"weights" if merges_scores && options.len() >= combination.inputs.len() => {
                    for (input, weight) in combination.inputs.iter_mut().zip(&mut options) {
                        input.weight =
                            parse_double(weight).ok_or(CommandError::Invalid("weight value is not a float"))?;
                    }
                }
                b"aggregate" if merges_scores => {
                    combination.aggregate = match &*Keyword::new(option_value(&mut options)?) {
                        b"sum" => SUM,
                        b"min" => |least, score| if score < least { score } else { least },
                        b"max" => |most, score| if score > most { score } else { most },
                        _ => return Err(CommandError::Syntax),
                    }
                }
                b"withscores" if !stores => combination.with_scores = true,
                _ => return Err(CommandError::Syntax),
            }
        }
        Ok(combination)
    }

    fn into_sorted_members(self) -> Vec<(&'a [u8], f64)> {
        let Self { operation, inputs, aggregate, .. } = self;
        let mut members: Vec<_> = match operation {
            Operation::Union => union(inputs, aggregate).collect(),
            Operation::Intersection => intersection(inputs, aggregate).collect(),
            Operation::Difference => {
                let is_in_another = |member| inputs[1..].iter().any(|input| input.weighted_score(member).is_some());
                inputs[0].weighted_members().filter(|(member, _)| !is_in_another(member)).collect()
            }
        };
        sort_by_score(&mut members);
        members
    }
}

fn union(mut inputs: Vec<Input<'_>>, aggregate: Aggregate) -> impl Iterator<Item = (&[u8], f64)> {
    // Smallest first, as in Redis: the order of the additions shows in the last digit.
    inputs.sort_by_key(|input| input.len());
    let mut totals = HashMap::new();
    for (member, score) in inputs.into_iter().flat_map(Input::weighted_members) {
        totals.entry(member).and_modify(|total| *total = aggregate(*total, score)).or_insert(score);
    }
    totals.into_iter()
}

fn intersection(mut inputs: Vec<Input<'_>>, aggregate: Aggregate) -> impl Iterator<Item = (&[u8], f64)> {
    inputs.sort_by_key(|input| input.len());
    inputs[0].weighted_members().filter_map(move |(member, score)| {
        let total =
            inputs[1..].iter().try_fold(score, |total, input| Some(aggregate(total, input.weighted_score(member)?)));
        Some((member, total?))
    })
}

fn answer(context: &mut Context, request: Request, operation: Operation) -> Outcome {
    let combination = Combination::read(context.keyspace, request, operation, false)?;
    let (with_scores, members) = (combination.with_scores, combination.into_sorted_members());
    write_members(context.reply, members.len(), members.into_iter(), with_scores);
    Ok(())
}

fn keep(context: &mut Context, request: Request, operation: Operation) -> Outcome {
    let members = Combination::read(context.keyspace, request, operation, true)?.into_sorted_members();
    let result = Collection::created_by(&Change::SetScores(members));
    store_and_count(context, request.arg(1), result)
}

pub fn zunion(context: &mut Context, request: Request) -> Outcome {
    answer(context, request, Operation::Union)
}

pub fn zinter(context: &mut Context, request: Request) -> Outcome {
    answer(context, request, Operation::Intersection)
}

pub fn zdiff(context: &mut Context, request: Request) -> Outcome {
    answer(context, request, Operation::Difference)
}

pub fn zunionstore(context: &mut Context, request: Request) -> Outcome {
    keep(context, request, Operation::Union)
}

pub fn zinterstore(context: &mut Context, request: Request) -> Outcome {
    keep(context, request, Operation::Intersection)
}

pub fn zdiffstore(context: &mut Context, request: Request) -> Outcome {
    keep(context, request, Operation::Difference)
}

pub fn zintercard(context: &mut Context, request: Request) -> Outcome {
    let (inputs, options) = read_inputs(context.keyspace, request, 1)?;
    context.reply.count(intersection(inputs, SUM).take(cardinality_limit(options)?).count());
    Ok(())
}
