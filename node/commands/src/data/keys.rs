//! Commands on keys of any type.

use epsilon_resp::Request;
use epsilon_values::{Expiry, Keyspace, Kind, NewValue, Notes, Value};

use super::Outcome;
use crate::arguments::{database, option_value};
use crate::{CommandError, Context, Keyword};

const SAME_KEY: CommandError = CommandError::Invalid("source and destination objects are the same");

/// As in the reply to `TYPE`.
pub fn type_name(kind: Kind) -> &'static str {
    match kind {
        Kind::String => "string",
        Kind::Hash => "hash",
        Kind::Set => "set",
        Kind::SortedSet => "zset",
        Kind::List => "list",
    }
}

pub fn type_of(context: &mut Context, request: Request) -> Outcome {
    context.reply.simple(context.keyspace.peek(request.arg(1)).map_or("none", |entry| type_name(entry.value.kind())));
    Ok(())
}

pub fn del(context: &mut Context, request: Request) -> Outcome {
    context.reply.count(request.args_from(1).filter(|key| context.keyspace.remove(key)).count());
    Ok(())
}

pub fn exists(context: &mut Context, request: Request) -> Outcome {
    context.reply.count(request.args_from(1).filter(|key| context.keyspace.peek(key).is_some()).count());
    Ok(())
}

pub fn touch(context: &mut Context, request: Request) -> Outcome {
    context.reply.count(request.args_from(1).filter(|key| context.keyspace.read(key).is_some()).count());
    Ok(())
}

pub fn rename(context: &mut Context, request: Request) -> Outcome {
    rename_key(context.keyspace, request, true)?;
    context.reply.ok();
    Ok(())
}

pub fn renamenx(context: &mut Context, request: Request) -> Outcome {
    context.reply.integer(rename_key(context.keyspace, request, false)?.into());
    Ok(())
}

fn rename_key(keyspace: &mut dyn Keyspace, request: Request, replaces: bool) -> Result<bool, CommandError> {
    let (source, key) = (request.arg(1), request.arg(2));
    keyspace.peek(source).ok_or(CommandError::NoSuchKey)?;
    let destination = Destination { database: keyspace.database(), key, replaces };
    Ok(source != key && destination.copy_from(keyspace, source)? && keyspace.remove(source))
}

pub fn copy(context: &mut Context, request: Request) -> Outcome {
    let (source, home) = (request.arg(1), context.keyspace.database());
    let mut destination = Destination { database: home, key: request.arg(2), replaces: false };
    let mut arguments = request.args_from(3);
    while let Some(option) = arguments.next() {
        match &*Keyword::new(option) {
            b"replace" => destination.replaces = true,
            b"db" => destination.database = database(option_value(&mut arguments)?)?,
            _ => return Err(CommandError::Syntax),
        }
    }
    if (destination.database, destination.key) == (home, source) {
        return Err(SAME_KEY);
    }
    context.reply.integer(destination.copy_from(context.keyspace, source)?.into());
    Ok(())
}

pub fn move_to_database(context: &mut Context, request: Request) -> Outcome {
    let key = request.arg(1);
    let destination = Destination { database: database(request.arg(2))?, key, replaces: false };
    if destination.database == context.keyspace.database() {
        return Err(SAME_KEY);
    }
    let is_moved = destination.copy_from(context.keyspace, key)? && context.keyspace.remove(key);
    context.reply.integer(is_moved.into());
    Ok(())
}

struct Destination<'a> {
    database: u8,
    key: &'a [u8],
    replaces: bool,
}

impl Destination<'_> {
    /// Returns whether there was something to copy, and the destination took it.
    fn copy_from(&self, keyspace: &mut dyn Keyspace, source: &[u8]) -> Result<bool, CommandError> {
        if !self.replaces && self.visit(keyspace, |keyspace| keyspace.peek(self.key).is_some()) {
            return Ok(false);
        }
        let Some(entry) = keyspace.peek(source) else { return Ok(false) };
        // A key without a deadline gets the default of the policy that it comes under.
        let expiry = entry.expires_at_ms.map_or(Expiry::Unspecified, Expiry::At);
        let notes = keyspace.notes(source).0.to_vec();
        let string;
        let (bytes, value) = match entry.value {
            Value::String(bytes) => {
                string = bytes.to_vec();
                (string.len(), NewValue::String(&string))
            }
            Value::Collection(source) => (source.heap_bytes(), NewValue::Collection(Box::new(source.clone()))),
        };
        self.visit(keyspace, |keyspace| {
            keyspace.check_size(self.key, bytes)?;
            match value {
                NewValue::String(string) => keyspace.put_noted(self.key, string, Notes(&notes), expiry),
                collection => keyspace.put(self.key, collection, expiry),
            }
            Ok(true)
        })
    }

    fn visit<T>(&self, keyspace: &mut dyn Keyspace, act: impl FnOnce(&mut dyn Keyspace) -> T) -> T {
        let home = keyspace.database();
        keyspace.select(self.database);
        let result = act(keyspace);
        keyspace.select(home);
        result
    }
}
