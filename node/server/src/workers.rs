//! The data threads. Each runs one event loop, and a connection stays on the thread that it was given to.

mod alarm;
mod time_slice;

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::runtime::{Builder, Handle};
use tokio::task::JoinHandle;

pub use alarm::Alarm;

pub struct Workers {
    handles: Vec<Handle>,
    next: AtomicUsize,
}

impl Workers {
    /// The threads run until the process ends.
    pub fn start(count: usize) -> io::Result<Self> {
        let start = |index: usize| {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            let handle = runtime.handle().clone();
            let run = move || {
                time_slice::shorten();
                runtime.block_on(std::future::pending::<()>());
            };
            std::thread::Builder::new().name(format!("worker-{index}")).spawn(run).map(|_| handle)
        };
        Ok(Self { handles: (0..count).map(start).collect::<io::Result<_>>()?, next: 0.into() })
    }

    /// Runs a task on the thread whose turn it is. `task` is given that thread's number.
    pub fn spawn<F: Future<Output = ()> + Send + 'static>(&self, task: impl FnOnce(usize) -> F) {
        let index = self.next.fetch_add(1, Ordering::Relaxed) % self.handles.len();
        self.handles[index].spawn(task(index));
    }

    pub fn spawn_on<T: Send + 'static>(
        &self,
        index: usize,
        task: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        self.handles[index].spawn(task)
    }

    pub fn count(&self) -> usize {
        self.handles.len()
    }

    /// Runs a task on one thread, to its end.
    pub async fn run_on(&self, index: usize, task: impl Future<Output = ()> + Send + 'static) {
        _ = self.handles[index].spawn(task).await;
    }

    /// Ends once every thread has got round to answering.
    pub async fn roll_call(&self) -> bool {
        futures::future::try_join_all(self.handles.iter().map(|handle| handle.spawn(async {}))).await.is_ok()
    }
}
