//! `SORT`.

use std::cmp::Ordering;

use epsilon_control::slot::{hash_tag, slot_of};
use epsilon_resp::Request;
use epsilon_values::{Change, Collection, End, Keyspace, Value};

use super::Outcome;
use super::collections::store_and_count;
use super::typed::Typed;
use crate::arguments::{integer, option_value, parse_double};
use crate::{CommandError, Context, Keyword};

/// What `BY` or `GET` makes of an element.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pattern<'a> {
    Element,
    /// The pattern has no `*`.
    Nothing,
    /// The string at `prefix*suffix`, or the field at `prefix*suffix->field`.
    Lookup {
        prefix: &'a [u8],
        suffix: &'a [u8],
        field: Option<&'a [u8]>,
    },
}

impl<'a> Pattern<'a> {
    fn parse(text: &'a [u8], sorted_key: &[u8]) -> Result<Self, CommandError> {
        let Some(star) = text.iter().position(|byte| *byte == b'*') else { return Ok(Self::Nothing) };
        let (prefix, rest) = (&text[..star], &text[star + 1..]);
        // The keys that a pattern names are not known when the command is routed, so they must be sure to come with it.
        if hash_tag(prefix).is_none() || slot_of(prefix) != slot_of(sorted_key) {
            return Err(CommandError::Invalid(
                "a BY or GET pattern must have the hash tag of the sorted key before its *, as in \
                 SORT {a}ids BY {a}rank:*",
            ));
        }
        Ok(match rest.windows(2).position(|pair| pair == b"->").filter(|arrow| arrow + 2 < rest.len()) {
            Some(arrow) => Self::Lookup { prefix, suffix: &rest[..arrow], field: Some(&rest[arrow + 2..]) },
            None => Self::Lookup { prefix, suffix: rest, field: None },
        })
    }

    fn apply<'k>(self, keyspace: &'k dyn Keyspace, element: &'k [u8]) -> Option<&'k [u8]> {
        match self {
            Self::Element => Some(element),
            Self::Nothing => None,
            Self::Lookup { prefix, suffix, field } => {
                let entry = keyspace.peek(&[prefix, element, suffix].concat());
                field.map_or_else(|| entry.string().ok()?, |field| entry.hash().ok()?.get(field))
            }
        }
    }
}

struct Options<'a> {
    by: Pattern<'a>,
    outputs: Vec<Pattern<'a>>,
    is_descending: bool,
    is_alphabetic: bool,
    offset: usize,
    limit: usize,
    destination: Option<&'a [u8]>,
}

impl<'a> Options<'a> {
    fn parse(request: Request<'a>, may_store: bool) -> Result<Self, CommandError> {
        let mut options = Self {
            by: Pattern::Element,
            outputs: Vec::new(),
            is_descending: false,
            is_alphabetic: false,
            offset: 0,
            limit: usize::MAX,
            destination: None,
        };
        let (key, mut arguments) = (request.arg(1), request.args_from(2));
        while let Some(option) = arguments.next() {
            match &*Keyword::new(option) {
                b"asc" => options.is_descending = false,
                b"desc" => options.is_descending = true,
                b"alpha" => options.is_alphabetic = true,
                b"limit" if arguments.len() >= 2 => {
                    options.offset = integer(option_value(&mut arguments)?)?.try_into().unwrap_or(0);
                    options.limit = integer(option_value(&mut arguments)?)?.try_into().unwrap_or(usize::MAX);
                }
                b"store" if may_store => options.destination = Some(option_value(&mut arguments)?),
                b"by" => options.by = Pattern::parse(option_value(&mut arguments)?, key)?,
                b"get" => options.outputs.push(match option_value(&mut arguments)? {
                    b"#" => Pattern::Element,
                    pattern => Pattern::parse(pattern, key)?,
                }),
                _ => return Err(CommandError::Syntax),
            }
        }
        if options.outputs.is_empty() {
            options.outputs.push(Pattern::Element);
        }
        Ok(options)
    }
}

pub fn sort(context: &mut Context, request: Request) -> Outcome {
    run(context, request.arg(1), &Options::parse(request, true)?)
}

pub fn sort_ro(context: &mut Context, request: Request) -> Outcome {
    run(context, request.arg(1), &Options::parse(request, false)?)
}

fn run(context: &mut Context, key: &[u8], options: &Options) -> Outcome {
    context.keyspace.read(key);
    let (mut results, mut result_bytes, max_bytes) = (Vec::new(), 0, context.keyspace.max_reply_bytes());
    for element in sorted_elements(context.keyspace, key, options)?.into_iter().skip(options.offset).take(options.limit)
    {
        for output in &options.outputs {
            if result_bytes > max_bytes {
                let destination = options.destination.ok_or(CommandError::ReplyTooLarge { max_bytes })?;
                context.keyspace.check_size(destination, result_bytes)?;
            }
            let result = output.apply(context.keyspace, element);
            result_bytes += size_of_val(&result) + result.map_or(0, <[u8]>::len);
            results.push(result);
        }
    }
    let Some(destination) = options.destination else {
        context.reply.array(results.len());
        results.into_iter().for_each(|result| context.reply.bulk_or_null(result));
        return Ok(());
    };
    context.keyspace.check_size(destination, result_bytes)?;
    let elements = results.into_iter().map(Option::unwrap_or_default).collect();
    let list = Collection::created_by(&Change::Push { end: End::Back, elements });
    store_and_count(context, destination, list)
}

fn sorted_elements<'k>(
    keyspace: &'k dyn Keyspace,
    key: &[u8],
    options: &Options,
) -> Result<Vec<&'k [u8]>, CommandError> {
    let mut elements: Vec<_> = match keyspace.peek(key).map(|entry| entry.value) {
        None => Vec::new(),
        Some(Value::Collection(Collection::List(list))) => list.iter().collect(),
        Some(Value::Collection(Collection::SortedSet(set))) => {
            set.range(0..set.len()).map(|(member, _)| member).collect()
        }
        Some(Value::Collection(Collection::Set(set))) => {
            // Redis gives a set this order when it stores one unsorted.
            let mut members: Vec<_> = set.iter().collect();
            members.sort_unstable();
            members
        }
        Some(_) => return Err(CommandError::WrongType),
    };
    if options.by != Pattern::Nothing && options.is_alphabetic {
        elements.sort_by_cached_key(|element| options.by.apply(keyspace, element));
    } else if options.by != Pattern::Nothing {
        let weigh = |element| Some((options.by.apply(keyspace, element).map_or(Some(0.0), parse_double)?, element));
        let weighed: Option<Vec<_>> = elements.into_iter().map(weigh).collect();
        let mut weighed = weighed.ok_or(CommandError::Invalid("One or more scores can't be converted into double"))?;
        weighed.sort_unstable_by(|a, b| a.partial_cmp(b).unwrap_or(Ordering::Equal));
        elements = weighed.into_iter().map(|(_, element)| element).collect();
    }
    if options.is_descending {
        elements.reverse();
    }
    Ok(elements)
}
