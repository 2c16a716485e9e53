//! The clusters that have changed and have not been looked at since. Each is held once, which bounds the queue.

use std::sync::Arc;

use futures::stream::{self, BoxStream, StreamExt};
use indexmap::IndexSet;
use parking_lot::Mutex;
use tokio::sync::{Notify, SetOnce};

use super::ClusterKey;

#[derive(Default)]
pub struct Pending {
    keys: Mutex<IndexSet<ClusterKey>>,
    added: Notify,
    open: SetOnce<()>,
}

impl Pending {
    pub fn add(&self, key: ClusterKey) {
        self.keys.lock().insert(key);
        self.added.notify_one();
    }

    /// Until this is called, keys only gather.
    pub fn open(&self) {
        let _already_open = self.open.set(());
    }

    pub async fn opened(&self) {
        self.open.wait().await;
    }

    pub fn into_stream(self: Arc<Self>) -> BoxStream<'static, ClusterKey> {
        stream::unfold(self, |pending| async move { Some((pending.take().await, pending)) }).boxed()
    }

    async fn take(&self) -> ClusterKey {
        self.opened().await;
        loop {
            if let Some(oldest) = self.keys.lock().shift_remove_index(0) {
                return oldest;
            }
            self.added.notified().await;
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn keys_come_once_each_oldest_first_and_only_after_opening() {
        let pending = Arc::new(Pending::default());
        let mut stream = pending.clone().into_stream();
        let mut next = || stream.next().now_or_never().flatten().map(|key| key.name);
        for name in ["shop", "cart", "shop"] {
            pending.add(ClusterKey::new("retail", name));
        }
        assert_eq!(next(), None);
        pending.open();
        assert_eq!([next(), next(), next()], [Some("shop".to_owned()), Some("cart".to_owned()), None]);
        pending.add(ClusterKey::new("retail", "shop"));
        assert_eq!(next().as_deref(), Some("shop"));
    }
}
