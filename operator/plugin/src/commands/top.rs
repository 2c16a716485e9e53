//! `top`: rates, from two readings of the nodes' counters.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use epsilon_control::report::PolicyUsage;
use kube::ResourceExt;
use serde::Serialize;

use super::{Which, key_text, policy_name};
use crate::kubeconfig::duration;
use crate::namespace::Namespace;
use crate::node::{Node, Stats};
use crate::screen::{Line, Screen, Table, Tone, View, figures, printable};

/// One long key must not push every other row's figures off the screen.
const KEY_COLUMNS: usize = 60;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    which: Which,
    /// Go on until interrupted [default: on a terminal]
    #[arg(short, long)]
    watch: bool,
    /// Print one reading, even on a terminal
    #[arg(long, conflicts_with = "watch")]
    once: bool,
    /// The time over which rates are measured
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = interval)]
    interval: Duration,
    /// How many hot keys to show
    #[arg(long, value_name = "COUNT", default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..=100))]
    keys: u16,
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    Some(duration(text)?)
        .filter(|interval| interval.as_secs() >= 1)
        .ok_or("each reading asks every node, so give 1s or more")
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Top {
    name: String,
    /// The busiest first.
    policies: Vec<Traffic>,
    hot_keys: Vec<HotKey>,
}

#[derive(Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
struct Traffic {
    policy: Option<String>,
    keys: u64,
    bytes: u64,
    reads_per_second: f64,
    hits_per_second: f64,
    writes_per_second: f64,
    evictions_per_second: f64,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct HotKey {
    key: String,
    database: u8,
    policy: Option<String>,
    reads_per_second: f64,
}

struct Reading {
    at: Instant,
    nodes: Vec<Stats>,
}

pub async fn run(options: Options, namespace: &Namespace, screen: &mut Screen) -> Result<()> {
    let cache = options.which.find(namespace).await?;
    let (name, mut node) = (cache.name_any(), Node::connect(namespace, &cache).await?);
    let live = options.watch || screen.redraws() && !options.once;
    let mut before = Reading::take(&mut node).await?;
    loop {
        tokio::time::sleep(options.interval).await;
        let (now, hot_keys) = match look(&mut node, options.keys).await {
            Ok(seen) => seen,
            // A rollout may have replaced the node at the other end.
            Err(_) => {
                node = Node::connect(namespace, &namespace.get(&name).await?).await?;
                look(&mut node, options.keys).await?
            }
        };
        let top = Top { name: name.clone(), policies: now.traffic_since(&before), hot_keys };
        if !live {
            return screen.show(&top);
        }
        screen.show_frame(&top)?;
        before = now;
    }
}

async fn look(node: &mut Node, keys: u16) -> Result<(Reading, Vec<HotKey>)> {
    let reading = Reading::take(node).await?;
    let hottest: Vec<(Vec<u8>, u8, Option<String>, f64)> =
        node.ask(redis::cmd("EPSILON.HOTKEYS").arg("COUNT").arg(keys)).await?;
    let hot_key = |(key, database, policy, reads_per_second): (_, _, Option<_>, _)| HotKey {
        key: key_text(key),
        database,
        policy: policy.and_then(policy_name),
        reads_per_second,
    };
    Ok((reading, hottest.into_iter().map(hot_key).collect()))
}

impl Reading {
    async fn take(node: &mut Node) -> Result<Self> {
        Ok(Self { nodes: node.stats().await?, at: Instant::now() })
    }

    /// Node by node, so that one that has joined, left or restarted makes no spike.
    fn traffic_since(&self, before: &Self) -> Vec<Traffic> {
        let seconds = (self.at - before.at).as_secs_f64();
        let mut policies = BTreeMap::<_, Traffic>::new();
        for node in &self.nodes {
            let earlier = before.nodes.iter().find(|earlier| earlier.ordinal == node.ordinal);
            for (name, now) in &node.usage.policies {
                let then = earlier.map_or(*now, |node| node.usage.policies.get(name).copied().unwrap_or_default());
                let rate = |count: fn(&PolicyUsage) -> u64| count(now).saturating_sub(count(&then)) as f64 / seconds;
                let traffic = policies.entry(name).or_default();
                traffic.keys += now.entries;
                traffic.bytes += now.bytes;
                traffic.reads_per_second += rate(|usage| usage.hits) + rate(|usage| usage.misses);
                traffic.hits_per_second += rate(|usage| usage.hits);
                traffic.writes_per_second += rate(|usage| usage.writes);
                traffic.evictions_per_second += rate(|usage| usage.evictions);
            }
        }
        policies.retain(|name, traffic| !name.is_empty() || *traffic != Traffic::default());
        let named = |(name, traffic): (&String, _)| Traffic { policy: policy_name(name.clone()), ..traffic };
        let mut policies: Vec<_> = policies.into_iter().map(named).collect();
        policies.sort_by(|one, other| other.requests_per_second().total_cmp(&one.requests_per_second()));
        policies
    }
}

impl Traffic {
    fn requests_per_second(&self) -> f64 {
        self.reads_per_second + self.writes_per_second
    }
}

fn policy_cell(policy: Option<&String>) -> Line {
    policy.map_or(Line::of(Tone::Faint, "(none)"), |name| Line::of(Tone::Accent, name))
}

fn rate_cell(per_second: f64) -> Line {
    Line::of(if per_second == 0.0 { Tone::Faint } else { Tone::Plain }, figures::count(per_second))
}

impl View for Top {
    fn lines(&self) -> Vec<Line> {
        let total =
            |figure: fn(&Traffic) -> f64| figures::count(self.policies.iter().map(figure).fold(0.0, |a, b| a + b));
        let totals = [
            format!("{} keys", total(|traffic| traffic.keys as f64)),
            format!("{} reads/s", total(|traffic| traffic.reads_per_second)),
            format!("{} writes/s", total(|traffic| traffic.writes_per_second)),
        ];
        let mut lines =
            vec![Line::of(Tone::Strong, format!("{}  ", self.name)).then(Line::joined(totals.map(Line::from)))];

        let mut policies =
            Table::new(&["POLICY", ">KEYS", ">MEMORY", ">READS/S", ">WRITES/S", ">EVICTIONS/S", "HIT-RATIO"]);
        for traffic in &self.policies {
            let ratio = (traffic.reads_per_second > 0.0).then(|| traffic.hits_per_second / traffic.reads_per_second);
            let gauge =
                |ratio| Line::bar(Tone::Good, ratio, 10).and(Tone::Plain, format!(" {}", figures::percent(ratio)));
            policies.row([
                policy_cell(traffic.policy.as_ref()),
                figures::count(traffic.keys as f64).into(),
                figures::size(traffic.bytes).into(),
                rate_cell(traffic.reads_per_second),
                rate_cell(traffic.writes_per_second),
                rate_cell(traffic.evictions_per_second),
                ratio.map_or(Line::of(Tone::Faint, "-"), gauge),
            ]);
        }

        let mut keys = Table::new(&["HOT KEY", ">DB", "POLICY", ">READS/S", ""]);
        let hottest = self.hot_keys.iter().map(|hot| hot.reads_per_second).fold(1.0, f64::max);
        for hot in &self.hot_keys {
            keys.row([
                console::truncate_str(&printable(hot.key.as_bytes()), KEY_COLUMNS, "…").into(),
                if hot.database == 0 { Line::default() } else { hot.database.to_string().into() },
                policy_cell(hot.policy.as_ref()),
                rate_cell(hot.reads_per_second),
                Line::bar(Tone::Busy, hot.reads_per_second / hottest, 20),
            ]);
        }
        for (table, is_empty) in [(policies, self.policies.is_empty()), (keys, self.hot_keys.is_empty())] {
            if !is_empty {
                lines.push(Line::default());
                lines.extend(table.lines());
            }
        }
        lines
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reading(at: Instant, hits_by_node: &[u64]) -> Reading {
        let node = |(ordinal, &hits)| {
            let mut stats = Stats { ordinal, ..Default::default() };
            stats.usage.policies.insert("products".into(), PolicyUsage { hits, entries: 1, ..Default::default() });
            stats.usage.policies.insert(String::new(), PolicyUsage::default());
            stats
        };
        Reading { at, nodes: (0..).zip(hits_by_node).map(node).collect() }
    }

    #[test]
    fn a_node_that_restarts_or_appears_makes_no_spike() {
        let start = Instant::now();
        let (before, now) = (reading(start, &[100, 9000]), reading(start + Duration::from_secs(2), &[300, 5, 7000]));
        let expected = Traffic {
            policy: Some("products".into()),
            keys: 3,
            reads_per_second: 100.0,
            hits_per_second: 100.0,
            ..Default::default()
        };
        assert_eq!(now.traffic_since(&before), [expected]);
    }
}
