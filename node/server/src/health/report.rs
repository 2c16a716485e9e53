//! A node's health as `EPSILON.HEALTH`, `/api/health` and the metrics tell it.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use epsilon_metrics::Table;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use serde::Serialize;
use serde_json::{Value, json};

use super::{Category, Step};
use crate::node::Node;

/// The errors that are not the client's own doing.
const FAILURES: &[Category] =
    &[Category::Cluster, Category::Stall, Category::Replication, Category::Disk, Category::Origin, Category::Memory];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "UPPERCASE")]
enum Status {
    Healthy,
    Degraded,
    Unhealthy,
}

struct Verdict {
    overall: Status,
    /// Those that this node has.
    tiers: BTreeMap<&'static str, Status>,
    step: Step,
}

impl From<Step> for Status {
    fn from(step: Step) -> Self {
        match step {
            Step::Normal => Self::Healthy,
            Step::Warning | Step::Shedding => Self::Degraded,
            Step::HandingOff | Step::PassingThrough => Self::Unhealthy,
        }
    }
}

impl Status {
    fn at_least(self, status: Self, condition: bool) -> Self {
        if condition { self.max(status) } else { self }
    }
}

impl Verdict {
    fn of(node: &Node) -> Self {
        let (step, lately) = {
            let ladder = &node.health.state.lock().ladder;
            (ladder.step(), ladder.lately())
        };
        let by_errors = |categories: &[Category]| Status::from(Step::called_for(lately, categories));
        let is_cut_off = !node.peers.leases().0;
        let l1 = node.configuration.load().has_l1.then(|| {
            Status::Healthy.at_least(Status::Degraded, step >= Step::Shedding).at_least(Status::Unhealthy, is_cut_off)
        });
        let l2 = by_errors(&[Category::Cluster, Category::Stall, Category::Replication])
            .at_least(Status::Degraded, !node.peers.unheard().is_empty())
            .at_least(Status::Unhealthy, is_cut_off);
        let l3 = node.disk.as_ref().map(|disk| {
            by_errors(&[Category::Disk])
                .at_least(Status::Degraded, lately.count(&[Category::Disk]) > 0)
                .at_least(Status::Unhealthy, disk.usage().failure.is_some())
        });
        // The node serves on without its disk or its origins.
        let is_impaired = l3 > Some(Status::Healthy) || by_errors(FAILURES) > Status::Healthy;
        let tiers = [("L1", l1), ("L2", Some(l2)), ("L3", l3)];
        Self {
            overall: l2.max(step.into()).at_least(Status::Degraded, is_impaired),
            tiers: tiers.into_iter().filter_map(|(name, status)| Some((name, status?))).collect(),
            step,
        }
    }
}

pub fn report(node: &Node) -> Value {
    let (Verdict { overall, tiers, step }, now) = (Verdict::of(node), super::totals(node));
    let state = node.health.state.lock();
    let then = state.history.front().copied().unwrap_or_default();
    let hour = now.tally.since(then.tally);
    let (hits, misses) = (now.hits.saturating_sub(then.hits), now.misses.saturating_sub(then.misses));
    json!({
        "ordinal": node.id.ordinal,
        "status": overall,
        "tiers": tiers,
        "step": step.name(),
        "lastHour": {
            "requests": hour.requests,
            "hitRatio": (hits + misses > 0).then(|| hits as f64 / (hits + misses) as f64),
            "errorRate": hour.rate(FAILURES),
        },
        "recentErrors": state.recent.iter().rev().collect::<Vec<_>>(),
    })
}

pub fn register_metrics(node: &Node, registry: &mut Registry) {
    let Verdict { overall, tiers, step } = Verdict::of(node);
    let categories = Category::ALL.map(|category| (vec![("category", category.name().to_owned())], category));
    let errors = |&category: &Category| node.health.errors[category as usize].load(Relaxed);
    Table::new(registry, categories).counter("errors", "Errors, by what caused them", errors);
    let tiers = tiers.into_iter().chain([("overall", overall)]);
    let statuses = tiers.map(|(tier, status)| (vec![("tier", tier.to_owned())], status));
    Table::new(registry, statuses).gauge("health", "0 is healthy, 1 degraded and 2 unhealthy", |&status| status as u64);
    let help = "0 is normal, 1 warning, 2 shedding, 3 handing off and 4 passing reads through";
    registry.register("degradation_step", help, ConstGauge::new(step as i64));
}
