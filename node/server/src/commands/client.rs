//! `CLIENT`.

use std::sync::Arc;

use epsilon_commands::{CommandError, Keyword, write_help};
use epsilon_resp::{OwnedRequest, Protocol, Reply, Request, parse_integer};

use super::{Outcome, tracking};
use crate::accounts::DEFAULT_USER;
use crate::client::{Client, Replies, Session};
use crate::clock;

const HELP: &[&str] = &[
    "CLIENT GETNAME|GETREDIR|ID|INFO|TRACKINGINFO",
    "CLIENT SETNAME name",
    "CLIENT SETINFO LIB-NAME|LIB-VER value",
    "CLIENT LIST|KILL [ID id ...] [ADDR address] [LADDR address] [TYPE type] [USER name] [SKIPME YES|NO]",
    "CLIENT NO-EVICT|NO-TOUCH ON|OFF",
    "CLIENT REPLY ON|OFF|SKIP",
    "CLIENT TRACKING ON|OFF [REDIRECT id] [BCAST] [PREFIX prefix ...] [OPTIN] [OPTOUT] [NOLOOP]",
    "CLIENT CACHING YES|NO",
];

pub async fn run(request: Request<'_>, session: &mut Session, reply: &mut Reply) -> Outcome {
    let client = &session.client;
    match (&*Keyword::new(request.arg(1)), request.len()) {
        (b"id", 2) => reply.integer(client.id as i64),
        (b"getname", 2) => {
            reply.bulk_or_null(Some(client.profile.lock().name.as_bytes()).filter(|name| !name.is_empty()))
        }
        (b"setname", 3) => {
            client.profile.lock().name = valid_name(request.arg(2))?;
            reply.ok();
        }
        (b"setinfo", 4) => {
            let (value, mut profile) = (valid_name(request.arg(3))?, client.profile.lock());
            match &*Keyword::new(request.arg(2)) {
                b"lib-name" => profile.library_name = value,
                b"lib-ver" => profile.library_version = value,
                _ => return Err(CommandError::Syntax),
            }
            reply.ok();
        }
        (b"info", 2) => reply.verbatim(&describe(client)),
        (b"list", _) => {
            reply.verbatim(&select(request, session)?.iter().map(|client| describe(client)).collect::<String>())
        }
        (b"kill", 3..) => kill(request, session, reply)?,
        // No client is ever evicted, just as in a Redis without `maxmemory-clients`.
        (b"no-evict", 3) => switch(request.arg(2)).map(|_| reply.ok())?,
        (b"no-touch", 3) => {
            let is_on = switch(request.arg(2))?;
            (client.profile.lock().no_touch, session.no_touch) = (is_on, is_on);
            reply.ok();
        }
        (b"reply", 3) => set_replies(request.arg(2), session, reply)?,
        (b"tracking", 3..) => tracking::switch(request, session, reply).await?,
        (b"caching", 3) => tracking::caching(request.arg(2), session, reply)?,
        (b"getredir", 2) => reply.integer(tracking::redirect(session)),
        (b"trackinginfo", 2) => tracking::describe(session, reply),
        (b"help", 2) => write_help(HELP, reply),
        _ => return Err(CommandError::unknown_subcommand("client", request.arg(1))),
    }
    Ok(())
}

fn switch(word: &[u8]) -> Result<bool, CommandError> {
    match &*Keyword::new(word) {
        b"on" => Ok(true),
        b"off" => Ok(false),
        _ => Err(CommandError::Syntax),
    }
}

fn set_replies(mode: &[u8], session: &mut Session, reply: &mut Reply) -> Outcome {
    session.replies = match (&*Keyword::new(mode), session.replies) {
        (b"on", _) => Replies::On,
        (b"off", _) | (b"skip", Replies::Off) => Replies::Off,
        (b"skip", _) => Replies::SkipNext,
        _ => return Err(CommandError::Syntax),
    };
    if session.replies == Replies::On {
        reply.ok();
    }
    Ok(())
}

pub fn valid_name(name: &[u8]) -> Result<String, CommandError> {
    const MAX_NAME_BYTES: usize = 1024;
    if name.len() > MAX_NAME_BYTES || !name.iter().all(u8::is_ascii_graphic) {
        return Err(CommandError::Invalid("Client names cannot contain spaces, newlines or special characters."));
    }
    Ok(String::from_utf8_lossy(name).into_owned())
}

fn kill(request: Request<'_>, session: &Session, reply: &mut Reply) -> Outcome {
    let is_by_address = request.len() == 3;
    let victims = if is_by_address {
        let filter = [b"client", &b"kill"[..], b"addr", request.arg(2), b"skipme", b"no"];
        select(OwnedRequest::from_args(filter).as_request(), session)?
    } else {
        select(request, session)?
    };
    for victim in &victims {
        if victim.id == session.client.id { victim.close() } else { victim.discard(&session.node) }
    }
    match (is_by_address, victims.len()) {
        (true, 0) => return Err(CommandError::Invalid("No such client")),
        (true, _) => reply.ok(),
        (false, count) => reply.count(count),
    }
    Ok(())
}

/// This node's clients that pass the filters of `LIST` or `KILL`. Only an unconfined admin sees other users'.
fn select(request: Request<'_>, session: &Session) -> Result<Vec<Arc<Client>>, CommandError> {
    let (mut clients, mut filters) = (session.node.clients.list(), request.args_from(2).peekable());
    let is_own = |client: &Client| client.account().is_some_and(|account| Arc::ptr_eq(&account, &session.account));
    clients.retain(|client| session.account.is_master() || is_own(client));
    let mut skips_me = request.arg(1).eq_ignore_ascii_case(b"kill");
    while let Some(filter) = filters.next() {
        let value = filters.next().ok_or(CommandError::Syntax)?;
        match (&*Keyword::new(filter), &*Keyword::new(value)) {
            (b"id", _) => {
                let mut ids = vec![parse_integer(value).ok_or(CommandError::Invalid("Invalid client ID"))?];
                while let Some(id) = filters.next_if(|id| parse_integer(id).is_some()) {
                    ids.extend(parse_integer(id));
                }
                clients.retain(|client| ids.contains(&(client.id as i64)));
            }
            (b"addr", _) => clients.retain(|client| client.address.to_string().as_bytes() == value),
            (b"laddr", _) => clients.retain(|client| client.local_address.to_string().as_bytes() == value),
            (b"user", _) => clients.retain(|client| client.account().is_some_and(|it| it.name.as_bytes() == value)),
            (b"type", kind @ (b"normal" | b"pubsub")) => {
                clients.retain(|client| client.profile.lock().is_subscriber() == (kind == b"pubsub"));
            }
            (b"type", b"master" | b"replica" | b"slave") => clients.clear(),
            (b"skipme", answer @ (b"yes" | b"no")) => skips_me = answer == b"yes",
            _ => return Err(CommandError::Syntax),
        }
    }
    clients.retain(|client| !skips_me || client.id != session.client.id);
    Ok(clients)
}

fn describe(client: &Client) -> String {
    let profile = client.profile.lock().clone();
    let [channels, patterns, shard_channels, _] = profile.subscriptions;
    let flags = [(profile.is_subscriber(), 'P'), (profile.tracking.is_some(), 't'), (profile.no_touch, 'T')];
    let flags: String = flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)).collect();
    let flags = if flags.is_empty() { "N" } else { &flags };
    format!(
        "id={} addr={} laddr={} name={} age={} flags={flags} db={} sub={channels} psub={patterns} \
         ssub={shard_channels} omem={} user={} resp={} lib-name={} lib-ver={}\n",
        client.id,
        client.address,
        client.local_address,
        profile.name,
        (clock::uptime_ms() - client.opened_ms) / 1000,
        profile.database,
        client.mail_bytes(),
        profile.account.as_ref().map_or(DEFAULT_USER, |account| &account.name),
        if profile.protocol == Protocol::Resp3 { 3 } else { 2 },
        profile.library_name,
        profile.library_version,
    )
}
