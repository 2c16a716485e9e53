//! Clients that keep reading and rewriting their keys, and verify every value that they read.

mod history;
mod tally;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use redis::RedisResult;
use tokio::task::JoinSet;
use tokio::time::sleep;

use self::history::History;
pub use self::tally::Tally;
use crate::wait::eventually;
use crate::{Cache, Connection, Endpoint};

pub const LOAD_PREFIX: &str = "load:";
const CLIENTS: usize = 3;
const BATCHES_PER_PASS: usize = 24;
const BATCH_KEYS: usize = 8;
/// Several tests and all their nodes share a few cores.
const PAUSE: Duration = Duration::from_millis(30);

/// Stops when dropped.
pub struct Load {
    tally: Arc<Mutex<Tally>>,
    batches_done: Vec<Arc<AtomicUsize>>,
    _clients: JoinSet<()>,
}

impl Load {
    /// Through the Service. Returns once every key has been written.
    pub async fn start(cache: &Cache<'_>) -> Result<Self> {
        cache.connect().await?;
        Self::start_through(&[cache.service().await?]).await
    }

    pub async fn start_through(endpoints: &[Endpoint]) -> Result<Self> {
        let (tally, mut batches_done, mut clients) = (Arc::default(), Vec::new(), JoinSet::new());
        for (number, endpoint) in endpoints.iter().cloned().cycle().take(CLIENTS).enumerate() {
            let client = Client { endpoint, connection: None, tally: Arc::clone(&tally), batches_done: Arc::default() };
            batches_done.push(client.batches_done.clone());
            clients.spawn(client.run(number));
        }
        let load = Self { tally, batches_done, _clients: clients };
        load.await_pass().await?;
        Ok(load)
    }

    /// Waits until every key has been read and written once more, and returns all that was seen since the start.
    pub async fn await_pass(&self) -> Result<Tally> {
        let progress = || self.batches_done.iter().map(|done| done.load(Ordering::Relaxed));
        let before: Vec<_> = progress().collect();
        eventually("the clients to go through all their keys", async || {
            let passed = progress().zip(&before).all(|(now, before)| now > before + BATCHES_PER_PASS);
            ensure!(passed, "so far they saw {:?}", self.tally.lock());
            Ok(self.tally.lock().clone())
        })
        .await
    }
}

/// The only writer of its keys, so it knows what each may hold.
struct Client {
    endpoint: Endpoint,
    connection: Option<Connection>,
    tally: Arc<Mutex<Tally>>,
    batches_done: Arc<AtomicUsize>,
}

impl Client {
    async fn run(mut self, number: usize) {
        let history = |index| History::new(format!("{LOAD_PREFIX}{number}:{index}"));
        let mut keys: Vec<_> = (0..BATCHES_PER_PASS * BATCH_KEYS).map(history).collect();
        loop {
            for batch in keys.chunks_mut(BATCH_KEYS) {
                while !self.attempt(batch).await {
                    sleep(PAUSE).await;
                }
                self.batches_done.fetch_add(1, Ordering::Relaxed);
                sleep(PAUSE).await;
            }
        }
    }

    /// Returns whether every command succeeded.
    async fn attempt(&mut self, batch: &mut [History]) -> bool {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => match self.endpoint.connect().await {
                Ok(connection) => connection,
                Err(error) => {
                    self.tally.lock().note_failure_to_connect(&error);
                    return false;
                }
            },
        };
        // Each key is read before it is overwritten, so that a lost write cannot go unseen.
        let mut pipeline = redis::pipe();
        for history in batch.iter_mut() {
            let value = history.begin_write();
            pipeline.get(history.key()).set(history.key(), value);
        }
        let replies: RedisResult<Vec<RedisResult<Option<String>>>> = connection.send(pipeline.ignore_errors()).await;
        let mut tally = self.tally.lock();
        let Ok(replies) = replies.inspect_err(|error| tally.note_error(error)) else {
            return false;
        };
        self.connection = Some(connection);
        for (history, [read, write]) in batch.iter_mut().zip(replies.as_chunks().0) {
            match read {
                Ok(value) => tally.note_reading(history.judge(value.as_deref())),
                Err(error) => tally.note_error(error),
            }
            match write {
                Ok(_) => history.acknowledge(),
                Err(error) => tally.note_error(error),
            }
        }
        replies.iter().all(Result::is_ok)
    }
}
