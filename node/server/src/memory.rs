//! Keeps the process under its memory limit when the books alone would not.
//!
//! The books count entries. The allocator's unused space and the connections' buffers are not in them, and can outgrow
//! the reserve, for instance when the sizes of values shift. So the budget gives way while the process nears its limit
//! and is still growing, and comes back when it has shrunk.

use std::sync::Arc;
use std::time::Duration;

use crate::node::Node;

/// Below this the program itself is most of the limit, and the budget is left alone.
const MIN_GOVERNED_BYTES: u64 = 48 << 20;
const CALM_INTERVAL: Duration = Duration::from_millis(100);
const ALERT_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug)]
struct Reading {
    limit_bytes: u64,
    /// The budget when nothing presses.
    full_budget_bytes: u64,
    budget_bytes: u64,
    used_bytes: u64,
    resident_bytes: u64,
    grown_bytes: u64,
}

pub async fn govern(node: Arc<Node>) {
    let mut before_bytes = 0;
    while let Some(resident_bytes) = resident_bytes() {
        let configuration = node.configuration.load_full();
        let reading = Reading {
            limit_bytes: configuration.memory_bytes,
            full_budget_bytes: configuration.budget_bytes(),
            budget_bytes: node.ledger.budget_bytes(),
            used_bytes: node.ledger.used_bytes(),
            resident_bytes,
            grown_bytes: resident_bytes.saturating_sub(std::mem::replace(&mut before_bytes, resident_bytes)),
        };
        node.ledger.set_budget_bytes(next_budget(reading));
        let alert = reading.grown_bytes > 0 && resident_bytes > reading.limit_bytes / 2;
        tokio::time::sleep(if alert { ALERT_INTERVAL } else { CALM_INTERVAL }).await;
    }
}

/// The memory that the kernel cannot take back. `None` where there is no `/proc`.
pub fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("RssAnon:"))?.trim().strip_suffix(" kB")?;
    Some(kibibytes.parse::<u64>().ok()? << 10)
}

fn next_budget(reading: Reading) -> u64 {
    let Reading { limit_bytes, full_budget_bytes, budget_bytes, used_bytes, resident_bytes, grown_bytes } = reading;
    if limit_bytes < MIN_GOVERNED_BYTES {
        return full_budget_bytes;
    }
    // The rest is for socket buffers and page tables, which count against a container's limit too.
    let ceiling_bytes = limit_bytes - limit_bytes / 24 - (6 << 20);
    let next_bytes = match resident_bytes.checked_sub(ceiling_bytes) {
        None => budget_bytes + (ceiling_bytes - resident_bytes) / 16,
        // Freed blocks are reused long before they go back to the kernel, so a steady size calls for nothing more.
        Some(_) if grown_bytes == 0 => budget_bytes,
        Some(over_bytes) => budget_bytes.min(used_bytes).saturating_sub(over_bytes + 2 * grown_bytes),
    };
    next_bytes.clamp(full_budget_bytes / 8, full_budget_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MI: u64 = 1 << 20;

    fn reading(budget: u64, resident: u64, grown: u64) -> Reading {
        Reading {
            limit_bytes: 240 * MI,
            full_budget_bytes: 200 * MI,
            budget_bytes: budget * MI,
            used_bytes: budget * MI,
            resident_bytes: resident * MI,
            grown_bytes: grown * MI,
        }
    }

    #[test]
    fn budget_gives_way_only_while_the_process_grows_past_the_ceiling() {
        assert_eq!(next_budget(reading(200, 210, 5)), 200 * MI);
        assert_eq!(next_budget(reading(200, 226, 3)), 192 * MI);
        assert_eq!(next_budget(reading(192, 226, 0)), 192 * MI);
        assert_eq!(next_budget(reading(192, 208, 0)), 193 * MI);
    }
}
