//! Lets clients that do not pipeline overlap their cache misses, as the requests of one pipeline do.
//!
//! A connection that has read a lone request starts loading its key, and goes behind the others that are ready. So a
//! thread reads from all of them and then answers all of them, which also wakes their process once and not for each.

use std::cell::Cell;
use std::future::poll_fn;
use std::task::Poll;

use epsilon_store::Place;

use super::buffers::MAX_POOL_LEN;
use crate::node::Node;

thread_local! {
    /// Each holds its buffers meanwhile.
    static WAITING: Cell<usize> = const { Cell::new(0) };
    /// Its bucket has arrived by the time that the next request has been read, and says where its entry is.
    static LAST_PLACE: Cell<Option<Place>> = const { Cell::new(None) };
}

struct Waiting;

/// Waits only for the tasks that are ready now.
#[inline]
pub async fn step_aside(node: &Node, place: Place) {
    let Some(_waiting) = Waiting::join() else { return };
    let shard_of = |place: Place| node.shards[node.layout.store_of(place.partition)].try_lock();
    if let Some(shard) = shard_of(place) {
        shard.store.prefetch_bucket(place);
    }
    if let Some(last) = LAST_PLACE.replace(Some(place))
        && let Some(shard) = shard_of(last)
    {
        shard.store.prefetch_entry(last);
    }
    // Tokio's own `yield_now` would also ask the kernel for events.
    let mut has_waited = false;
    poll_fn(|context| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

impl Waiting {
    #[inline]
    fn join() -> Option<Self> {
        (WAITING.get() < MAX_POOL_LEN).then(|| {
            WAITING.set(WAITING.get() + 1);
            Self
        })
    }
}

impl Drop for Waiting {
    #[inline]
    fn drop(&mut self) {
        WAITING.set(WAITING.get() - 1);
    }
}
