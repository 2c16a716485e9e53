//! `MULTI`, `EXEC` and `WATCH`, on the client's node. `parts` takes the commands on keys to their owners. The others,
//! such as `PUBLISH`, run here afterwards.

mod parts;

use std::collections::BTreeMap;

use epsilon_commands::{Action, Command, CommandError, Flags, INTERNAL, NodeCommand, Spread};
use epsilon_control::slot::slot_of;
use epsilon_resp::{OwnedRequest, Reply, Request};

use super::{CROSS_SLOT_ERROR, Outcome, keyspace};
use crate::audit;
use crate::client::{Port, Session};
use crate::execute::{Job, check_flush_mode};
use crate::route::Wave;
use crate::route::spread::{self, integer_reply};
use parts::Piece;

/// What an argument takes besides its bytes, here and on its way to another node.
const ARGUMENT_OVERHEAD_BYTES: usize = 48;

#[derive(Default)]
pub struct Queue {
    commands: Vec<(&'static Command, OwnedRequest)>,
    pub bytes: usize,
    /// A command was refused, so none will run.
    is_spoilt: bool,
}

#[derive(Default)]
pub struct Watched {
    /// By database and key.
    stamps: BTreeMap<(u8, Box<[u8]>), i64>,
    pub bytes: usize,
    /// A `WATCH` failed, so a change could go unseen.
    is_broken: bool,
}

pub fn multi(session: &mut Session, reply: &mut Reply) -> Outcome {
    if session.queue.is_some() {
        return Err(CommandError::Invalid("MULTI calls can not be nested"));
    }
    session.queue = Some(Queue::default());
    reply.ok();
    Ok(())
}

pub fn discard(session: &mut Session, reply: &mut Reply) -> Outcome {
    session.queue.take().ok_or(CommandError::Invalid("DISCARD without MULTI"))?;
    unwatch(session, reply)
}

pub fn unwatch(session: &mut Session, reply: &mut Reply) -> Outcome {
    session.watched = Watched::default();
    reply.ok();
    Ok(())
}

pub async fn watch(request: Request<'_>, session: &mut Session, reply: &mut Reply) -> Outcome {
    if session.queue.is_some() {
        return Err(CommandError::Invalid("WATCH inside MULTI is not allowed"));
    }
    let (node, watched) = (&session.node, &mut session.watched);
    if watched.bytes + weight(request) > node.configuration.load().max_value_bytes() {
        watched.is_broken = true;
        return Err(CommandError::Invalid("too many keys are watched: EXEC or UNWATCH releases them"));
    }
    watched.bytes += weight(request);
    let asks: Vec<_> =
        request.args_from(1).map(|key| OwnedRequest::from_args([INTERNAL.watch.name.as_bytes(), key])).collect();
    let mut wave = Wave::default();
    for ask in asks.iter().map(OwnedRequest::as_request) {
        wave.add_whole(Job::new(&INTERNAL.watch, ask, session.database), &[node.layout.place(ask.arg(1))]);
    }
    wave.run(node, session.worker, reply.protocol).await;
    for (key, stamp) in request.args_from(1).zip(wave.replies().map(integer_reply)) {
        match stamp {
            Some(stamp) => _ = watched.stamps.entry((session.database, key.into())).or_insert(stamp),
            None => watched.is_broken = true,
        }
    }
    wave.join(Spread::AllOk, reply);
    Ok(())
}

pub async fn enqueue(job: Job<'_>, session: &mut Session, reply: &mut Reply) {
    // `CLIENT REPLY` may have no reply, which would leave a hole among those of `EXEC`.
    let sets_replies = job.command.name == "client" && job.request.arg(1).eq_ignore_ascii_case(b"reply");
    if sets_replies || job.command.flags.contains(Flags::NO_MULTI) {
        return refuse(CommandError::Invalid("Command not allowed inside a transaction"), session, reply);
    }
    let node = &session.node;
    if let Action::Node(NodeCommand::Eval { by_digest: false }) = job.command.action {
        // One that does not compile gets its error when it runs.
        _ = node.scripts.load(node, job.request.arg(1), false).await;
    }
    let max_bytes = node.configuration.load().max_value_bytes() + (1 << 20);
    let Some(queue) = &mut session.queue else { return };
    if queue.bytes + weight(job.request) > max_bytes {
        return refuse(
            format_args!("ERR a transaction may be at most {max_bytes} bytes on a node of this size"),
            session,
            reply,
        );
    }
    queue.bytes += weight(job.request);
    queue.commands.push((job.command, job.request.into()));
    reply.simple("QUEUED");
}

/// Refuses a request, and with it the transaction that it is in, if any.
pub fn refuse(error: impl std::fmt::Display, session: &mut Session, reply: &mut Reply) {
    session.queue.iter_mut().for_each(|queue| queue.is_spoilt = true);
    reply.error(error);
}

pub async fn exec(session: &mut Session, reply: &mut Reply) {
    let Some(queue) = session.queue.take() else { return reply.error("ERR EXEC without MULTI") };
    let watched = std::mem::take(&mut session.watched);
    if queue.is_spoilt {
        return reply.error("EXECABORT Transaction discarded because of previous errors.");
    } else if watched.is_broken {
        return reply.null_array();
    }
    let (mut pieces, mut database) = (Vec::new(), session.database);
    for ((database, key), stamp) in &watched.stamps {
        let request = OwnedRequest::from_args([INTERNAL.watch.name.as_bytes(), key, stamp.to_string().as_bytes()]);
        pieces.push(Piece::owned(Job::new(&INTERNAL.watch, request.as_request(), *database), request.clone()));
    }
    let (watches, mut ranges) = (pieces.len(), Vec::new());
    for (command, request) in &queue.commands {
        let (job, start) = (Job { database, ..session.job(command, request.as_request()) }, pieces.len());
        if let (Action::Node(NodeCommand::Select), Port::Plain) = (command.action, session.port) {
            database = super::database(job.request).unwrap_or(database);
        }
        cut(Job { asker: session.track(&job, session.caching_was_said), ..job }, session, &mut pieces);
        ranges.push(start..pieces.len());
    }
    if session.port == Port::Cluster && spans_slots(&pieces) {
        return reply.error(CROSS_SLOT_ERROR);
    }
    let replies = match parts::run(&pieces, watches, session, reply.protocol).await {
        Ok(replies) => replies,
        Err(whole) => return reply.bytes.extend_from_slice(&whole),
    };
    reply.array(ranges.len());
    for ((command, request), range) in queue.commands.iter().zip(ranges) {
        let start = reply.bytes.len();
        match (command.action, &replies[range]) {
            (Action::Node(action), []) => {
                super::run_one(action, session.job(command, request.as_request()), session, reply).await;
            }
            (_, [only]) => reply.bytes.extend_from_slice(only),
            (action, several) => {
                let spread = match action {
                    Action::Node(NodeCommand::DbSize) => Spread::Sum,
                    Action::Node(NodeCommand::Keys) => Spread::Gather,
                    _ => command.spread.unwrap_or(Spread::AllOk),
                };
                spread::join(spread, several.iter().map(Vec::as_slice), reply);
            }
        }
        // The line of the `EXEC` would say nothing of how these ended.
        if audit::is_flush(command) || matches!(command.action, Action::Node(NodeCommand::Auth)) {
            let requests = [(Some(*command), request.as_request())];
            audit::record_requests(session, requests.into_iter(), &reply.bytes[start..]);
        }
    }
}

/// Adds the pieces of a command, each of which must run on one node. A command that is not about keys has none.
fn cut<'a>(job: Job<'a>, session: &Session, pieces: &mut Vec<Piece<'a>>) {
    match job.command.action {
        Action::Node(NodeCommand::FlushDb | NodeCommand::FlushAll) if check_flush_mode(job.request).is_err() => {}
        Action::Node(NodeCommand::FlushDb | NodeCommand::FlushAll | NodeCommand::DbSize | NodeCommand::Keys) => {
            let partitions = keyspace::partitions(session).into_iter();
            pieces.extend(partitions.map(|partition| Piece::borrowed(Job { partition: Some(partition), ..job })));
        }
        Action::Data(_) if job.command.spread.is_some() && spans_partitions(job, session) => {
            pieces.extend(spread::split(job).map(|request| Piece::owned(job, request)));
        }
        Action::Data(_) | Action::Node(NodeCommand::Eval { .. }) => pieces.push(Piece::borrowed(job)),
        Action::Node(_) | Action::Cache(_) => {}
    }
}

fn spans_partitions(job: Job<'_>, session: &Session) -> bool {
    let partitioning = session.node.layout.partitioning;
    session.node.addresses.internal.is_some()
        && differ(job.command.key_positions(job.request).map(|at| partitioning.of_key(job.request.arg(at))))
}

fn spans_slots(pieces: &[Piece<'_>]) -> bool {
    let jobs = pieces.iter().map(Piece::job);
    differ(jobs.flat_map(|job| job.command.key_positions(job.request).map(move |at| slot_of(job.request.arg(at)))))
}

fn differ(mut numbers: impl Iterator<Item = u16>) -> bool {
    numbers.next().is_some_and(|first| numbers.any(|number| number != first))
}

fn weight(request: Request<'_>) -> usize {
    request.args_from(0).map(|argument| argument.len() + ARGUMENT_OVERHEAD_BYTES).sum()
}
