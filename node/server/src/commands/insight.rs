//! What the cluster is doing: `EPSILON.STATS`, `EPSILON.HOTKEYS`, `EPSILON.HEALTH` and `SLOWLOG`.

use std::collections::{BTreeMap, HashMap};

use epsilon_commands::{CommandError, Keyword, write_help};
use epsilon_resp::{Reply, Request, parse_integer};
use serde_json::{Value, json};

use super::Outcome;
use crate::client::Session;
use crate::popularity::HotKey;
use crate::survey;

const DEFAULT_HOT_KEYS: usize = 10;

pub async fn stats(session: &Session, reply: &mut Reply) -> Outcome {
    match survey::ask::<Value>(session, &[survey::STATS]).await {
        Ok(nodes) => {
            let nodes: BTreeMap<_, _> = nodes.into_iter().map(|node| (node["ordinal"].as_u64(), node)).collect();
            reply.bulk(json!({"nodes": nodes.into_values().collect::<Vec<_>>()}).to_string().as_bytes());
        }
        Err(mut error) => reply.bytes.append(&mut error),
    }
    Ok(())
}

/// Of this node alone, so that it can be asked when the others cannot.
pub fn health(session: &Session, reply: &mut Reply) -> Outcome {
    reply.bulk(crate::health::report(&session.node).to_string().as_bytes());
    Ok(())
}

pub async fn hot_keys(request: Request<'_>, session: &Session, reply: &mut Reply) -> Outcome {
    let (mut policy, mut count, mut arguments) = (None, DEFAULT_HOT_KEYS, request.args_from(1));
    let rules = session.node.configuration.load().rules.clone();
    while let Some(option) = arguments.next() {
        let value = arguments.next().ok_or(CommandError::Syntax)?;
        match &*Keyword::new(option) {
            b"policy" => {
                let rule = rules.named(&String::from_utf8_lossy(value));
                policy = Some(&rule.ok_or(CommandError::Invalid("there is no policy of that name"))?.policy.name);
            }
            b"count" => {
                count = parse_integer(value).and_then(|it| it.try_into().ok()).ok_or(CommandError::NotAnInteger)?
            }
            _ => return Err(CommandError::Syntax),
        }
    }
    let question = [survey::HOT_KEYS, policy.map_or(b"", |name| name.as_bytes())];
    let mut totals = HashMap::<_, u64>::new();
    match survey::ask::<Vec<HotKey>>(session, &question).await {
        Ok(nodes) => {
            nodes.into_iter().flatten().for_each(|it| *totals.entry((it.database, it.key)).or_default() += it.reads)
        }
        Err(mut error) => {
            reply.bytes.append(&mut error);
            return Ok(());
        }
    }
    let policy_of = |(database, key): &(u8, Vec<u8>)| &rules.rule(rules.classify(*database, key)).policy.name;
    let mut keys: Vec<_> = totals.into_iter().filter(|(key, _)| policy.is_none_or(|it| it == policy_of(key))).collect();
    keys.retain(|((_, key), _)| session.account.allows(key));
    keys.sort_unstable_by(|left, right| right.1.cmp(&left.1).then_with(|| left.0.cmp(&right.0)));
    keys.truncate(count);
    reply.array(keys.len());
    for (name, reads) in keys {
        reply.array(4);
        reply.bulk(&name.1);
        reply.integer(name.0.into());
        reply.bulk(policy_of(&name).as_bytes());
        reply.count(reads as usize);
    }
    Ok(())
}

pub fn slow_log(request: Request<'_>, session: &Session, reply: &mut Reply) -> Outcome {
    let log = &session.node.slow_log;
    match (&*Keyword::new(request.arg(1)), request.len()) {
        (b"get", 2 | 3) => {
            let count = request.get(2).map_or(Some(10), parse_integer).filter(|&count| count >= -1);
            let count = count.ok_or(CommandError::Invalid("count should be greater than or equal to -1"))?;
            log.write(session.account.tenant, count.try_into().unwrap_or(usize::MAX), reply);
        }
        (b"len", 2) => reply.count(log.count(session.account.tenant)),
        (b"reset", 2) => {
            log.clear();
            reply.ok();
        }
        (b"help", 2) => write_help(&["SLOWLOG GET [count]", "SLOWLOG LEN", "SLOWLOG RESET"], reply),
        _ => return Err(CommandError::unknown_subcommand("slowlog", request.arg(1))),
    }
    Ok(())
}
