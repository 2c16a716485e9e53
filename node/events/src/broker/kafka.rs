//! Every partition of a Kafka topic. There is no consumer group: the nodes keep the offsets among themselves.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::Duration;

use epsilon_origin::FetchError;
use futures::stream::FuturesUnordered;
use futures::{StreamExt, stream};
use rskafka::BackoffConfig;
use rskafka::chrono::{DateTime, Utc};
use rskafka::client::error::{Error, ProtocolError};
use rskafka::client::partition::{OffsetAt, PartitionClient, UnknownTopicHandling};
use rskafka::client::{Client, ClientBuilder};
use rskafka::record::RecordAndOffset;
use tokio::time::{Instant, sleep, sleep_until};

use super::{Backoff, BrokerError, EVENTS_AT_ONCE, PING_INTERVAL, note_connected, patiently, resolve};
use crate::source::{Cache, Source};
use crate::unix_time;

const DEFAULT_PORT: u16 = 9092;
const FETCH_BYTES: i32 = 64 << 10;
const MAX_FETCH_BYTES: i32 = 4 << 20;
const MAX_RESPONSE_BYTES: usize = 16 << 20;
/// Kafka answers as soon as there is a record, but some brokers that speak its protocol wait this out.
const FETCH_WAIT: Duration = Duration::from_millis(100);
/// The client can only list all topics, which is dear on a large cluster.
const DISCOVERY_INTERVAL: Duration = Duration::from_secs(10);

/// When this node learnt of the source. Reading starts there, unless the cluster has read the topic before.
#[derive(Clone, Copy)]
pub struct Start(DateTime<Utc>);

struct Reader<'a, C> {
    source: &'a Source,
    cache: &'a C,
    client: Client,
    topic: &'a str,
}

impl Start {
    pub fn now() -> Self {
        Self(DateTime::UNIX_EPOCH + unix_time())
    }
}

pub async fn read(
    source: &Source,
    cache: &impl Cache,
    brokers: &[String],
    topic: &str,
    start: Start,
) -> Result<Infallible, BrokerError> {
    let reader = Reader { source, cache, client: connect(brokers).await?, topic };
    let mut listed = reader.partitions().await?;
    if source.offset(topic, 0).is_none() {
        reader.begin(&listed, start).await?;
    }
    note_connected(source);
    let (mut known, mut readings) = (BTreeSet::new(), FuturesUnordered::new());
    loop {
        readings.extend(listed.difference(&known).map(|&partition| reader.follow(partition)));
        known.append(&mut listed);
        if known.is_empty() {
            source.warn("waiting for a topic that does not exist", &topic);
        }
        let discover = async {
            sleep(if known.is_empty() { PING_INTERVAL / 4 } else { DISCOVERY_INTERVAL }).await;
            reader.partitions().await
        };
        tokio::select! {
            partitions = discover => listed = partitions?,
            Some(error) = readings.next() => return Err(error),
        }
    }
}

async fn connect(brokers: &[String]) -> Result<Client, BrokerError> {
    let (mut addresses, mut failure) = (Vec::new(), FetchError::Unusable("there must be a broker".to_owned()).into());
    for broker in brokers {
        let with_port = broker.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse().ok()?)));
        let (host, port) = with_port.unwrap_or((broker, DEFAULT_PORT));
        match resolve(host, port).await {
            Ok(resolved) => addresses.extend(resolved.iter().map(ToString::to_string)),
            Err(error) => failure = error,
        }
    }
    if addresses.is_empty() {
        return Err(failure);
    }
    // By default the client would retry for ever, and tell nobody.
    let retries = BackoffConfig { deadline: Some(Backoff::LONGEST), ..BackoffConfig::default() };
    let builder = ClientBuilder::new(addresses).client_id("epsilon").max_message_size(MAX_RESPONSE_BYTES);
    patiently(builder.backoff_config(retries).build()).await
}

impl<C: Cache> Reader<'_, C> {
    async fn partitions(&self) -> Result<BTreeSet<i32>, BrokerError> {
        let topics = patiently(self.client.list_topics()).await?;
        Ok(topics.into_iter().find(|topic| topic.name == self.topic).map(|topic| topic.partitions).unwrap_or_default())
    }

    async fn open(&self, partition: i32) -> Result<PartitionClient, BrokerError> {
        patiently(self.client.partition_client(self.topic, partition, UnknownTopicHandling::Error)).await
    }

    /// Skips the topic's history. Partition 0 comes last, since its offset says that this has been done, and so that
    /// a partition with none is new.
    async fn begin(&self, partitions: &BTreeSet<i32>, Start(start): Start) -> Result<(), BrokerError> {
        for &partition in partitions.iter().rev() {
            let client = self.open(partition).await?;
            let end = patiently(client.get_offset(OffsetAt::Latest)).await?;
            // Not every broker can look an offset up by time.
            let since = patiently(client.get_offset(OffsetAt::Timestamp(start))).await.ok();
            let offset = since.filter(|since| (0..end).contains(since)).unwrap_or(end);
            self.source.set_offset(self.cache, self.topic, partition, offset);
        }
        if partitions.is_empty() {
            self.source.set_offset(self.cache, self.topic, 0, 0);
        }
        Ok(())
    }

    /// One partition's trouble does not stop the others. Ends only if the brokers are gone altogether.
    async fn follow(&self, partition: i32) -> BrokerError {
        let mut backoff = Backoff::default();
        loop {
            let Err(error) = self.fetch(partition).await;
            if self.partitions().await.is_err() {
                return error;
            }
            self.source.warn("cannot read a partition of events", &format_args!("partition {partition}: {error}"));
            backoff.pause().await;
        }
    }

    async fn fetch(&self, partition: i32) -> Result<Infallible, BrokerError> {
        let client = self.open(partition).await?;
        let (mut offset, mut max_bytes) = (self.source.offset(self.topic, partition).unwrap_or(0), FETCH_BYTES);
        loop {
            let asked = Instant::now();
            match patiently(client.fetch_records(offset, 1..max_bytes, FETCH_WAIT.as_millis() as i32)).await {
                Ok((records, end)) if records.is_empty() => {
                    // A transaction's marker is answered at once with no record, and may hide a large batch behind it.
                    max_bytes = if offset < end { MAX_FETCH_BYTES } else { FETCH_BYTES };
                    sleep_until(asked + FETCH_WAIT / 2).await;
                }
                Ok((records, _)) => offset = self.take(partition, records).await.unwrap_or(offset),
                // Retention has passed it, or the topic was made anew. All that is there now is unread.
                Err(BrokerError::Kafka(Error::ServerError {
                    protocol_error: ProtocolError::OffsetOutOfRange, ..
                })) => {
                    let earliest = patiently(client.get_offset(OffsetAt::Earliest)).await?;
                    self.source.set_offset(self.cache, self.topic, partition, earliest);
                    offset = earliest;
                    sleep_until(asked + FETCH_WAIT).await;
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Returns the next offset. The shared one passes a record only when that and all before it are done.
    async fn take(&self, partition: i32, records: Vec<RecordAndOffset>) -> Option<i64> {
        let arrived = Instant::now();
        let take = async |RecordAndOffset { record, offset }| {
            self.source.take_message(self.cache, &record.value.unwrap_or_default(), arrived).await;
            offset + 1
        };
        let (mut done, mut next) = (stream::iter(records).map(take).buffered(EVENTS_AT_ONCE), None);
        while let Some(offset) = done.next().await {
            self.source.set_offset(self.cache, self.topic, partition, offset);
            next = Some(offset);
        }
        next
    }
}
