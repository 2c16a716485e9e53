//! `EPSILON.INVALIDATE`.

use std::time::Duration;

use epsilon_commands::{CommandError, Keyword};
use epsilon_control::events::Propagation;
use epsilon_control::policy::ALL_DATABASES;
use epsilon_resp::{Reply, Request};
use epsilon_store::{Selector, Target};

use super::Outcome;
use super::cache::timeout_ms;
use super::fields::Fields;
use crate::audit::Actor;
use crate::client::Session;
use crate::invalidate::{Order, carry_out};

/// Every partition keeps a copy of the text, and matches it against each of its keys.
const MAX_TEXT_BYTES: usize = 1024;

pub async fn run(request: Request<'_>, session: &Session, reply: &mut Reply) -> Outcome {
    match carry_out(&session.node, session.worker, read_order(request, session)?).await {
        Ok(report) => {
            let mut fields = Fields::new(reply.protocol);
            fields.text("state", Some(report.state.name())).number("count", report.count.map(|count| count as i64));
            fields.write(reply);
        }
        Err(unconfirmed) => reply.error(unconfirmed),
    }
    Ok(())
}

/// The policy that the target falls under gives the propagation and the timeout, unless the request does.
fn read_order(request: Request<'_>, session: &Session) -> Result<Order, CommandError> {
    let (rules, mut arguments) = (session.node.configuration.load().rules.clone(), request.args_from(2));
    let within = session.account.prefixes.clone();
    let mut selector = Selector { databases: 1 << session.database, within, ..Selector::everything() };
    match &*Keyword::new(request.arg(1)) {
        b"key" => selector.target = Target::Key(arguments.next().ok_or(CommandError::Syntax)?.into()),
        b"tag" => selector.target = Target::Tag(text(arguments.next())?.into()),
        b"prefix" => selector.target = Target::Prefix(text(arguments.next())?.into()),
        b"pattern" => selector.target = Target::Pattern(text(arguments.next())?.into()),
        b"policy" => (selector.policy, selector.databases) = (Some(words(arguments.next())?), ALL_DATABASES),
        b"all" => selector.databases = ALL_DATABASES,
        _ => return Err(CommandError::Invalid("say what to invalidate: KEY, TAG, PREFIX, PATTERN, POLICY or ALL")),
    }
    let rule = match (&selector.policy, &selector.target) {
        (Some(name), _) => rules.named(name).ok_or(CommandError::Invalid("there is no policy of that name"))?,
        (None, Target::Tag(_) | Target::All) => rules.rule(0),
        (None, target) => rules.rule(rules.classify(session.database, target.parts().1)),
    };
    let mut order = Order {
        selector,
        reason: String::new(),
        source: "client".to_owned(),
        propagation: rule.policy.invalidation.propagation,
        timeout: Duration::from_millis(rule.policy.invalidation.timeout_ms),
        wants_count: false,
        actor: Actor::of(session),
    };
    while let Some(option) = arguments.next() {
        match &*Keyword::new(option) {
            b"reason" => order.reason = words(arguments.next())?,
            b"source" => order.source = words(arguments.next())?,
            b"propagation" => order.propagation = propagation(arguments.next().unwrap_or_default())?,
            b"timeout" => order.timeout = Duration::from_millis(timeout_ms(arguments.next())?),
            b"count" => order.wants_count = true,
            _ => return Err(CommandError::Syntax),
        }
    }
    Ok(order)
}

/// An empty prefix is most likely a variable that was not set, and would select every key.
fn text(argument: Option<&[u8]>) -> Result<&[u8], CommandError> {
    let text = argument.ok_or(CommandError::Syntax)?;
    let is_fit = (1..=MAX_TEXT_BYTES).contains(&text.len());
    is_fit.then_some(text).ok_or(CommandError::Invalid("a tag, prefix, pattern, reason or source is 1 to 1024 bytes"))
}

fn words(argument: Option<&[u8]>) -> Result<String, CommandError> {
    Ok(String::from_utf8_lossy(text(argument)?).into_owned())
}

fn propagation(argument: &[u8]) -> Result<Propagation, CommandError> {
    match &*Keyword::new(argument) {
        b"guaranteed" => Ok(Propagation::Guaranteed),
        b"besteffort" => Ok(Propagation::BestEffort),
        b"eventual" => Ok(Propagation::Eventual),
        _ => Err(CommandError::Invalid("PROPAGATION is guaranteed, besteffort or eventual")),
    }
}
