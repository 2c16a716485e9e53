//! The node's figures, summed over its shards, for reports, `INFO` and metrics.

use epsilon_control::report::Usage;
use epsilon_replication::Progress;
use epsilon_store::Census;

use crate::disk::DiskTier;
use crate::node::Node;

impl Node {
    /// Without the hit curve.
    pub fn usage(&self) -> Usage {
        let mut usage = Usage {
            budget_bytes: self.ledger.budget_bytes(),
            disk: self.disk.as_ref().map(DiskTier::usage),
            ..Usage::default()
        };
        self.each_shard().for_each(|shard| shard.store.add_usage(&mut usage));
        self.hot_keys.add_usage(&mut usage);
        usage
    }

    pub fn census(&self) -> Census {
        let mut census = Census::default();
        self.each_shard().for_each(|shard| shard.store.add_census(&mut census));
        census
    }

    pub fn replication_progress(&self) -> Progress {
        self.each_shard().map(|shard| shard.replicator.progress()).fold(Progress::default(), |sum, shard| Progress {
            log_bytes: sum.log_bytes + shard.log_bytes,
            copied_bytes: sum.copied_bytes + shard.copied_bytes,
        })
    }
}
