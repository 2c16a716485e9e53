//! Publishing and subscribing. A change of subscription is confirmed once every node knows of it.

use std::sync::atomic::Ordering::Relaxed;

use epsilon_commands::{CommandError, Keyword, Subscription, glob_matches, write_help};
use epsilon_resp::{Reply, Request};

use super::Outcome;
use crate::accounts::Account;
use crate::client::Session;
use crate::execute::Job;
use crate::node::Node;
use crate::topics::Kind;

pub async fn subscribe(subscription: Subscription, job: Job<'_>, session: &mut Session, reply: &mut Reply) -> Outcome {
    let kind = kind_of(subscription);
    for name in job.request.args_from(1) {
        match session.subscribe(kind, name) {
            Ok(()) => confirm(job, kind, Some(name), session, reply),
            Err(error) => reply.error(error),
        }
    }
    session.node.settle_bus().await;
    Ok(())
}

pub async fn unsubscribe(
    subscription: Subscription,
    job: Job<'_>,
    session: &mut Session,
    reply: &mut Reply,
) -> Outcome {
    let kind = kind_of(subscription);
    let mut names: Vec<Box<[u8]>> = job.request.args_from(1).map(Into::into).collect();
    if names.is_empty() {
        names.extend(session.subscriptions(kind).iter().cloned());
    }
    if names.is_empty() {
        confirm(job, kind, None, session, reply);
    }
    for name in names {
        session.unsubscribe(kind, &name);
        // After its last confirmation, a RESP2 client would take a message for a reply.
        session.client.collect_mail(&session.node, reply);
        confirm(job, kind, Some(&name), session, reply);
    }
    session.node.settle_bus().await;
    Ok(())
}

/// Lets links, and the subscribers on this thread, catch up with a publisher.
pub async fn make_way(node: &Node) {
    const BACKLOG_BYTES: usize = 1 << 20;
    if node.clients.mail.bytes.load(Relaxed) > BACKLOG_BYTES {
        tokio::task::yield_now().await;
    }
    let patience = node.configuration.load().lease();
    node.bus.make_way(patience).await;
}

pub fn publish(kind: Kind, request: Request<'_>, node: &Node, reply: &mut Reply) -> Outcome {
    reply.integer(node.topics.publish(node, kind, request.arg(1), request.arg(2)) as i64);
    Ok(())
}

/// `PUBSUB`.
pub fn inspect(request: Request<'_>, node: &Node, account: Option<&Account>, reply: &mut Reply) -> Outcome {
    let may_know = |name: &[u8]| account.is_none_or(|account| account.may_know_channel(name));
    let subcommand = Keyword::new(request.arg(1));
    let kind = if subcommand.starts_with(b"shard") { Kind::ShardChannel } else { Kind::Channel };
    match (&*subcommand, request.len()) {
        (b"channels" | b"shardchannels", 2 | 3) => {
            let mut names = node.topics.names(kind);
            names.retain(|name| may_know(name) && request.get(2).is_none_or(|pattern| glob_matches(pattern, name)));
            reply.array(names.len());
            names.iter().for_each(|name| reply.bulk(name));
        }
        (b"numsub" | b"shardnumsub", count) => {
            reply.array(2 * (count - 2));
            for name in request.args_from(2) {
                reply.bulk(name);
                reply.integer(if may_know(name) { node.topics.subscribers(kind, name) as i64 } else { 0 });
            }
        }
        (b"numpat", 2) => reply.count(node.topics.names(Kind::Pattern).iter().filter(|name| may_know(name)).count()),
        (b"help", 2) => write_help(
            &["PUBSUB CHANNELS|SHARDCHANNELS [pattern]", "PUBSUB NUMSUB|SHARDNUMSUB [channel ...]", "PUBSUB NUMPAT"],
            reply,
        ),
        _ => return Err(CommandError::unknown_subcommand("pubsub", request.arg(1))),
    }
    Ok(())
}

fn confirm(job: Job<'_>, kind: Kind, name: Option<&[u8]>, session: &Session, reply: &mut Reply) {
    let count = |kind| session.subscriptions(kind).len();
    reply.push(3);
    reply.bulk(job.command.name.as_bytes());
    reply.bulk_or_null(name);
    reply.count(if kind == Kind::ShardChannel { count(kind) } else { count(Kind::Channel) + count(Kind::Pattern) });
}

fn kind_of(subscription: Subscription) -> Kind {
    match subscription {
        Subscription::Channel => Kind::Channel,
        Subscription::Pattern => Kind::Pattern,
        Subscription::ShardChannel => Kind::ShardChannel,
    }
}
