//! The lines for clients' requests.

use epsilon_commands::{Action, Command, Flags, NodeCommand};
use epsilon_control::access::AuditLevel;
use epsilon_resp::{Request, frame_length};
use serde_json::json;

use super::{Actor, record, text};
use crate::client::Session;

const MAX_KEYS: usize = 16;

/// `replies` begin with that of the first request. Only the last request may have none, or several.
#[cold]
pub fn record_requests<'a>(
    session: &Session,
    requests: impl Iterator<Item = (Option<&'static Command>, Request<'a>)>,
    mut replies: &[u8],
) {
    let (level, mut actor) = (session.node.configuration.load().settings.audit, None);
    for (command, request) in requests {
        let reply = frame_length(replies).ok().flatten().and_then(|length| replies.split_off(..length));
        let result = result(reply.unwrap_or_default());
        let Some(command) = command.filter(|command| level >= level_of(command, result)) else { continue };
        let keys = command.key_positions(request);
        let details = json!({
            "database": session.database,
            "keys": keys.clone().take(MAX_KEYS).map(|at| text(request.arg(at))).collect::<Vec<_>>(),
            "keyCount": keys.count(),
        });
        record(&session.node, actor.get_or_insert_with(|| Actor::of(session)), command.name, result, details);
    }
}

/// Whether a level below `Writes` records the command.
#[inline]
pub fn is_flush(command: &Command) -> bool {
    matches!(command.action, Action::Node(NodeCommand::FlushDb | NodeCommand::FlushAll))
}

fn level_of(command: &Command, result: &str) -> AuditLevel {
    let changes_node = matches!(command.action, Action::Node(NodeCommand::Exec | NodeCommand::Warm));
    match result {
        _ if is_flush(command) => AuditLevel::Invalidations,
        "NOAUTH" | "NOPERM" | "WRONGPASS" => AuditLevel::Writes,
        // It has a line of its own, with more in it.
        "ok" if matches!(command.action, Action::Node(NodeCommand::Invalidate)) => AuditLevel::All,
        _ if changes_node || command.flags.contains(Flags::WRITE) => AuditLevel::Writes,
        _ => AuditLevel::All,
    }
}

/// Of an error only its code, and only if that is one of the server's: a script can put anything in an error.
fn result(reply: &[u8]) -> &'static str {
    const CODES: [&str; 10] =
        ["NOPERM", "NOAUTH", "WRONGPASS", "WRONGTYPE", "OOM", "TRYAGAIN", "TIMEOUT", "MOVED", "CROSSSLOT", "EXECABORT"];
    match reply {
        [b'-', error @ ..] => CODES.into_iter().find(|code| error.starts_with(code.as_bytes())).unwrap_or("ERR"),
        b"+QUEUED\r\n" => "queued",
        b"$-1\r\n" | b"*-1\r\n" | b"_\r\n" => "null",
        _ => "ok",
    }
}
