//! What the commands of hashes, sets, sorted sets and lists share.

use std::ops::Range;

use epsilon_resp::{Arguments, Reply, Request};
use epsilon_values::{Change, Collection, End, Expiry, NewValue, SMALL_COLLECTION_MEMBERS, Value};

use super::Outcome;
use crate::arguments::{at_least, option_value};
use crate::{CommandError, Context, Keyword, ScanOptions};

/// The length of a collection around a change.
pub(super) struct Growth {
    pub before: usize,
    pub after: usize,
}

impl Growth {
    pub fn added(&self) -> usize {
        self.after - self.before
    }
}

/// Applies a change that may add bytes, and creates the collection if the key is absent.
pub(super) fn grow(context: &mut Context, key: &[u8], change: &Change) -> Result<Growth, CommandError> {
    match context.keyspace.peek(key).map(|entry| entry.value) {
        None => Ok(Growth { before: 0, after: store(context, key, Collection::created_by(change))? }),
        Some(Value::Collection(collection)) if change.creates().is_none_or(|kind| kind == collection.kind()) => {
            context.keyspace.check_size(key, collection.heap_bytes() + change.added_bytes())?;
            Ok(Growth { before: collection.len(), after: context.keyspace.change(key, change) })
        }
        Some(_) => Err(CommandError::WrongType),
    }
}

/// Puts a result in place of whatever a key holds, and returns its length. An empty result removes the key.
fn store(context: &mut Context, key: &[u8], result: Option<Collection>) -> Result<usize, CommandError> {
    let Some(collection) = result else {
        context.keyspace.remove(key);
        return Ok(0);
    };
    let len = collection.len();
    context.keyspace.check_size(key, collection.heap_bytes())?;
    context.keyspace.put(key, NewValue::Collection(Box::new(collection)), Expiry::Unspecified);
    Ok(len)
}

/// Ends one of the `STORE` commands.
pub(super) fn store_and_count(context: &mut Context, key: &[u8], result: Option<Collection>) -> Outcome {
    let len = store(context, key, result)?;
    context.reply.count(len);
    Ok(())
}

/// Removes members that were found in a collection of `len` members, and answers how many went.
pub(super) fn remove_members(context: &mut Context, key: &[u8], len: usize, found: Vec<&[u8]>) -> Outcome {
    let left = if found.is_empty() { len } else { context.keyspace.change(key, &Change::Remove(found)) };
    context.reply.count(len - left);
    Ok(())
}

/// The part of a list or sorted set that two inclusive indexes mean. A negative one counts from the end.
pub(super) fn index_range(start: i64, end: i64, len: usize) -> Range<usize> {
    let resolve = |index: i64| if index < 0 { index + len as i64 } else { index };
    let end = resolve(end).saturating_add(1).clamp(0, len as i64);
    resolve(start).clamp(0, end) as usize..end as usize
}

/// The `count` indexes nearest to one end, or all of them.
pub(super) fn nearest(end: End, count: usize, len: usize) -> Range<usize> {
    if end == End::Front { 0..count.min(len) } else { len.saturating_sub(count)..len }
}

/// The items in order, or from the back.
pub(super) fn walk<T>(from: End, mut items: impl DoubleEndedIterator<Item = T>) -> impl Iterator<Item = T> {
    std::iter::from_fn(move || if from == End::Front { items.next() } else { items.next_back() })
}

/// The count that `LPOP`, `SPOP` and `ZPOPMIN` may have after their key.
pub(super) fn pop_count(request: Request) -> Result<Option<usize>, CommandError> {
    if request.len() > 3 {
        return Err(CommandError::Syntax);
    }
    request.get(2).map(|count| at_least(0, count, "value is out of range, must be positive")).transpose()
}

pub(super) fn key_count(argument: &[u8]) -> Result<usize, CommandError> {
    at_least(1, argument, "numkeys should be greater than 0")
}

/// The `LIMIT` of `SINTERCARD` and `ZINTERCARD`.
pub(super) fn cardinality_limit(mut arguments: Arguments) -> Result<usize, CommandError> {
    let mut limit = 0;
    while let Some(option) = arguments.next() {
        if !option.eq_ignore_ascii_case(b"limit") {
            return Err(CommandError::Syntax);
        }
        limit = at_least(0, option_value(&mut arguments)?, "LIMIT can't be negative")?;
    }
    Ok(if limit == 0 { usize::MAX } else { limit })
}

/// The arguments of `LMPOP` and `ZMPOP`.
pub(super) struct MultiPop<'a> {
    pub keys: std::iter::Take<Arguments<'a>>,
    pub end: End,
    pub count: usize,
}

impl<'a> MultiPop<'a> {
    pub fn parse(request: Request<'a>, end_names: [&str; 2]) -> Result<Self, CommandError> {
        let keys = key_count(request.arg(1))?;
        let mut options = request.args_from(keys + 2);
        let (end, mut count) = (parse_end(option_value(&mut options)?, end_names)?, None);
        while let Some(option) = options.next() {
            if count.is_some() || !option.eq_ignore_ascii_case(b"count") {
                return Err(CommandError::Syntax);
            }
            count = Some(at_least(1, option_value(&mut options)?, "count should be greater than 0")?);
        }
        Ok(Self { keys: request.args_from(2).take(keys), end, count: count.unwrap_or(1) })
    }
}

pub(super) fn parse_end(argument: &[u8], [front, back]: [&str; 2]) -> Result<End, CommandError> {
    match &*Keyword::new(argument) {
        word if word == front.as_bytes() => Ok(End::Front),
        word if word == back.as_bytes() => Ok(End::Back),
        _ => Err(CommandError::Syntax),
    }
}

/// One step of `HSCAN`, `SSCAN` or `ZSCAN`: writes the next cursor and returns the positions whose names match.
///
/// The cursor is the number of positions still to visit. Going downwards misses nothing, as no member's position rises.
pub(super) fn scan_step<'a>(
    reply: &mut Reply,
    cursor: u64,
    request: Request,
    len: usize,
    name_at: impl Fn(usize) -> &'a [u8],
) -> Result<Vec<usize>, CommandError> {
    // Redis answers for an absent key without reading the options.
    let options = ScanOptions::with_cursor(cursor, request.args_from(if len == 0 { request.len() } else { 3 }))?;
    if options.type_name.is_some() {
        return Err(CommandError::Syntax);
    }
    let positions = if len <= SMALL_COLLECTION_MEMBERS {
        0..len
    } else {
        let end = if cursor == 0 { len } else { cursor.min(len as u64) as usize };
        end.saturating_sub(options.count)..end
    };
    reply.array(2);
    reply.bulk(itoa::Buffer::new().format(positions.start).as_bytes());
    Ok(positions.filter(|&position| options.matches_name(name_at(position))).collect())
}
