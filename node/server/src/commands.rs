//! The commands that are about a connection, the node or the whole cluster. Those about keys are in `epsilon-commands`.

mod client;
mod cluster;
mod config;
mod info;
mod keyspace;
mod login;

use epsilon_commands::{CommandError, NodeCommand, command_command};
use epsilon_replication::Holding;
use epsilon_resp::{Reply, Request, parse_integer};
use epsilon_values::{DATABASES, Value};

use crate::client::{Port, Session};
use crate::clock;
use crate::execute::Job;

/// What clients are told, since they choose their features by it.
const REDIS_VERSION: &str = "7.2.0";

type Outcome = Result<(), CommandError>;

pub async fn run(command: NodeCommand, job: Job<'_>, session: &mut Session, reply: &mut Reply) {
    let (request, start) = (job.request, reply.bytes.len());
    let outcome = match command {
        NodeCommand::Ping | NodeCommand::Echo => ping(request, reply),
        NodeCommand::Quit => login::quit(session, reply),
        NodeCommand::Reset => login::reset(session, reply),
        NodeCommand::Hello => login::hello(request, session, reply).await,
        NodeCommand::Auth => login::auth(request, session, reply).await,
        NodeCommand::Select => select(request, session, reply),
        NodeCommand::Client => client::run(request, session, reply),
        NodeCommand::Command => command_command(request, reply),
        NodeCommand::Config => config::run(request, session, reply),
        NodeCommand::Info => info::run(request, session, reply),
        NodeCommand::Time => time(reply),
        NodeCommand::DbSize => keyspace::count(job, session, reply).await,
        NodeCommand::FlushDb | NodeCommand::FlushAll => keyspace::flush(job, session, reply).await,
        NodeCommand::Keys => keyspace::keys(request, session, reply).await,
        NodeCommand::Scan => keyspace::scan(request, session, reply).await,
        NodeCommand::RandomKey => keyspace::random_key(session, reply).await,
        NodeCommand::Cluster => cluster::run(request, session, reply),
        NodeCommand::ReadOnly | NodeCommand::ReadWrite | NodeCommand::Asking => cluster::acknowledge(session, reply),
        NodeCommand::Peek => peek(request, session, reply),
    };
    if let Err(error) = outcome {
        reply.bytes.truncate(start);
        reply.error(error);
    }
}

fn ping(request: Request<'_>, reply: &mut Reply) -> Outcome {
    match request.len() {
        1 => reply.simple("PONG"),
        2 => reply.bulk(request.arg(1)),
        _ => return Err(CommandError::WrongArity("ping")),
    }
    Ok(())
}

fn select(request: Request<'_>, session: &mut Session, reply: &mut Reply) -> Outcome {
    let number = parse_integer(request.arg(1)).ok_or(CommandError::NotAnInteger)?;
    if session.port == Port::Cluster && number != 0 {
        return Err(CommandError::Invalid("SELECT is not allowed in cluster mode"));
    }
    let database = u8::try_from(number).ok().filter(|&database| database < DATABASES);
    session.database = database.ok_or(CommandError::DatabaseOutOfRange)?;
    session.client.profile.lock().database = session.database;
    reply.ok();
    Ok(())
}

fn time(reply: &mut Reply) -> Outcome {
    let now = clock::unix_time();
    reply.array(2);
    reply.bulk(now.as_secs().to_string().as_bytes());
    reply.bulk(now.subsec_micros().to_string().as_bytes());
    Ok(())
}

/// This node's own copy of a key: its role, its value if it is a string, and its TTL in milliseconds.
fn peek(request: Request<'_>, session: &Session, reply: &mut Reply) -> Outcome {
    let (node, now_ms) = (&session.node, clock::unix_ms());
    let place = node.layout.place(request.arg(1));
    let shard = node.lock(node.layout.store_of(place.partition), now_ms);
    let Some(entry) = shard.store.peek(&shard.store.key(place, session.database, request.arg(1))) else {
        reply.null_array();
        return Ok(());
    };
    reply.array(3);
    reply.bulk(if shard.store.holding(place.partition) == Holding::Primary { b"primary" } else { b"replica" });
    reply.bulk_or_null(if let Value::String(bytes) = entry.value { Some(bytes) } else { None });
    reply.integer(entry.expires_at_ms.map_or(-1, |deadline_ms| (deadline_ms - now_ms) as i64));
    Ok(())
}
