//! `CLIENT`.

use epsilon_commands::{CommandError, Keyword};
use epsilon_resp::{Protocol, Reply, Request};

use super::Outcome;
use crate::client::{Client, Session};
use crate::clock;

pub fn run(request: Request<'_>, session: &Session, reply: &mut Reply) -> Outcome {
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
        (b"list", 2) => {
            reply.verbatim(&session.node.clients.list().iter().map(|client| describe(client)).collect::<String>())
        }
        _ => return Err(CommandError::unknown_subcommand("client", request.arg(1))),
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

fn describe(client: &Client) -> String {
    let profile = client.profile.lock().clone();
    format!(
        "id={} addr={} laddr={} name={} age={} db={} user=default resp={} lib-name={} lib-ver={}\n",
        client.id,
        client.address,
        client.local_address,
        profile.name,
        (clock::uptime_ms() - client.opened_ms) / 1000,
        profile.database,
        if profile.protocol == Protocol::Resp3 { 3 } else { 2 },
        profile.library_name,
        profile.library_version,
    )
}
