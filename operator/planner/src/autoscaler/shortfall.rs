//! Whether a smaller cluster could hold the data that may not be evicted.

use std::fmt;

use epsilon_control::report::Usage;

/// Keys never fall quite evenly, so the fullest node would overflow before the average one is full.
pub(crate) const USABLE_PERCENT: u64 = 95;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shortfall {
    pub replicas: u16,
    /// All copies counted.
    pub needed_bytes: u64,
    pub available_bytes: u64,
    /// The smallest size above `replicas` that would do.
    pub enough_replicas: Option<u16>,
}

/// Checks a scale-in to `replicas` nodes, given the usage of every present node, those that would leave included.
/// Scaling to zero always passes: it asks for the data to be dropped.
pub fn unevictable_fits(usages: &[&Usage], replicas: u16, replication_factor: u8) -> Result<(), Shortfall> {
    let Some(budget_bytes) = usages.iter().map(|usage| usage.budget_bytes).filter(|&bytes| bytes > 0).min() else {
        return Ok(());
    };
    let all_copies_bytes: u64 = usages.iter().map(|usage| usage.unevictable_bytes).sum();
    let primary_bytes: u64 = usages.iter().map(|usage| usage.unevictable_primary_bytes).sum();
    // A policy may keep fewer copies than the factor, and a move under way keeps more; the lesser figure is the truer.
    let needed = |size: u16| all_copies_bytes.min(primary_bytes * u64::from(size.min(replication_factor.into())));
    let available = |size: u16| budget_bytes * USABLE_PERCENT / 100 * u64::from(size);
    let fits = |size: u16| needed(size) <= available(size);
    if fits(replicas) {
        return Ok(());
    }
    Err(Shortfall {
        replicas,
        needed_bytes: needed(replicas),
        available_bytes: available(replicas),
        enough_replicas: (replicas..=u16::MAX).find(|&size| fits(size)),
    })
}

impl fmt::Display for Shortfall {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        const MEBIBYTE: u64 = 1 << 20;
        write!(
            formatter,
            "data that may not be evicted needs {}Mi with its copies, but replicas: {} leaves room for {}Mi",
            self.needed_bytes.div_ceil(MEBIBYTE),
            self.replicas,
            self.available_bytes / MEBIBYTE,
        )?;
        self.enough_replicas.map_or(Ok(()), |enough| write!(formatter, "; it takes at least {enough} nodes"))
    }
}

impl std::error::Error for Shortfall {}
