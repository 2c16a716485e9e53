//! `CONFIG`. A node is configured by its manifests, so this only shows what they come to in Redis's terms.

use epsilon_commands::{CommandError, Keyword, glob_matches};
use epsilon_resp::{Reply, Request};
use epsilon_values::DATABASES;

use super::Outcome;
use crate::client::{Clients, Session};

/// The nearest that Redis has to how keys with no policy are evicted.
pub const EVICTION_POLICY: &str = "allkeys-lfu";

pub fn run(request: Request<'_>, session: &Session, reply: &mut Reply) -> Outcome {
    match (&*Keyword::new(request.arg(1)), request.len()) {
        (b"get", 3..) => {}
        (b"get", _) => return Err(CommandError::WrongArity("config|get")),
        (b"set" | b"rewrite", _) => {
            return Err(CommandError::Invalid("Epsilon is configured by its CacheCluster and CachePolicy resources"));
        }
        _ => return Err(CommandError::unknown_subcommand("config", request.arg(1))),
    }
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
    let patterns: Vec<_> = request.args_from(2).map(<[u8]>::to_ascii_lowercase).collect();
    parameters.retain(|(name, _)| patterns.iter().any(|pattern| glob_matches(pattern, name.as_bytes())));
    reply.map(parameters.len());
    for (name, value) in parameters {
        reply.bulk(name.as_bytes());
        reply.bulk(value.as_bytes());
    }
    Ok(())
}
