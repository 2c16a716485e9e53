//! When to change the number of nodes, and to what.
//!
//! A cache is normally full, so fullness alone is no reason to grow. The cluster grows when it is over the scale-up
//! threshold and either more memory would win hits, or the data that may not be evicted is itself over the threshold.
//! The whole of that must hold for `scale_up.after_ms`: memory is always high, and a moment's gain should not buy nodes.
//! One step at most doubles or halves the cluster. Nodes up to the replication factor add no room, so a smaller cluster
//! may grow to twice the factor.

mod forecast;
mod shortfall;
#[cfg(test)]
mod tests;

use epsilon_control::report::Usage;

use forecast::Forecast;
pub(crate) use shortfall::USABLE_PERCENT;
pub use shortfall::{Shortfall, unevictable_fits};

/// How many times the present size the gain is estimated for. A working set that is read in a loop gains nothing until
/// all of it fits, so the next size alone would miss it.
const LOOK_AHEAD: u16 = 4;

/// The `autoscaling` block of a cluster's spec.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rules {
    pub min_replicas: u16,
    pub max_replicas: u16,
    pub scale_up: ScaleUp,
    pub scale_down: ScaleDown,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ScaleUp {
    pub memory_percent: f64,
    pub after_ms: u64,
    /// In points of hit ratio. At 0, memory over the threshold is reason enough.
    pub min_hit_ratio_gain_percent: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ScaleDown {
    pub memory_percent: f64,
    pub after_ms: u64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Verdict {
    /// Of the data budget, over all nodes.
    pub memory_percent: f64,
    /// The points of hit ratio that growing up to fourfold would gain, within `max_replicas`. Once the cluster is at
    /// that bound, it is what raising the bound would gain.
    pub estimated_hit_ratio_gain_percent: f64,
    pub decision: Option<Decision>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Decision {
    pub replicas: u16,
    /// One sentence, with the numbers behind the decision.
    pub explanation: String,
}

/// Remembers since when growing, or shrinking, has been called for.
#[derive(Clone, Debug, Default)]
pub struct Autoscaler {
    replicas: u16,
    growth: Streak,
    shrinkage: Streak,
}

impl Autoscaler {
    /// Judges a settled cluster of `replicas` nodes. A decision is repeated until `replicas` changes or its cause ends.
    pub fn observe(
        &mut self,
        rules: &Rules,
        replicas: u16,
        replication_factor: u8,
        usages: &[&Usage],
        now_ms: u64,
    ) -> Verdict {
        if replicas != self.replicas {
            *self = Self { replicas, ..Self::default() };
        }
        let Some(forecast) = Forecast::new(replicas, replication_factor, usages) else {
            self.reset();
            return Verdict { decision: into_bounds(rules, replicas), ..Verdict::default() };
        };
        let sight = forecast.full_factor_size().saturating_mul(LOOK_AHEAD);
        let horizon = if replicas < rules.max_replicas { sight.min(rules.max_replicas) } else { sight };
        let growth = self.growth.lasted(grow(rules, &forecast, horizon), rules.scale_up.after_ms, now_ms);
        let shrinkage = self.shrinkage.lasted(shrink(rules, &forecast), rules.scale_down.after_ms, now_ms);
        Verdict {
            memory_percent: forecast.memory_percent(replicas),
            estimated_hit_ratio_gain_percent: forecast.gain_percent(horizon),
            decision: into_bounds(rules, replicas).or(growth).or(shrinkage),
        }
    }

    /// Starts the delays afresh. For while the cluster is not settled, when its figures mislead.
    pub fn reset(&mut self) {
        *self = Self::default();
    }
}

#[derive(Clone, Debug, Default)]
struct Streak {
    since_ms: Option<u64>,
}

impl Streak {
    /// Passes `proposal` on once there has been one at every call for `after_ms`.
    fn lasted(&mut self, proposal: Option<Decision>, after_ms: u64, now_ms: u64) -> Option<Decision> {
        self.since_ms = proposal.is_some().then(|| self.since_ms.unwrap_or(now_ms).min(now_ms));
        if now_ms - self.since_ms? >= after_ms { proposal } else { None }
    }
}

impl Decision {
    fn new(from: u16, to: u16, reason: String) -> Self {
        let verb = if to > from { "Growing" } else { "Shrinking" };
        let nodes = if to == 1 { "node" } else { "nodes" };
        Self { replicas: to, explanation: format!("{verb} from {from} to {to} {nodes}: {reason}.") }
    }
}

fn into_bounds(rules: &Rules, replicas: u16) -> Option<Decision> {
    let (field, bound) = if replicas < rules.min_replicas {
        ("minReplicas", rules.min_replicas)
    } else if replicas > rules.max_replicas {
        ("maxReplicas", rules.max_replicas)
    } else {
        return None;
    };
    Some(Decision::new(replicas, bound, format!("{field} is {bound}")))
}

fn grow(rules: &Rules, forecast: &Forecast, horizon: u16) -> Option<Decision> {
    let ScaleUp { memory_percent: threshold, min_hit_ratio_gain_percent: min_gain, .. } = rules.scale_up;
    let replicas = forecast.replicas;
    let memory = forecast.memory_percent(replicas);
    // Up to the replication factor a new node only holds another copy of everything, and adds no room.
    let smallest = forecast.full_factor_size().checked_add(1)?;
    let largest = forecast.full_factor_size().saturating_mul(2).min(rules.max_replicas);
    if memory <= threshold || smallest > largest {
        return None;
    }
    let first_size = |enough: &dyn Fn(u16) -> bool| (smallest..largest).find(|&size| enough(size)).unwrap_or(largest);

    let unevictable = forecast.unevictable_percent(replicas);
    let gain = forecast.gain_percent(horizon);
    let (size, reason) = if min_gain <= 0.0 {
        let size = first_size(&|size| forecast.memory_percent(size) <= threshold);
        (size, format!("will be {:.0}%", forecast.memory_percent(size)))
    } else if unevictable > threshold {
        let size = first_size(&|size| forecast.unevictable_percent(size) <= threshold);
        (size, format!("data that may not be evicted takes {unevictable:.0}%"))
    } else if gain >= min_gain {
        // Half of what is in sight: the first nodes usually bring the most, and the next step is judged afresh.
        let size = first_size(&|size| forecast.gain_percent(size) >= min_gain.max(gain / 2.0));
        let further = if size < horizon { format!(" ({gain:.1} at {horizon} nodes)") } else { String::new() };
        let step_gain = forecast.gain_percent(size);
        (size, format!("the hit ratio should gain {step_gain:.1} points{further}, against a minimum of {min_gain}"))
    } else {
        return None;
    };
    let reason = format!("memory is at {memory:.0}%, over the threshold of {threshold}%, and {reason}");
    Some(Decision::new(replicas, size, reason))
}

fn shrink(rules: &Rules, forecast: &Forecast) -> Option<Decision> {
    let (low, high) = (rules.scale_down.memory_percent, rules.scale_up.memory_percent);
    let replicas = forecast.replicas;
    let memory = forecast.memory_percent(replicas);
    if memory >= low {
        return None;
    }
    // Midway between the thresholds leaves the data room to move either way without another change.
    let sizes = replicas.div_ceil(2).max(rules.min_replicas)..replicas;
    let size = sizes.clone().find(|&size| forecast.memory_percent(size) <= low.midpoint(high)).or(sizes.last())?;
    let after = forecast.memory_percent(size);
    let reason = format!("memory is at {memory:.0}%, under the threshold of {low}%, and will be {after:.0}%");
    (after < high).then(|| Decision::new(replicas, size, reason))
}
