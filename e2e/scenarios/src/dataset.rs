//! Keys that are written once, and whose values follow from their names.

use anyhow::{Context, Result, ensure};

use crate::wait::eventually;
use crate::{Cache, Connection, Pod, Role};

const BATCH_KEYS: usize = 500;

pub struct Dataset {
    prefix: String,
    count: usize,
    value_bytes: usize,
}

impl Dataset {
    pub fn new(prefix: &str, count: usize, value_bytes: usize) -> Self {
        Self { prefix: prefix.to_owned(), count, value_bytes }
    }

    /// Enough to put keys in every partition, and quick to copy.
    pub fn small() -> Self {
        Self::new("resting:", 5000, 100)
    }

    pub fn keys(&self) -> Vec<String> {
        (0..self.count).map(|index| self.key(index)).collect()
    }

    pub fn random_key(&self) -> String {
        self.key(fastrand::usize(..self.count))
    }

    fn key(&self, index: usize) -> String {
        format!("{}{index}", self.prefix)
    }

    pub fn value_of(&self, key: &str) -> String {
        let unit = format!("{key};");
        let mut value = unit.repeat(self.value_bytes.div_ceil(unit.len()));
        value.truncate(self.value_bytes);
        value
    }

    pub async fn write(&self, connection: &mut Connection) -> Result<()> {
        self.write_keys(connection, &self.keys()).await
    }

    async fn write_keys(&self, connection: &mut Connection, keys: &[String]) -> Result<()> {
        for batch in keys.chunks(BATCH_KEYS) {
            let mut pipeline = redis::pipe();
            for key in batch {
                pipeline.set(key, self.value_of(key)).ignore();
            }
            connection.send::<()>(&pipeline).await.context("writing keys")?;
        }
        Ok(())
    }

    /// Writes through the Service and waits for the replicas, so that no single crash may lose a key.
    pub async fn store_in(self, cache: &Cache<'_>) -> Result<Self> {
        let held = async || anyhow::Ok(cache.nodes().await?.iter().map(|node| node.keys).sum::<u64>());
        let copies = cache.copies().await?;
        let wanted = held().await? + self.count as u64 * copies;
        self.write(&mut cache.connect().await?).await?;
        eventually("every copy to have the keys", async || {
            let held = held().await?;
            ensure!(held >= wanted, "the nodes hold {held} of {wanted}");
            Ok(())
        })
        .await?;
        Ok(self)
    }

    /// Reads every key, and fails on a wrong value.
    pub async fn missing(&self, connection: &mut Connection) -> Result<Vec<String>> {
        self.missing_among(connection, &self.keys()).await
    }

    async fn missing_among(&self, connection: &mut Connection, keys: &[String]) -> Result<Vec<String>> {
        let mut missing = Vec::new();
        for batch in keys.chunks(BATCH_KEYS) {
            let mut pipeline = redis::pipe();
            for key in batch {
                pipeline.get(key);
            }
            let values: Vec<Option<String>> = connection.send(&pipeline).await.context("reading keys")?;
            for (key, value) in batch.iter().zip(values) {
                match value {
                    Some(value) => ensure!(value == self.value_of(key), "{key} has the wrong value {value:.80}"),
                    None => missing.push(key.clone()),
                }
            }
        }
        Ok(missing)
    }

    /// Reads the keys and writes those that miss, as an application in front of a database does.
    pub async fn read_aside(&self, connection: &mut Connection, keys: &[String]) -> Result<()> {
        let missing = self.missing_among(connection, keys).await?;
        self.write_keys(connection, &missing).await
    }

    pub async fn ensure_intact_through(&self, connection: &mut Connection) -> Result<()> {
        let missing = self.missing(connection).await?;
        ensure!(missing.is_empty(), "{} of {} keys are lost, such as {}", missing.len(), self.count, missing[0]);
        Ok(())
    }

    pub async fn ensure_intact(&self, cache: &Cache<'_>) -> Result<()> {
        let intact = self.ensure_intact_through(&mut cache.connect().await?).await;
        intact.with_context(|| format!("in the cluster {}", cache.name))
    }

    /// The role of the pod's own copy of each key. Fails on a wrong value.
    pub async fn roles_on(&self, cache: &Cache<'_>, pod: &Pod) -> Result<Vec<Option<Role>>> {
        let (mut connection, mut roles) = (cache.connect_to(pod).await?, Vec::new());
        for batch in self.keys().chunks(BATCH_KEYS) {
            for (key, copy) in batch.iter().zip(connection.peek(batch).await?) {
                if let Some((_, value)) = &copy {
                    ensure!(*value == self.value_of(key), "{} holds the wrong value {value:.80} for {key}", pod.name);
                }
                roles.push(copy.map(|(role, _)| role));
            }
        }
        Ok(roles)
    }

    /// Fails unless each key is on exactly this many nodes, one of them its primary, and on as many hosts.
    pub async fn ensure_copies(&self, cache: &Cache<'_>, copies: usize) -> Result<()> {
        let pods = cache.pods().await?;
        let mut holders = vec![Vec::new(); self.count];
        for pod in &pods {
            for (holders, role) in holders.iter_mut().zip(self.roles_on(cache, pod).await?) {
                holders.extend(role.map(|role| (&pod.host, &pod.name, role)));
            }
        }
        // The scheduler only prefers to spread pods. Where it has crowded a host, an even load outweighs distance.
        let crowded = |pod: &Pod| pods.iter().filter(|other| other.host == pod.host).count() * copies > pods.len();
        let can_keep_apart = !pods.iter().any(crowded);
        for (key, mut holders) in self.keys().into_iter().zip(holders) {
            let primaries = holders.iter().filter(|(.., role)| *role == Role::Primary).count();
            ensure!(holders.len() == copies && primaries == 1, "{key} should have {copies} copies: {holders:?}");
            holders.sort_by_key(|(host, ..)| *host);
            let apart = holders.windows(2).all(|pair| pair[0].0 != pair[1].0);
            ensure!(apart || !can_keep_apart, "copies of {key} share a host: {holders:?}");
        }
        Ok(())
    }
}
