//! Gives each shard the time for expiry and tidying, between the requests of the thread that it runs on.

use std::sync::Arc;
use std::time::Duration;

use crate::clock;
use crate::node::Node;

const INTERVAL: Duration = Duration::from_millis(100);

pub async fn tend(node: Arc<Node>, shards: Vec<usize>) {
    loop {
        let (mut more, chores) = (false, node.chores.notified());
        for &number in &shards {
            let mut shard = node.lock(number, clock::unix_ms());
            shard.tend_observers(clock::unix_ms());
            let (store, replicator) = shard.halves();
            // Removals are logged too, so a mass expiry must not outrun the followers.
            more |= !replicator.is_congested() && store.upkeep(replicator);
        }
        if shards.contains(&0) {
            node.hot_keys.tend(&node.configuration.load(), clock::uptime_ms());
        }
        if more {
            tokio::task::yield_now().await;
        } else {
            _ = tokio::time::timeout(INTERVAL, chores).await;
        }
    }
}
