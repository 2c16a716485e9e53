//! `COMMAND`: the table, as clients read it to find keys and route requests.

use epsilon_resp::{OwnedRequest, Reply, Request};

use crate::{Command, CommandError, Flags, Group, Keys, Keyword, Spread, all, glob_matches, lookup};

/// Answers `COMMAND` and its subcommands. Writes nothing if it returns an error.
pub fn command_command(request: Request<'_>, reply: &mut Reply) -> Result<(), CommandError> {
    let named = || -> Vec<_> {
        if request.len() > 2 { request.args_from(2).map(lookup).collect() } else { all().iter().map(Some).collect() }
    };
    let subcommand = request.get(1).unwrap_or(b"info");
    match (&*Keyword::new(subcommand), request.len()) {
        (b"count", 2) => reply.count(all().len()),
        (b"count", _) => return Err(CommandError::WrongArity("command|count")),
        (b"info", _) => {
            let commands = named();
            reply.array(commands.len());
            for command in commands {
                match command {
                    Some(command) => write_info(command, reply),
                    None => reply.null(),
                }
            }
        }
        (b"docs", _) => write_docs(&named().into_iter().flatten().collect::<Vec<_>>(), reply),
        (b"list", _) => list(request, reply)?,
        (b"getkeys", ..3) => return Err(CommandError::WrongArity("command|getkeys")),
        (b"getkeys", _) => get_keys(request, reply, |_, key, reply| reply.bulk(key))?,
        (b"getkeysandflags", ..3) => return Err(CommandError::WrongArity("command|getkeysandflags")),
        (b"getkeysandflags", _) => get_keys(request, reply, |command, key, reply| {
            reply.array(2);
            reply.bulk(key);
            write_statuses(key_flags(command), reply);
        })?,
        (b"help", _) => write_help(
            &[
                "COMMAND [INFO [name ...]]",
                "COMMAND COUNT",
                "COMMAND DOCS [name ...]",
                "COMMAND GETKEYS|GETKEYSANDFLAGS command [argument ...]",
                "COMMAND LIST [FILTERBY MODULE name|ACLCAT category|PATTERN pattern]",
            ],
            reply,
        ),
        _ => return Err(CommandError::unknown_subcommand("command", subcommand)),
    }
    Ok(())
}

/// The reply to a `HELP` subcommand.
pub fn write_help(lines: &[&str], reply: &mut Reply) {
    reply.array(lines.len());
    lines.iter().for_each(|line| reply.simple(line));
}

fn list(request: Request<'_>, reply: &mut Reply) -> Result<(), CommandError> {
    let filter: fn(&Command, &[u8]) -> bool = match request.len() {
        2 => |_, _| true,
        5 if request.arg(2).eq_ignore_ascii_case(b"filterby") => match &*Keyword::new(request.arg(3)) {
            b"module" => |_, _| false,
            b"aclcat" => |command, wanted| categories(command).iter().any(|name| &name.as_bytes()[1..] == wanted),
            b"pattern" => |command, pattern| glob_matches(pattern, command.name.as_bytes()),
            _ => return Err(CommandError::Syntax),
        },
        _ => return Err(CommandError::Syntax),
    };
    let wanted = request.get(4).unwrap_or_default().to_ascii_lowercase();
    let commands: Vec<_> = all().iter().filter(|command| filter(command, &wanted)).collect();
    reply.array(commands.len());
    commands.iter().for_each(|command| reply.bulk(command.name.as_bytes()));
    Ok(())
}

fn get_keys(
    request: Request<'_>,
    reply: &mut Reply,
    write_key: fn(&Command, &[u8], &mut Reply),
) -> Result<(), CommandError> {
    let inner = OwnedRequest::from_args(request.args_from(2));
    let inner = inner.as_request();
    let command = lookup(inner.arg(0)).ok_or(CommandError::Invalid("Invalid command specified"))?;
    if command.keys == Keys::None {
        return Err(CommandError::Invalid("The command has no key arguments"));
    }
    if !command.accepts_arity(inner.len()) {
        return Err(CommandError::Invalid("Invalid number of arguments specified for command"));
    }
    match command.key_positions(inner).count() {
        0 if command.keys != Keys::Script => {
            return Err(CommandError::Invalid("Invalid arguments specified for command"));
        }
        count => reply.array(count),
    }
    command.key_positions(inner).for_each(|position| write_key(command, inner.arg(position), reply));
    Ok(())
}

fn write_docs(commands: &[&Command], reply: &mut Reply) {
    reply.map(commands.len());
    for command in commands {
        reply.bulk(command.name.as_bytes());
        reply.map(1);
        reply.bulk(b"group");
        reply.bulk(command.group.name().as_bytes());
    }
}

fn write_info(command: &Command, reply: &mut Reply) {
    // The keys that are always in the same place, and whether there may be others.
    let (fixed, is_movable) = match command.keys {
        Keys::None => (None, false),
        Keys::Range { first, last, step } => (Some((first.into(), last.into(), step.into())), false),
        Keys::Counted { count_at: 1 } | Keys::Script => (None, true),
        Keys::Counted { .. } | Keys::Sort => (Some((1, 1, 1)), true),
    };
    reply.array(10);
    reply.bulk(command.name.as_bytes());
    reply.integer(command.arity.into());
    write_statuses(&command.flags.names().chain(is_movable.then_some("movablekeys")).collect::<Vec<_>>(), reply);
    <[i64; 3]>::from(fixed.unwrap_or_default()).into_iter().for_each(|number| reply.integer(number));
    write_statuses(&categories(command), reply);

    let tips: &[&str] = match command.spread {
        None => &[],
        Some(Spread::Gather) => &["request_policy:multi_shard"],
        Some(Spread::AllOk) => &["request_policy:multi_shard", "response_policy:all_succeeded"],
        Some(Spread::Sum) => &["request_policy:multi_shard", "response_policy:agg_sum"],
    };
    reply.set(tips.len());
    tips.iter().for_each(|tip| reply.bulk(tip.as_bytes()));

    let count_at = match command.keys {
        Keys::Counted { count_at } => Some(count_at),
        Keys::Script => Some(2),
        _ => None,
    };
    reply.set(usize::from(fixed.is_some()) + usize::from(count_at.is_some()));
    if let Some((first, last, step)) = fixed {
        let last = if last < 0 { last } else { last - first };
        write_key_spec(command, first, "range", [("lastkey", last), ("keystep", step), ("limit", 0)], reply);
    }
    if let Some(count_at) = count_at {
        write_key_spec(command, count_at.into(), "keynum", [("keynumidx", 0), ("firstkey", 1), ("keystep", 1)], reply);
    }
    let subcommands = 0;
    reply.set(subcommands);
}

fn write_key_spec(command: &Command, index: i64, method: &str, fields: [(&str, i64); 3], reply: &mut Reply) {
    reply.map(3);
    reply.bulk(b"flags");
    write_statuses(key_flags(command), reply);
    for (step, method, fields) in [("begin_search", "index", &[("index", index)][..]), ("find_keys", method, &fields)] {
        reply.bulk(step.as_bytes());
        reply.map(2);
        ["type", method, "spec"].iter().for_each(|word| reply.bulk(word.as_bytes()));
        reply.map(fields.len());
        for (name, number) in fields {
            reply.bulk(name.as_bytes());
            reply.integer(*number);
        }
    }
}

/// The most that the command may do to any of its keys.
fn key_flags(command: &Command) -> &'static [&'static str] {
    if command.flags.contains(Flags::WRITE) { &["RW", "access", "update"] } else { &["RO", "access"] }
}

fn categories(command: &Command) -> Vec<&'static str> {
    let by_group = match command.group {
        Group::String => Some("@string"),
        Group::Bitmap => Some("@bitmap"),
        Group::Generic => Some("@keyspace"),
        Group::Hash => Some("@hash"),
        Group::Set => Some("@set"),
        Group::SortedSet => Some("@sortedset"),
        Group::List => Some("@list"),
        Group::Transactions => Some("@transaction"),
        Group::Scripting => Some("@scripting"),
        Group::PubSub => Some("@pubsub"),
        Group::Connection => Some("@connection"),
        Group::Server | Group::Cluster | Group::Epsilon => None,
    };
    let has = |flag| command.flags.contains(flag);
    let speed = if has(Flags::FAST) { "@fast" } else { "@slow" };
    let access = [has(Flags::READONLY).then_some("@read"), has(Flags::WRITE).then_some("@write")];
    access.into_iter().chain([by_group, Some(speed)]).flatten().collect()
}

fn write_statuses(statuses: &[&str], reply: &mut Reply) {
    reply.set(statuses.len());
    statuses.iter().for_each(|status| reply.simple(status));
}
