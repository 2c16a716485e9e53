//! Gives each shard the time for expiry and tidying, between the requests of the thread that it runs on.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::clock;
use crate::node::Node;
use crate::workers::Alarm;

const INTERVAL: Duration = Duration::from_millis(100);
/// A turn is one step, so that a request waits little. On a busy thread that would not keep up, so it may last this
/// part of the time that the others have just had.
const BUSY_SHARE: u32 = 4;
const MAX_TURN: Duration = Duration::from_millis(1);
/// A new map leaves keys to refile and copies to free, and no client waits for either. For this long the thread rests
/// between steps, so that most requests find it free. What is left after that gets all its spare time.
const SETTLING: Duration = Duration::from_millis(500);
const REST: Duration = Duration::from_millis(1);

pub async fn tend(node: Arc<Node>, shards: Vec<usize>) {
    let (mut turn, mut epoch, mut settled_at) = (Duration::ZERO, node.map.load().epoch, Instant::now());
    let (mut alarm, mut is_urgent) = (Alarm::default(), false);
    loop {
        let (began, chores) = (Instant::now(), node.chores.notified());
        let latest_epoch = node.map.load().epoch;
        if std::mem::replace(&mut epoch, latest_epoch) != latest_epoch {
            settled_at = began + SETTLING;
        }
        let mut more = step(&node, &shards);
        while more && began.elapsed() < turn {
            more = step(&node, &shards);
        }
        if shards.contains(&0) {
            node.hot_keys.tend(&node.configuration.load(), clock::uptime_ms());
        }
        is_urgent &= more;
        if more && (is_urgent || began >= settled_at) {
            let yielded = Instant::now();
            tokio::task::yield_now().await;
            turn = (yielded.elapsed() / BUSY_SHARE).min(MAX_TURN);
        } else {
            turn = Duration::ZERO;
            tokio::select! {
                () = alarm.sleep(REST), if more => {}
                () = tokio::time::sleep(INTERVAL) => {}
                // Somebody waits for these.
                () = chores => is_urgent = true,
            }
        }
    }
}

/// Returns whether there is more to do.
fn step(node: &Node, shards: &[usize]) -> bool {
    let mut more = false;
    for &number in shards {
        let mut shard = node.lock(number, clock::unix_ms());
        shard.tend_observers(clock::unix_ms());
        let (store, replicator) = shard.halves();
        // Removals are logged too, so a mass expiry must not outrun the followers.
        more |= !replicator.is_congested() && store.upkeep(replicator);
    }
    more
}
