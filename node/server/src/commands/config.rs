//! `CONFIG`. A node is configured by its manifests, so this mostly shows what they come to in Redis's terms.

use epsilon_commands::{CommandError, Keyword, glob_matches, write_help};
use epsilon_resp::{Reply, Request};
use epsilon_values::DATABASES;

use super::Outcome;
use crate::client::{Clients, Session};
use crate::tunables::Tunable;

/// The nearest that Redis has to how keys with no policy are evicted.
pub const EVICTION_POLICY: &str = "allkeys-lfu";
const BY_RESOURCES: &str = "Epsilon is configured by its CacheCluster and CachePolicy resources";

pub async fn run(request: Request<'_>, session: &Session, reply: &mut Reply) -> Outcome {
    match (&*Keyword::new(request.arg(1)), request.len()) {
        (b"get", 3..) => get(request, session, reply),
        (b"get", _) => return Err(CommandError::WrongArity("config|get")),
        (b"set", count @ 4..) if count % 2 == 0 => set(request, session, reply).await,
        (b"set", _) => return Err(CommandError::WrongArity("config|set")),
        (b"rewrite", _) => return Err(CommandError::Invalid(BY_RESOURCES)),
        (b"help", 2) => {
            write_help(&["CONFIG GET pattern [pattern ...]", "CONFIG SET name value [name value ...]"], reply)
        }
        _ => return Err(CommandError::unknown_subcommand("config", request.arg(1))),
    }
    Ok(())
}

async fn set(request: Request<'_>, session: &Session, reply: &mut Reply) {
    let (node, mut changes) = (&session.node, Vec::new());
    for at in (2..request.len()).step_by(2) {
        let tunable = Tunable::named(request.arg(at)).ok_or(BY_RESOURCES);
        match tunable.and_then(|tunable| Ok((tunable, tunable.parse(request.arg(at + 1))?))) {
            Ok(change) => changes.push(change),
            Err(why) => {
                let name = String::from_utf8_lossy(request.arg(at));
                return reply
                    .error(format_args!("ERR CONFIG SET failed (possibly related to argument '{name:.128}') - {why}"));
            }
        }
    }
    changes.into_iter().for_each(|(tunable, value)| node.tunables.set(&node.bus, tunable, value));
    node.settle_bus().await;
    reply.ok();
}

fn get(request: Request<'_>, session: &Session, reply: &mut Reply) {
    let configuration = session.node.configuration.load();
    let mut parameters = vec![
        ("appendonly", "no".to_owned()),
        ("databases", DATABASES.to_string()),
        ("maxclients", Clients::MAX_CONNECTIONS.to_string()),
        ("maxmemory", configuration.budget_bytes().to_string()),
        ("maxmemory-policy", EVICTION_POLICY.to_owned()),
        ("proto-max-bulk-len", configuration.max_value_bytes().to_string()),
        ("save", String::new()),
        ("timeout", "0".to_owned()),
    ];
    parameters.extend(Tunable::ALL.map(|tunable| (tunable.name(), tunable.show(session.node.tunables.get(tunable)))));
    let patterns: Vec<_> = request.args_from(2).map(<[u8]>::to_ascii_lowercase).collect();
    parameters.retain(|(name, _)| patterns.iter().any(|pattern| glob_matches(pattern, name.as_bytes())));
    reply.map(parameters.len());
    for (name, value) in parameters {
        reply.bulk(name.as_bytes());
        reply.bulk(value.as_bytes());
    }
}
