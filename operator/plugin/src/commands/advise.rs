//! `advise`: the hit ratio that each size of node would give, by the nodes' own sampling of their reads.

use anyhow::{Context, Result};
use epsilon_control::data_budget_bytes;
use epsilon_control::report::Usage;
use kube::ResourceExt;
use serde::Serialize;

use super::Which;
use crate::namespace::Namespace;
use crate::node::Node;
use crate::screen::{Line, Screen, Table, Tone, View, figures};

/// The sizes that are charted, in quarters of the present one.
const QUARTERS: [u64; 9] = [1, 2, 3, 4, 6, 8, 12, 16, 32];
const LEAST_MEMORY_BYTES: u64 = 64 << 20;
const LEAST_READS: f64 = 100.0;
/// Memory that adds less to the hit ratio is not worth having.
const WORTHWHILE_GAIN: f64 = 0.01;
/// What may not be evicted must leave room for the rest.
const MOST_UNEVICTABLE_SHARE: f64 = 0.8;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    which: Which,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Advice {
    name: String,
    nodes: u64,
    /// Of one node, here and below.
    memory_bytes: u64,
    recent_reads: u64,
    /// Empty if there were too few reads to estimate from.
    estimates: Vec<Estimate>,
    advised_memory_bytes: Option<u64>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Estimate {
    memory_bytes: u64,
    hit_ratio: f64,
    /// Whether there is room for the keys that may not be evicted.
    fits: bool,
}

pub async fn run(options: Options, namespace: &Namespace, screen: &mut Screen) -> Result<()> {
    let cache = options.which.find(namespace).await?;
    let memory_bytes =
        cache.validate().ok().context("the spec is invalid; `kubectl epsilon status` says how")?.memory_bytes;
    let stats = Node::connect(namespace, &cache).await?.stats().await?;
    let usages: Vec<_> = stats.into_iter().map(|node| node.usage).collect();
    screen.show(&Advice::of(cache.name_any(), memory_bytes, &usages))
}

impl Advice {
    fn of(name: String, memory_bytes: u64, usages: &[Usage]) -> Self {
        let reads: f64 = usages.iter().map(|usage| usage.hit_curve.reads).sum();
        let estimate = |size_bytes: u64| {
            let growth = data_budget_bytes(size_bytes) as f64 / data_budget_bytes(memory_bytes) as f64;
            let budget_bytes = |usage: &Usage| usage.budget_bytes as f64 * growth;
            let hits = usages.iter().map(|usage| usage.hit_curve.reads * hit_ratio_with(usage, budget_bytes(usage)));
            let fits = |usage: &Usage| usage.unevictable_bytes as f64 <= MOST_UNEVICTABLE_SHARE * budget_bytes(usage);
            Estimate { memory_bytes: size_bytes, hit_ratio: hits.sum::<f64>() / reads, fits: usages.iter().all(fits) }
        };
        let sizes = QUARTERS.into_iter().map(|quarters| memory_bytes * quarters / 4);
        let estimates: Vec<_> =
            sizes.filter(|size| *size >= LEAST_MEMORY_BYTES && reads >= LEAST_READS).map(estimate).collect();
        let best = estimates.iter().map(|estimate| estimate.hit_ratio).fold(0.0, f64::max);
        let advised = estimates.iter().find(|estimate| estimate.fits && estimate.hit_ratio > best - WORTHWHILE_GAIN);
        Self {
            name,
            nodes: usages.len() as u64,
            memory_bytes,
            recent_reads: reads as u64,
            advised_memory_bytes: advised.map(|estimate| estimate.memory_bytes),
            estimates,
        }
    }

    fn at(&self, memory_bytes: u64) -> Option<&Estimate> {
        self.estimates.iter().find(|estimate| estimate.memory_bytes == memory_bytes)
    }

    fn conclusion(&self, now: &Estimate) -> Line {
        let Some(advised) = self.advised_memory_bytes.and_then(|bytes| self.at(bytes)) else {
            return Line::of(Tone::Busy, "The keys that may not be evicted crowd the nodes at every size.");
        };
        let gain = format!(" would add about {:.0} points of hit ratio.", 100.0 * (advised.hit_ratio - now.hit_ratio));
        let effect = match advised.memory_bytes.cmp(&now.memory_bytes) {
            std::cmp::Ordering::Equal => return "The size is right: more memory would add less than a point.".into(),
            std::cmp::Ordering::Less => " would serve these reads about as well.",
            std::cmp::Ordering::Greater if now.fits => &gain,
            std::cmp::Ordering::Greater => " would leave room beside the keys that may not be evicted.",
        };
        Line::of(Tone::Strong, format!("memory: {}", figures::size(advised.memory_bytes))).and(Tone::Plain, effect)
    }
}

/// A node's curve is of the partitions that it leads, which share its budget with its replicas.
fn hit_ratio_with(usage: &Usage, budget_bytes: f64) -> f64 {
    let bytes = budget_bytes * figures::share(usage.primary_bytes, usage.used_bytes).unwrap_or(1.0).min(1.0);
    let points = &usage.hit_curve.points;
    let (smaller, larger) = points.split_at(points.partition_point(|point| point.bytes as f64 <= bytes));
    let (from_bytes, from_ratio) = smaller.last().map_or((0.0, 0.0), |point| (point.bytes as f64, point.hit_ratio));
    larger.first().map_or(from_ratio, |to| {
        from_ratio + (to.hit_ratio - from_ratio) * (bytes - from_bytes) / (to.bytes as f64 - from_bytes)
    })
}

impl View for Advice {
    fn lines(&self) -> Vec<Line> {
        let facts = [
            format!("{} of {}", figures::plural(self.nodes, "node"), figures::size(self.memory_bytes)),
            format!("estimated from {} recent reads", figures::count(self.recent_reads as f64)),
        ];
        let title = Line::of(Tone::Strong, format!("{}  ", self.name)).then(Line::joined(facts.map(Line::from)));
        let Some(now) = self.at(self.memory_bytes) else {
            return vec![title, Line::of(Tone::Busy, "That is too few. Ask again while the cache is in use.")];
        };
        let mut chart = Table::new(&[">MEMORY", ">IN ALL", "HIT-RATIO", ">", ""]);
        for estimate in &self.estimates {
            let (tone, note) = match estimate.memory_bytes {
                bytes if bytes == self.memory_bytes => (Tone::Accent, "← now"),
                bytes if Some(bytes) == self.advised_memory_bytes => (Tone::Good, "← advised"),
                _ if !estimate.fits => (Tone::Bad, "too small for the keys that may not be evicted"),
                _ => (Tone::Plain, ""),
            };
            chart.row([
                Line::of(tone, figures::size(estimate.memory_bytes)),
                Line::of(Tone::Faint, figures::size(estimate.memory_bytes * self.nodes)),
                Line::bar(tone, estimate.hit_ratio, 40),
                Line::of(tone, figures::percent(estimate.hit_ratio)),
                Line::of(tone, note),
            ]);
        }
        [vec![title, Line::default()], chart.lines(), vec![Line::default(), self.conclusion(now)]].concat()
    }
}

#[cfg(test)]
mod tests {
    use epsilon_control::report::{CurvePoint, HitCurve};

    use super::*;
    use crate::screen::plain_text;

    const MI: u64 = 1 << 20;

    /// For a full node of 256Mi, half of it replicas, whose reads are spread evenly over `working_set_bytes`.
    fn conclusion(reads: f64, working_set_bytes: u64, unevictable_bytes: u64) -> String {
        let budget_bytes = data_budget_bytes(256 * MI);
        let usage = Usage {
            budget_bytes,
            used_bytes: budget_bytes,
            primary_bytes: budget_bytes / 2,
            unevictable_bytes,
            hit_curve: HitCurve { reads, points: vec![CurvePoint { bytes: working_set_bytes, hit_ratio: 1.0 }] },
            ..Default::default()
        };
        plain_text(&Advice::of("shop".into(), 256 * MI, &[usage])).lines().last().unwrap().to_owned()
    }

    #[test]
    fn the_least_memory_that_holds_the_working_set_and_its_replicas_is_advised() {
        assert_eq!(conclusion(1e4, 200 * MI, 0), "memory: 512Mi would add about 45 points of hit ratio.");
        assert!(conclusion(1e4, 100 * MI, 0).starts_with("The size is right"));
        assert_eq!(conclusion(1e4, MI, 0), "memory: 64Mi would serve these reads about as well.");
    }

    #[test]
    fn no_size_is_advised_that_the_unevictable_keys_would_crowd_or_from_few_reads() {
        assert_eq!(conclusion(1e4, MI, 100 * MI), "memory: 192Mi would serve these reads about as well.");
        assert!(conclusion(1e4, MI, 200 * MI).starts_with("memory: 384Mi would leave room"));
        assert!(conclusion(99.0, MI, 0).starts_with("That is too few"));
    }
}
