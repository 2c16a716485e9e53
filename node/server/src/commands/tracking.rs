//! The subcommands of `CLIENT` for client-side caching.

use epsilon_commands::{CommandError, Keyword};
use epsilon_resp::{Reply, Request, parse_integer};

use super::Outcome;
use crate::bus::Message;
use crate::client::tracking::{Mode, Tracking};
use crate::client::{Session, home_of};
use crate::topics::Kind;

pub async fn switch(request: Request<'_>, session: &mut Session, reply: &mut Reply) -> Outcome {
    let (tracking, prefixes) = parse(request)?;
    match &*Keyword::new(request.arg(2)) {
        b"on" => turn_on(tracking, prefixes, session).await?,
        b"off" => {
            session.unsubscribe_all(Kind::Prefix);
            session.set_tracking(None);
        }
        _ => return Err(CommandError::Syntax),
    }
    session.caching_was_said = false;
    reply.ok();
    Ok(())
}

pub fn caching(answer: &[u8], session: &mut Session, reply: &mut Reply) -> Outcome {
    let complaint = match (&*Keyword::new(answer), session.tracking.map(|tracking| tracking.mode)) {
        (b"yes", Some(Mode::OptIn)) | (b"no", Some(Mode::OptOut)) => {
            session.caching_was_said = true;
            reply.ok();
            return Ok(());
        }
        (_, None) => {
            "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled"
        }
        (b"yes", _) => "CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.",
        (b"no", _) => "CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.",
        _ => return Err(CommandError::Syntax),
    };
    Err(CommandError::Invalid(complaint))
}

/// -1 if it is not tracking, and 0 if it does not redirect.
pub fn redirect(session: &Session) -> i64 {
    session.tracking.map_or(-1, |tracking| tracking.redirect.unwrap_or(0) as i64)
}

pub fn describe(session: &Session, reply: &mut Reply) {
    let mut flags = match (session.tracking.map(|tracking| tracking.mode), session.caching_was_said) {
        (None, _) => vec!["off"],
        (Some(Mode::EveryRead), _) => vec!["on"],
        (Some(Mode::Broadcast), _) => vec!["on", "bcast"],
        (Some(Mode::OptIn), false) => vec!["on", "optin"],
        (Some(Mode::OptIn), true) => vec!["on", "optin", "caching-yes"],
        (Some(Mode::OptOut), false) => vec!["on", "optout"],
        (Some(Mode::OptOut), true) => vec!["on", "optout", "caching-no"],
    };
    flags.extend(session.tracking.filter(|tracking| tracking.no_loop).map(|_| "noloop"));
    reply.map(3);
    reply.bulk(b"flags");
    reply.set(flags.len());
    flags.iter().for_each(|flag| reply.bulk(flag.as_bytes()));
    reply.bulk(b"redirect");
    reply.integer(redirect(session));
    reply.bulk(b"prefixes");
    reply.array(session.subscriptions(Kind::Prefix).len());
    session.subscriptions(Kind::Prefix).iter().for_each(|prefix| reply.bulk(prefix));
}

fn parse(request: Request<'_>) -> Result<(Tracking, Vec<&[u8]>), CommandError> {
    let (mut tracking, mut prefixes, mut options) = (Tracking::default(), Vec::new(), request.args_from(3));
    while let Some(option) = options.next() {
        let before = tracking.mode;
        match &*Keyword::new(option) {
            b"bcast" => tracking.mode = Mode::Broadcast,
            b"optin" => tracking.mode = Mode::OptIn,
            b"optout" => tracking.mode = Mode::OptOut,
            b"noloop" => tracking.no_loop = true,
            b"prefix" => prefixes.push(options.next().ok_or(CommandError::Syntax)?),
            b"redirect" => {
                let id = parse_integer(options.next().ok_or(CommandError::Syntax)?);
                tracking.redirect = Some(id.ok_or(CommandError::NotAnInteger)? as u64);
            }
            _ => return Err(CommandError::Syntax),
        }
        match (before, tracking.mode) {
            (before, after) if before == after || before == Mode::EveryRead => {}
            (Mode::Broadcast, _) | (_, Mode::Broadcast) => {
                return Err(CommandError::Invalid("OPTIN and OPTOUT are not compatible with BCAST"));
            }
            _ => return Err(CommandError::Invalid("You can't specify both OPTIN mode and OPTOUT mode")),
        }
    }
    if tracking.mode != Mode::Broadcast && !prefixes.is_empty() {
        return Err(CommandError::Invalid("PREFIX option requires BCAST mode to be enabled"));
    }
    Ok((tracking, prefixes))
}

async fn turn_on(tracking: Tracking, mut prefixes: Vec<&[u8]>, session: &mut Session) -> Outcome {
    if session.tracking.is_some_and(|before| before.mode != tracking.mode) {
        return Err(CommandError::Invalid(
            "You can't switch the tracking mode before disabling tracking for this client, and then re-enabling it",
        ));
    }
    if tracking.mode == Mode::Broadcast && prefixes.is_empty() {
        prefixes.push(b"");
    }
    let mut all = prefixes.clone();
    all.extend(session.subscriptions(Kind::Prefix).iter().map(|prefix| &**prefix));
    all.sort_unstable();
    if all.windows(2).any(|pair| pair[0] != pair[1] && pair[1].starts_with(pair[0])) {
        return Err(CommandError::Invalid("Prefixes for a single client must not overlap."));
    }
    let (node, patience) = (session.node.clone(), session.node.configuration.load().lease());
    let tenant = session.account.tenant;
    if let Some(target) = tracking.redirect
        && crate::client::tracking::redirect_target(&node, target, tenant).is_none()
        && !node.bus.ask(home_of(target), &Message::Redirect { target, tenant }, patience).await
    {
        return Err(CommandError::Invalid("The client ID you want redirect to does not exist"));
    }
    prefixes.iter().try_for_each(|prefix| session.subscribe(Kind::Prefix, prefix))?;
    session.set_tracking(Some(tracking));
    if !prefixes.is_empty() {
        node.settle_bus().await;
    }
    Ok(())
}
