//! `SCRIPT`, and the first `EVAL` of a script. Scripts are run in `execute`.

use epsilon_commands::{Action, CommandError, Keyword, NodeCommand, write_help};
use epsilon_resp::{Reply, Request};
use epsilon_scripting::Digest;

use super::{Outcome, run_alone};
use crate::bus::Message;
use crate::client::Session;
use crate::execute::Job;
use crate::node::Node;

/// Whether a job is a script that needs no loading first, and so can go to its keys like any command.
pub fn is_ready_script(job: &Job<'_>, node: &Node) -> bool {
    match job.command.action {
        Action::Node(NodeCommand::Eval { by_digest }) => {
            by_digest || node.scripts.get(Digest::of(job.request.arg(1))).is_some()
        }
        _ => false,
    }
}

/// After an `EVAL`, `EVALSHA` must work on every node.
pub async fn load_and_run(mut job: Job<'_>, session: &Session, reply: &mut Reply) -> Outcome {
    let node = &session.node;
    if let Err(error) = node.scripts.load(node, job.request.arg(1), false).await {
        reply.error(error);
        return Ok(());
    }
    job.asker = session.track(&job, session.caching_was_said);
    let mut answer = run_alone(job, session, reply.protocol).await;
    reply.bytes.append(&mut answer);
    Ok(())
}

pub async fn run(request: Request<'_>, session: &Session, reply: &mut Reply) -> Outcome {
    let node = &session.node;
    match (&*Keyword::new(request.arg(1)), request.len()) {
        (b"load", 3) => match node.scripts.load(node, request.arg(2), true).await {
            Ok(digest) => reply.bulk(digest.as_bytes()),
            Err(error) => reply.error(error),
        },
        (b"exists", count @ 3..) => {
            reply.array(count - 2);
            for digest in request.args_from(2).map(Digest::parse) {
                reply.integer(digest.and_then(|digest| node.scripts.get(digest)).is_some().into());
            }
        }
        (b"flush", 2 | 3) => {
            if request.get(2).is_some_and(|mode| !matches!(&*Keyword::new(mode), b"sync" | b"async")) {
                return Err(CommandError::Invalid("SCRIPT FLUSH only support SYNC|ASYNC option"));
            }
            node.scripts.clear();
            node.bus.broadcast(&Message::FlushScripts);
            node.settle_bus().await;
            reply.ok();
        }
        // A script is stopped at its time limit, so no client is ever told BUSY.
        (b"kill", 2) => reply.error("NOTBUSY No scripts in execution right now."),
        (b"help", 2) => {
            write_help(&["SCRIPT EXISTS sha1 [sha1 ...]", "SCRIPT FLUSH [SYNC|ASYNC]", "SCRIPT LOAD script"], reply);
        }
        _ => return Err(CommandError::unknown_subcommand("script", request.arg(1))),
    }
    Ok(())
}
