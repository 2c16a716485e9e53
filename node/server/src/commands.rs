//! The commands that are about a connection, the node or the whole cluster. Those about keys are in `epsilon-commands`.
//!
//! This file dispatches them, and has the shortest. Each module has one command or family, but for `fields`, which
//! writes a map.

mod cache;
mod client;
mod cluster;
mod config;
mod fields;
mod info;
mod insight;
mod invalidate;
mod keyspace;
mod listing;
mod login;
mod pubsub;
mod script;
mod tracking;
mod transaction;

use std::time::Instant;

use epsilon_commands::{Action, CacheCommand, CommandError, Flags, NodeCommand, command_command, resolve};
use epsilon_resp::{Protocol, Reply, Request, parse_integer};
use epsilon_values::DATABASES;

pub use listing::{DEFAULT_PAGE_KEYS, MAX_PAGE_KEYS};
pub use transaction::{Queue, Watched};

use crate::accounts::Account;
use crate::client::{Port, Session};
use crate::execute::{Job, LeaseOptions};
use crate::node::Node;
use crate::route::Wave;
use crate::topics::Kind;
use crate::{audit, clock, slow_log, warming};

/// What `INFO` tells clients, since they choose their features by it.
const REDIS_VERSION: &str = "7.2.0";
pub const CROSS_SLOT_ERROR: &str = "CROSSSLOT Keys in request don't hash to the same slot";

type Outcome = Result<(), CommandError>;

/// Whether the job is for [`run`]. Any other goes straight to the node that has its keys.
pub fn needs_session(job: &Job<'_>, node: &Node) -> bool {
    match job.command.action {
        Action::Node(_) => !script::is_ready_script(job, node),
        Action::Cache(CacheCommand::Lease) => LeaseOptions::parse(job.request).is_ok_and(|options| options.waits),
        Action::Cache(_) | Action::Data(_) => false,
    }
}

/// Call it once all the requests before the job have been answered.
pub async fn run(job: Job<'_>, session: &mut Session, reply: &mut Reply) {
    let Action::Node(command) = job.command.action else {
        return Box::pin(cache::await_lease(job, session, reply)).await;
    };
    if command == NodeCommand::Exec {
        transaction::exec(session, reply).await;
    } else {
        run_one(command, job, session, reply).await;
    }
    session.caching_was_said &= command == NodeCommand::Client || session.queue.is_some();
}

/// Takes any request of a client that is in a transaction, or that subscribes in RESP2.
pub async fn divert(request: Request<'_>, session: &mut Session, reply: &mut Reply) {
    use NodeCommand::{Discard, Exec, Multi, Ping, Quit, Reset, Subscribe, Unsubscribe, Watch};
    let job = match resolve(request) {
        Ok(command) => session.job(command, request),
        Err(error) => return transaction::refuse(error, session, reply),
    };
    if let Err(denial) = session.admit(&job) {
        return transaction::refuse(denial, session, reply);
    }
    match (job.command.action, session.queue.is_some()) {
        (Action::Node(Quit | Reset), _)
        | (Action::Node(Multi | Exec | Discard | Watch), true)
        | (Action::Node(Subscribe(_) | Unsubscribe(_)), false) => run(job, session, reply).await,
        (_, true) => transaction::enqueue(job, session, reply).await,
        (Action::Node(Ping), false) => {
            reply.array(2);
            reply.bulk(b"pong");
            reply.bulk(request.get(1).unwrap_or_default());
        }
        (_, false) => reply.error(format_args!(
            "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this \
             context",
            job.command.name
        )),
    }
}

/// The commands that a script may call as well.
pub fn run_without_session(
    command: NodeCommand,
    request: Request<'_>,
    (node, account): (&Node, Option<&Account>),
    reply: &mut Reply,
) -> Outcome {
    match command {
        NodeCommand::Ping | NodeCommand::Echo => ping(request, reply),
        NodeCommand::Time => time(reply),
        NodeCommand::Publish => pubsub::publish(Kind::Channel, request, node, reply),
        NodeCommand::ShardPublish => pubsub::publish(Kind::ShardChannel, request, node, reply),
        NodeCommand::PubSub => pubsub::inspect(request, node, account, reply),
        _ => Err(CommandError::Invalid("This Redis command is not allowed from script")),
    }
}

async fn run_one(command: NodeCommand, job: Job<'_>, session: &mut Session, reply: &mut Reply) {
    let (request, start) = (job.request, reply.bytes.len());
    let started = is_timed(command, job, &session.node).then(Instant::now);
    let outcome = match command {
        NodeCommand::Ping | NodeCommand::Echo | NodeCommand::Time | NodeCommand::PubSub => {
            run_without_session(command, request, (&session.node, Some(&session.account)), reply)
        }
        NodeCommand::Publish | NodeCommand::ShardPublish => {
            pubsub::make_way(&session.node).await;
            run_without_session(command, request, (&session.node, Some(&session.account)), reply)
        }
        NodeCommand::Subscribe(kind) => pubsub::subscribe(kind, job, session, reply).await,
        NodeCommand::Unsubscribe(kind) => pubsub::unsubscribe(kind, job, session, reply).await,
        NodeCommand::Multi => transaction::multi(session, reply),
        NodeCommand::Exec | NodeCommand::Discard => transaction::discard(session, reply),
        NodeCommand::Watch => transaction::watch(request, session, reply).await,
        NodeCommand::Unwatch => transaction::unwatch(session, reply),
        NodeCommand::Eval { .. } => script::load_and_run(job, session, reply).await,
        NodeCommand::Script => script::run(request, session, reply).await,
        NodeCommand::Quit => login::quit(session, reply),
        NodeCommand::Reset => login::reset(session, reply),
        NodeCommand::Hello => login::hello(request, session, reply).await,
        NodeCommand::Auth => login::auth(request, session, reply).await,
        NodeCommand::Select => select(request, session, reply),
        NodeCommand::Client => client::run(request, session, reply).await,
        NodeCommand::Command => command_command(request, reply),
        NodeCommand::Config => config::run(request, session, reply).await,
        NodeCommand::Info => info::run(request, session, reply),
        NodeCommand::SlowLog => insight::slow_log(request, session, reply),
        NodeCommand::Wait => keyspace::wait(request, session, reply).await,
        NodeCommand::DbSize => keyspace::count(job, session, reply).await,
        NodeCommand::FlushDb | NodeCommand::FlushAll => keyspace::flush(job, session, reply).await,
        NodeCommand::Keys => keyspace::keys(request, session, reply).await,
        NodeCommand::Scan => keyspace::scan(request, session, reply).await,
        NodeCommand::RandomKey => keyspace::random_key(session, reply).await,
        NodeCommand::Cluster => cluster::run(request, session, reply).await,
        NodeCommand::ReadOnly | NodeCommand::ReadWrite | NodeCommand::Asking => cluster::acknowledge(session, reply),
        NodeCommand::Peek => cache::peek(request, session, reply),
        // Boxed, since the largest of these futures sets what every connection costs.
        NodeCommand::Read => Box::pin(cache::get(job, session, reply)).await,
        NodeCommand::ReadMany => Box::pin(cache::get_many(job, session, reply)).await,
        NodeCommand::Explain => Box::pin(cache::explain(job, session, reply)).await,
        NodeCommand::List => Box::pin(listing::run(request, session, reply)).await,
        NodeCommand::Invalidate => Box::pin(invalidate::run(request, session, reply)).await,
        NodeCommand::HotKeys => Box::pin(insight::hot_keys(request, session, reply)).await,
        NodeCommand::Stats => Box::pin(insight::stats(session, reply)).await,
        NodeCommand::Health => insight::health(session, reply),
        NodeCommand::Warm => Box::pin(warming::everywhere(request, session, reply)).await,
        NodeCommand::Correlate => correlate(request.arg(1), session, reply),
        NodeCommand::Fence | NodeCommand::Swept | NodeCommand::Survey => Err(CommandError::unknown_command(request)),
    };
    if let Err(error) = outcome {
        reply.bytes.truncate(start);
        reply.error(error);
    }
    if let Some(started) = started {
        session.node.slow_log.consider(&session.node.tunables, &job, started);
    }
}

/// Passwords must stay out of the slow log, waiting is not slowness, and a script is timed where it runs.
fn is_timed(command: NodeCommand, job: Job<'_>, node: &Node) -> bool {
    !matches!(command, NodeCommand::Auth | NodeCommand::Hello | NodeCommand::Wait | NodeCommand::Eval { .. })
        && (!job.command.flags.contains(Flags::FAST) || slow_log::times_everything(&node.tunables))
}

/// The reply to one job, wherever its keys are.
async fn run_alone(job: Job<'_>, session: &Session, protocol: Protocol) -> Vec<u8> {
    let (mut wave, mut places, mut answer) = (Wave::default(), Vec::new(), Reply::new(protocol));
    job.locate(session.node.layout, &mut places);
    wave.defer(job, &places, 0);
    wave.run(&session.node, session.worker, protocol).await;
    wave.fill_gaps(&mut answer);
    answer.bytes
}

fn ping(request: Request<'_>, reply: &mut Reply) -> Outcome {
    match request.len() {
        1 => reply.simple("PONG"),
        2 => reply.bulk(request.arg(1)),
        _ => return Err(CommandError::WrongArity("ping")),
    }
    Ok(())
}

/// The one that a `SELECT` names.
pub fn database(request: Request<'_>) -> Result<u8, CommandError> {
    let number = parse_integer(request.arg(1)).ok_or(CommandError::NotAnInteger)?;
    u8::try_from(number).ok().filter(|&database| database < DATABASES).ok_or(CommandError::DatabaseOutOfRange)
}

fn select(request: Request<'_>, session: &mut Session, reply: &mut Reply) -> Outcome {
    let database = database(request)?;
    if session.port == Port::Cluster && database != 0 {
        return Err(CommandError::Invalid("SELECT is not allowed in cluster mode"));
    }
    session.database = database;
    session.client.profile.lock().database = session.database;
    reply.ok();
    Ok(())
}

fn correlate(id: &[u8], session: &mut Session, reply: &mut Reply) -> Outcome {
    if !id.is_empty() && !audit::is_correlation_id(id) {
        return Err(CommandError::Invalid("a correlation id is at most 128 letters, digits and signs, with no space"));
    }
    session.correlation_id = (!id.is_empty()).then(|| String::from_utf8_lossy(id).into_owned());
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
