//! `INFO`. Its figures are those of the node that answers.

use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;

use epsilon_control::report::PolicyUsage;
use epsilon_resp::{Reply, Request};

use super::config::EVICTION_POLICY;
use super::{Outcome, REDIS_VERSION};
use crate::client::{Clients, Port, Profile, Session};
use crate::figures::TierFigures;
use crate::topics::Kind;
use crate::{clock, memory};

type Section = fn(&Session, &mut Lines);

const SECTIONS: [(&str, Section); 10] = [
    ("Server", server),
    ("Clients", clients),
    ("Memory", memory),
    ("Persistence", |_, lines| lines.add("loading", 0)),
    ("Stats", stats),
    ("Replication", replication),
    ("Cluster", |session, lines| lines.add("cluster_enabled", u8::from(session.port == Port::Cluster))),
    ("Epsilon", epsilon),
    ("Tiers", tiers),
    ("Keyspace", keyspace),
];

/// They tell of every user's keys.
const ABOUT_KEYS: [&str; 3] = ["Epsilon", "Tiers", "Keyspace"];

#[derive(Default)]
struct Lines(String);

impl Lines {
    fn add(&mut self, name: impl Display, value: impl Display) {
        _ = write!(self.0, "{name}:{value}\r\n");
    }
}

pub fn run(request: Request<'_>, session: &Session, reply: &mut Reply) -> Outcome {
    let asks_for = |name: &str| request.args_from(1).any(|asked| asked.eq_ignore_ascii_case(name.as_bytes()));
    let all = request.len() == 1 || ["all", "default", "everything"].into_iter().any(asks_for);
    let section = |(name, fill): &(&str, Section)| {
        let mut lines = Lines(format!("# {name}\r\n"));
        fill(session, &mut lines);
        lines.0
    };
    let may_see = |name| !session.account.is_confined() || !ABOUT_KEYS.contains(name);
    let sections: Vec<_> =
        SECTIONS.iter().filter(|(name, _)| may_see(name) && (all || asks_for(name))).map(section).collect();
    reply.verbatim(&sections.join("\r\n"));
    Ok(())
}

fn server(session: &Session, lines: &mut Lines) {
    lines.add("redis_version", REDIS_VERSION);
    lines.add("epsilon_version", env!("CARGO_PKG_VERSION"));
    lines.add("redis_mode", if session.port == Port::Cluster { "cluster" } else { "standalone" });
    lines.add("os", format_args!("{} {}", std::env::consts::OS, std::env::consts::ARCH));
    lines.add("arch_bits", usize::BITS);
    lines.add("process_id", std::process::id());
    lines.add("run_id", super::cluster::redis_id(session.node.id));
    lines.add("tcp_port", session.client.local_address.port());
    lines.add("uptime_in_seconds", clock::uptime_ms() / 1000);
    lines.add("uptime_in_days", clock::uptime_ms() / 86_400_000);
}

fn clients(session: &Session, lines: &mut Lines) {
    lines.add("connected_clients", session.node.clients.count());
    let clients = session.node.clients.list();
    let count = |is: fn(&Profile) -> bool| clients.iter().filter(|client| is(&client.profile.lock())).count();
    lines.add("pubsub_clients", count(Profile::is_subscriber));
    lines.add("tracking_clients", count(|profile| profile.tracking.is_some()));
    // No command here blocks on a key.
    lines.add("blocked_clients", 0);
    lines.add("maxclients", Clients::MAX_CONNECTIONS);
}

fn memory(session: &Session, lines: &mut Lines) {
    let used_bytes = session.node.usage().used_bytes;
    lines.add("used_memory", used_bytes);
    lines.add("used_memory_human", format_args!("{:.2}M", used_bytes as f64 / f64::from(1 << 20)));
    lines.add("number_of_cached_scripts", session.node.scripts.count());
    if let Some(resident_bytes) = memory::resident_bytes() {
        lines.add("used_memory_rss", resident_bytes);
    }
    lines.add("maxmemory", session.node.configuration.load().budget_bytes());
    lines.add("maxmemory_policy", EVICTION_POLICY);
}

fn stats(session: &Session, lines: &mut Lines) {
    let mut total = PolicyUsage::default();
    session.node.usage().policies.into_values().for_each(|usage| total += usage);
    lines.add("total_connections_received", session.node.clients.total_connections());
    lines.add("total_commands_processed", session.node.clients.total_commands());
    lines.add("expired_keys", total.expirations);
    lines.add("evicted_keys", total.evictions);
    lines.add("keyspace_hits", total.hits);
    lines.add("keyspace_misses", total.misses);
    let node = &session.node;
    lines.add("pubsub_channels", node.topics.count(Kind::Channel));
    lines.add("pubsub_patterns", node.topics.count(Kind::Pattern));
    lines.add("pubsubshard_channels", node.topics.count(Kind::ShardChannel));
    lines.add("tracking_total_keys", node.tracked_keys.count());
    lines.add("tracking_total_prefixes", node.topics.count(Kind::Prefix));
    lines.add("client_output_buffer_limit_disconnections", node.clients.mail.overflows.load(Relaxed));
}

/// Every node takes writes, and a client has no replica of it to connect to.
fn replication(_: &Session, lines: &mut Lines) {
    lines.add("role", "master");
    lines.add("connected_slaves", 0);
}

fn epsilon(session: &Session, lines: &mut Lines) {
    let (node, census) = (&session.node, session.node.census());
    lines.add("node_id", node.id);
    lines.add("epoch", node.map.load().epoch);
    lines.add("primary_partitions", census.primary_partitions);
    lines.add("replica_partitions", census.replica_partitions);
    lines.add("primary_keys", census.primary_keys.iter().sum::<u64>());
    lines.add("replica_keys", census.replica_keys);
    for (name, usage) in node.usage().policies.iter().filter(|(name, _)| !name.is_empty()) {
        let PolicyUsage { entries, bytes, hits, misses, writes, evictions, expirations, .. } = usage;
        lines.add(
            format_args!("policy_{name}"),
            format_args!(
                "entries={entries},bytes={bytes},hits={hits},misses={misses},writes={writes},evictions={evictions},\
                 expirations={expirations}"
            ),
        );
    }
}

fn tiers(session: &Session, lines: &mut Lines) {
    let usage = session.node.usage();
    lines.add("disk_enabled", u8::from(usage.disk.is_some()));
    if let Some(disk) = &usage.disk {
        lines.add("disk_budget_bytes", disk.budget_bytes);
        lines.add("disk_used_bytes", disk.used_bytes);
        lines.add("disk_corrupt_entries", disk.corrupt_entries);
        lines.add("disk_failed", u8::from(disk.failure.is_some()));
        disk.failure.iter().for_each(|failure| lines.add("disk_failure", failure.escape_debug()));
    }
    if let Some(encryption) = session.node.disk.as_ref().and_then(|disk| disk.encryption()) {
        lines.add("disk_key_id", encryption.key_id.escape_debug());
        lines.add("disk_reencrypting", u8::from(encryption.is_reencrypting));
    }
    for (name, tier, figures) in session.node.tier_figures(&usage).into_iter().filter(|(name, ..)| !name.is_empty()) {
        let TierFigures { entries, bytes, hits, misses, writes, evictions, expirations, latency } = figures;
        lines.add(
            format_args!("tier_{}_{name}", tier.name()),
            format_args!(
                "entries={entries},bytes={bytes},hits={hits},misses={misses},writes={writes},evictions={evictions},\
                 expirations={expirations},mean_read_ns={}",
                latency.mean_ns().unwrap_or(0)
            ),
        );
    }
}

/// Clients expect all three fields. As in Redis, an `avg_ttl` of 0 means that there is no estimate.
fn keyspace(session: &Session, lines: &mut Lines) {
    let census = session.node.census();
    for (database, (keys, expiring)) in census.primary_keys.into_iter().zip(census.expiring_primary_keys).enumerate() {
        if keys > 0 {
            lines.add(format_args!("db{database}"), format_args!("keys={keys},expires={expiring},avg_ttl=0"));
        }
    }
}
