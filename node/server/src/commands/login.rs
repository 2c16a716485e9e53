//! Beginning and ending a conversation.

use std::time::Duration;

use epsilon_commands::{CommandError, Keyword};
use epsilon_resp::{Protocol, Reply, Request, parse_integer};

use super::{Outcome, client};
use crate::accounts::DEFAULT_USER;
use crate::client::{Port, Replies, Session};
use crate::clock;
use crate::health::Category;
use crate::topics::Kind;

/// Later than what `INFO` says, since redis-py refuses to cache on the client if `HELLO` says less.
const HELLO_VERSION: &str = "7.4.0";
/// Slows guessing, on each connection.
const FAILED_LOGIN_PAUSE: Duration = Duration::from_millis(250);

pub async fn auth(request: Request<'_>, session: &mut Session, reply: &mut Reply) -> Outcome {
    let (user, password) = match request.len() {
        2 if session.node.configuration.load().settings.password.is_none() => {
            return Err(CommandError::Invalid(
                "AUTH <password> called without any password configured for the default user. Are you sure your \
                 configuration is correct?",
            ));
        }
        2 => (DEFAULT_USER.as_bytes(), request.arg(1)),
        3 => (request.arg(1), request.arg(2)),
        _ => return Err(CommandError::Syntax),
    };
    if log_in(user, password, session, reply).await {
        reply.ok();
    }
    Ok(())
}

pub async fn hello(request: Request<'_>, session: &mut Session, reply: &mut Reply) -> Outcome {
    let protocol = match request.get(1).map(parse_integer) {
        None => reply.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => {
            reply.error("NOPROTO unsupported protocol version");
            return Ok(());
        }
        Some(None) => return Err(CommandError::Invalid("Protocol version is not an integer or out of range")),
    };
    let (mut credentials, mut name) = (None, None);
    let mut options = request.args_from(2);
    while let Some(option) = options.next() {
        match (&*Keyword::new(option), options.len()) {
            (b"auth", 2..) => credentials = options.next().zip(options.next()),
            (b"setname", 1..) => name = options.next().map(client::valid_name).transpose()?,
            _ => return Err(CommandError::Invalid("Syntax error in HELLO option")),
        }
    }
    if let Some((user, password)) = credentials
        && !log_in(user, password, session, reply).await
    {
        return Ok(());
    }
    if !session.logged_in {
        reply.error(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH \
             <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the \
             same time",
        );
        return Ok(());
    }
    let mut profile = session.client.profile.lock();
    (reply.protocol, profile.protocol) = (protocol, protocol);
    if let Some(name) = name {
        profile.name = name;
    }
    describe_server(session, reply);
    Ok(())
}

pub fn quit(session: &mut Session, reply: &mut Reply) -> Outcome {
    session.quitting = true;
    reply.ok();
    Ok(())
}

pub fn reset(session: &mut Session, reply: &mut Reply) -> Outcome {
    Kind::ALL.into_iter().for_each(|kind| session.unsubscribe_all(kind));
    session.set_tracking(None);
    (session.replies, session.no_touch) = (Replies::On, false);
    session.client.collect_mail(&session.node, reply);
    (session.queue, session.watched, session.database, session.correlation_id) = Default::default();
    *session.client.profile.lock() = Default::default();
    session.log_out();
    reply.protocol = Protocol::Resp2;
    reply.simple("RESET");
    Ok(())
}

/// Writes the error itself if it fails.
async fn log_in(user: &[u8], password: &[u8], session: &mut Session, reply: &mut Reply) -> bool {
    let (node, address) = (session.node.clone(), session.client.address.ip());
    let Some(wait) = node.guessing.attempt(address, user, clock::uptime_ms()) else {
        reply.error("WRONGPASS too many failed logins from this address; try again in a few seconds");
        session.quitting = true;
        return false;
    };
    if !wait.is_zero() {
        tokio::time::sleep(wait).await;
    }
    let Some(account) = node.configuration.load().accounts.check(user, password) else {
        node.health.record(Category::Access, 1, "a login failed");
        tokio::time::sleep(FAILED_LOGIN_PAUSE).await;
        reply.error("WRONGPASS invalid username-password pair or user is disabled.");
        return false;
    };
    node.guessing.forgive(address, user);
    session.log_in(account);
    true
}

fn describe_server(session: &Session, reply: &mut Reply) {
    let texts = |reply: &mut Reply, texts: &[&str]| texts.iter().for_each(|text| reply.bulk(text.as_bytes()));
    reply.map(7);
    texts(reply, &["server", "redis", "version", HELLO_VERSION, "proto"]);
    reply.integer(if reply.protocol == Protocol::Resp3 { 3 } else { 2 });
    texts(reply, &["id"]);
    reply.integer(session.client.id as i64);
    let mode = if session.port == Port::Cluster { "cluster" } else { "standalone" };
    texts(reply, &["mode", mode, "role", "master", "modules"]);
    reply.array(0);
}
