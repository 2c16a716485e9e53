//! `epsilon-node`: a cache node.
//!
//! - A request comes in through `client`. If this node leads its keys, `execute` runs it on a `shard`; otherwise
//!   `route` takes it to the node that does. `commands` has those that are not about keys.
//! - `node` is what the threads share. In a cluster, `peers` feeds it maps and settings, and replicates; otherwise
//!   `alone` does what an operator would.
//! - `accounts` says what each user may do, and `audit` writes down what they did. `health` counts what goes wrong.
//! - The `bus` carries what makes the nodes one Redis: `topics`, `stale_copies`, `scripts` and `tunables`.
//! - A miss is loaded from one of the `origins`, `warming` reads the disk ahead, and `invalidate` removes keys everywhere.
//!   `reading`, `survey` and `popularity` serve the commands that tell about keys and nodes.
//! - `hot_keys` is L1, and `disk` L3. `figures` sums the shards' books, and `slow_log` keeps the slow commands.
//! - `options` are the flags, `tls` and `seats` guard the ports, and `clock` tells the time.
//! - `workers` are the data threads, which also do the `upkeep` and govern `memory`. The main thread is in `serve`,
//!   and has `events`, `http` and `metrics`.

mod accounts;
mod alone;
mod audit;
mod bus;
mod client;
mod clock;
mod commands;
mod disk;
mod events;
mod execute;
mod figures;
mod health;
mod hot_keys;
mod http;
mod invalidate;
mod memory;
mod metrics;
mod node;
mod options;
mod origins;
mod peers;
mod popularity;
mod reading;
mod route;
mod scripts;
mod seats;
mod serve;
mod shard;
mod slow_log;
mod stale_copies;
mod survey;
mod tls;
mod topics;
mod tunables;
mod upkeep;
mod warming;
mod workers;

use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use tracing_subscriber::EnvFilter;

use options::Options;

#[global_allocator]
static ALLOCATOR: memory::Allocator = memory::Allocator;

fn main() -> ExitCode {
    memory::huge_pages::allow(false);
    match Options::parse() {
        Options::Check { paths } => check(&paths),
        Options::Warm(options) => {
            start_logging();
            epsilon_warm::run(*options)
        }
        Options::Serve(options) => {
            start_logging();
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            match runtime.map_err(anyhow::Error::from).and_then(|runtime| runtime.block_on(serve::serve(*options))) {
                Ok(()) => ExitCode::SUCCESS,
                Err(error) => {
                    eprintln!("{error:#}");
                    ExitCode::FAILURE
                }
            }
        }
    }
}

fn check(paths: &[PathBuf]) -> ExitCode {
    let checked = epsilon_crds::manifest::check(paths);
    checked.findings.iter().for_each(|finding| eprintln!("{finding}"));
    match (checked.findings.len(), checked.count) {
        (0, 0) => eprintln!("found no CacheCluster or CachePolicy to check"),
        (0, count) => {
            println!("{count} {} valid", if count == 1 { "resource is" } else { "resources are" });
            return ExitCode::SUCCESS;
        }
        _ => {}
    }
    ExitCode::FAILURE
}

/// JSON lines, unless a person is watching. `CACHE_LOG` takes a filter such as `debug`.
fn start_logging() {
    let filter =
        EnvFilter::try_from_env("CACHE_LOG").unwrap_or_else(|_| EnvFilter::new("info,async_nats=warn,rskafka=error"));
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).with_writer(std::io::stderr);
    if std::io::stderr().is_terminal() { logs.init() } else { logs.json().flatten_event(true).init() }
}
