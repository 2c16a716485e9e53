//! The commands.

mod advise;
mod connect;
mod explain;
mod invalidate;
mod status;
mod top;
mod warm;

use anyhow::Result;
use clap::CommandFactory;
use epsilon_crds::CacheCluster;

use crate::kubeconfig::Flags;
use crate::namespace::Namespace;
use crate::screen::{self, Screen};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show a cache's nodes, zones, partitions, memory and lag
    Status(status::Options),
    /// Show the traffic of each policy, and the hottest keys
    Top(top::Options),
    /// Show a key's policy, owners, tiers and TTL, and leave no trace on it
    Explain(explain::Options),
    /// Drop keys from every node and tier
    Invalidate(invalidate::Options),
    /// Run a policy's warm-up now, and wait for its result
    Warm(warm::Options),
    /// Open a local port to a cache, and print its URI
    Connect(connect::Options),
    /// Chart the hit ratio that more or less memory would give
    Advise(advise::Options),
    /// Print a shell's completions for the name kubectl-epsilon
    Completion { shell: clap_complete::Shell },
}

#[derive(clap::Args)]
struct Which {
    /// The CacheCluster [default: the namespace's only one]
    cache: Option<String>,
}

impl Command {
    pub async fn run(self, flags: &Flags, screen: &mut Screen) -> Result<()> {
        let namespace = Namespace::open(flags);
        match self {
            Self::Status(options) => status::run(options, &namespace.await?, screen).await,
            Self::Top(options) => top::run(options, &namespace.await?, screen).await,
            Self::Explain(options) => explain::run(options, &namespace.await?, screen).await,
            Self::Invalidate(options) => invalidate::run(options, &namespace.await?, screen).await,
            Self::Warm(options) => warm::run(options, &namespace.await?, screen).await,
            Self::Connect(options) => connect::run(options, &namespace.await?, screen).await,
            Self::Advise(options) => advise::run(options, &namespace.await?, screen).await,
            Self::Completion { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut crate::Arguments::command(), "kubectl-epsilon", &mut script);
                screen::print(&String::from_utf8(script)?)
            }
        }
    }
}

impl Which {
    async fn find(&self, namespace: &Namespace) -> Result<CacheCluster> {
        namespace.cache(self.cache.as_deref()).await
    }
}

fn database_number() -> impl clap::builder::TypedValueParser<Value = u8> {
    clap::value_parser!(u8).range(..16)
}

/// Keys that no policy matches are counted under the empty name.
fn policy_name(name: String) -> Option<String> {
    Some(name).filter(|name| !name.is_empty())
}

/// For JSON: text stays as it is, and only what is not UTF-8 is escaped.
fn key_text(key: Vec<u8>) -> String {
    String::from_utf8(key).unwrap_or_else(|error| screen::printable(error.as_bytes()))
}
