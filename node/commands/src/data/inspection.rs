//! `OBJECT` and `MEMORY`: facts about how a key is stored.

use epsilon_resp::{Request, parse_integer};
use epsilon_values::{Collection, SMALL_COLLECTION_MEMBERS, Value};

use super::Outcome;
use super::sets::MAX_INTEGER_SET_MEMBERS;
use crate::arguments::{integer, option_value};
use crate::introspection::write_help;
use crate::{CommandError, Context, Keyword};

pub fn object(context: &mut Context, request: Request) -> Outcome {
    let name = match &*Keyword::new(request.arg(1)) {
        b"encoding" => "object|encoding",
        b"refcount" => "object|refcount",
        b"freq" => "object|freq",
        b"idletime" => "object|idletime",
        b"help" => {
            write_help(&["OBJECT ENCODING key", "OBJECT FREQ key", "OBJECT REFCOUNT key"], context.reply);
            return Ok(());
        }
        _ => return Err(CommandError::unknown_subcommand("object", request.arg(1))),
    };
    let key = request.get(2).filter(|_| request.len() == 3).ok_or(CommandError::WrongArity(name))?;
    match (context.keyspace.peek(key).zip(context.keyspace.usage(key)), name) {
        (None, _) => context.reply.null(),
        (Some((entry, _)), "object|encoding") => context.reply.bulk(encoding_name(entry.value).as_bytes()),
        (Some((_, usage)), "object|freq") => context.reply.integer(usage.frequency.into()),
        (Some(_), "object|refcount") => context.reply.integer(1),
        (Some(_), _) => {
            return Err(CommandError::Invalid("An LFU maxmemory policy is selected, idle time not tracked."));
        }
    }
    Ok(())
}

/// The encoding that Redis would choose for this value, since tools know no other names.
fn encoding_name(value: Value) -> &'static str {
    fn is_compact<'a>(len: usize, mut members: impl Iterator<Item = &'a [u8]>) -> bool {
        len <= SMALL_COLLECTION_MEMBERS && members.all(|member| member.len() <= 64)
    }
    let is_integer = |text: &[u8]| parse_integer(text).is_some();
    match value {
        Value::String(text) if is_integer(text) => "int",
        Value::String(text) if text.len() <= 44 => "embstr",
        Value::String(_) => "raw",
        Value::Collection(collection) => match collection {
            Collection::Set(set) if set.len() <= MAX_INTEGER_SET_MEMBERS && set.iter().all(is_integer) => "intset",
            Collection::Set(set) if is_compact(set.len(), set.iter()) => "listpack",
            Collection::Hash(hash) if is_compact(hash.len(), hash.iter().flat_map(<[_; 2]>::from)) => "listpack",
            Collection::SortedSet(set) if is_compact(set.len(), set.iter().map(|(member, _)| member)) => "listpack",
            Collection::List(_) if collection.heap_bytes() <= 8 << 10 => "listpack",
            Collection::Set(_) | Collection::Hash(_) => "hashtable",
            Collection::SortedSet(_) => "skiplist",
            Collection::List(_) => "quicklist",
        },
    }
}

pub fn memory(context: &mut Context, request: Request) -> Outcome {
    match &*Keyword::new(request.arg(1)) {
        b"usage" => memory_usage(context, request),
        b"help" => {
            write_help(&["MEMORY USAGE key [SAMPLES count]"], context.reply);
            Ok(())
        }
        _ => Err(CommandError::unknown_subcommand("memory", request.arg(1))),
    }
}

fn memory_usage(context: &mut Context, request: Request) -> Outcome {
    let key = request.get(2).ok_or(CommandError::WrongArity("memory|usage"))?;
    // Every member is always accounted for, which satisfies any number of samples.
    let mut arguments = request.args_from(3);
    while let Some(option) = arguments.next() {
        if !option.eq_ignore_ascii_case(b"samples") || integer(option_value(&mut arguments)?)? < 0 {
            return Err(CommandError::Syntax);
        }
    }
    match context.keyspace.usage(key) {
        Some(usage) => context.reply.count(usage.bytes),
        None => context.reply.null(),
    }
    Ok(())
}
