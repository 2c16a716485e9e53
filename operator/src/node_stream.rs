//! The operator's stream to one cache node: map, settings and polls down, reports up.
//!
//! What goes down is state, not a queue. Only the latest map and settings are kept, and a new connection is sent
//! both again, so a slow or absent node costs no memory and misses nothing that still matters.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use epsilon_control::message::{Purpose, Settings, ToNode, ToOperator, Welcome};
use epsilon_control::report::Report;
use epsilon_control::{Ordinal, PartitionMap};
use epsilon_link::{Credentials, FrameReader, HANDSHAKE_DEADLINE, LinkError, Stream, write_json};
use tokio::io::{ReadHalf, WriteHalf};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::info;

/// The least time between two attempts to connect. A connection that lasted longer is redialled at once, which is
/// how a crash is told from a hiccup without waiting.
const REDIAL_EVERY: Duration = Duration::from_millis(100);
/// After a long cut TCP retransmits rarely, so a fresh connection finds the node sooner than an old one would.
const MIN_SILENCE: Duration = Duration::from_secs(5);
const UNANSWERED_POLLS: u32 = 8;
/// How long a dropped stream goes on trying to deliver a dismissal.
const FAREWELL: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, PartialEq)]
#[allow(clippy::large_enum_variant, reason = "nearly every event is a report")]
pub enum NodeEvent {
    Connected(Welcome),
    Report(Report),
    /// Sent when a connection ends or the first attempt fails, and again whenever `refused` changes.
    Disconnected {
        /// Nothing listens at the address, which shows that the process has gone. Silence shows no such thing.
        refused: bool,
    },
}

/// A pod's internal port, and the ordinal that whoever answers there must have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target {
    pub ordinal: Ordinal,
    pub address: SocketAddr,
}

/// Connects and reconnects in the background until it is dropped. No method waits.
pub struct NodeStream {
    orders: watch::Sender<Orders>,
}

#[derive(Clone)]
struct Orders {
    credentials: Credentials,
    poll_interval: Duration,
    settings: Option<Arc<Settings>>,
    map: Option<Arc<PartitionMap>>,
    dismissed: bool,
}

impl NodeStream {
    /// Each event goes to `events` with `tag`, so that many streams can share a channel. Events that are already in
    /// the channel outlive the stream: a tag should tell a stream from the one that replaces it.
    pub fn spawn<Tag: Clone + Send + Sync + 'static>(
        target: Target,
        credentials: Credentials,
        poll_interval: Duration,
        tag: Tag,
        events: mpsc::Sender<(Tag, NodeEvent)>,
    ) -> Self {
        let (orders, receiver) =
            watch::channel(Orders { credentials, poll_interval, settings: None, map: None, dismissed: false });
        tokio::spawn(Driver { target, orders: receiver, tag, events }.run());
        Self { orders }
    }

    pub fn send_map(&self, map: Arc<PartitionMap>) {
        // Comparing a large map for each of many nodes is worth avoiding.
        let is_latest = self.orders.borrow().map.as_ref().is_some_and(|latest| Arc::ptr_eq(latest, &map));
        if !is_latest {
            self.order(|orders| &mut orders.map, Some(map));
        }
    }

    pub fn send_settings(&self, settings: Arc<Settings>) {
        self.order(|orders| &mut orders.settings, Some(settings));
    }

    pub fn set_poll_interval(&self, interval: Duration) {
        self.order(|orders| &mut orders.poll_interval, interval);
    }

    /// For the next connection; one that is open stays open.
    pub fn set_credentials(&self, credentials: Credentials) {
        self.order(|orders| &mut orders.credentials, credentials);
    }

    /// Tells the node that its cluster is going away. The stream may be dropped straight afterwards.
    pub fn dismiss(&self) {
        self.order(|orders| &mut orders.dismissed, true);
    }

    /// Repeating an order sends nothing.
    fn order<T: PartialEq>(&self, field: impl FnOnce(&mut Orders) -> &mut T, value: T) {
        self.orders.send_if_modified(|orders| {
            let field = field(orders);
            let differs = *field != value;
            if differs {
                *field = value;
            }
            differs
        });
    }
}

#[derive(Debug, thiserror::Error)]
enum Hangup {
    #[error(transparent)]
    Link(#[from] LinkError),
    #[error("the node closed the connection")]
    Closed,
    #[error("the node said nothing for {0:?}")]
    Silent(Duration),
    #[error("the node did not open with exactly one welcome")]
    OutOfTurn,
    #[error("the address now belongs to the node with ordinal {0}")]
    OtherNode(Ordinal),
}

type Reader = FrameReader<ReadHalf<Stream>>;

struct Driver<Tag> {
    target: Target,
    orders: watch::Receiver<Orders>,
    tag: Tag,
    events: mpsc::Sender<(Tag, NodeEvent)>,
}

impl<Tag: Clone> Driver<Tag> {
    async fn run(self) {
        let mut orders = self.orders.clone();
        let dropped = async move {
            while orders.changed().await.is_ok() {}
            if orders.borrow().dismissed {
                sleep(FAREWELL).await;
            }
        };
        tokio::select! {
            biased;
            () = dropped => {}
            never = self.stay_connected() => match never {},
        }
    }

    async fn stay_connected(&self) -> Infallible {
        let mut last_refused = None;
        loop {
            let redial_at = Instant::now() + REDIAL_EVERY;
            let hangup = match self.connect().await {
                Ok((welcome, reader, writer)) => {
                    last_refused = None;
                    self.emit(NodeEvent::Connected(welcome)).await;
                    let report_clock_ms = AtomicU64::new(0);
                    let Err(hangup) = tokio::select! {
                        ended = self.receive_reports(reader, &report_clock_ms) => ended,
                        ended = self.send_orders(writer, &report_clock_ms) => ended,
                    };
                    hangup
                }
                Err(hangup) => hangup,
            };
            let refused = matches!(&hangup, Hangup::Link(error) if error.is_refused());
            if last_refused.replace(refused) != Some(refused) {
                info!(ordinal = self.target.ordinal, address = %self.target.address, %hangup, "no stream to a node");
                self.emit(NodeEvent::Disconnected { refused }).await;
            }
            sleep_until(redial_at).await;
        }
    }

    async fn connect(&self) -> Result<(Welcome, Reader, WriteHalf<Stream>), Hangup> {
        let credentials = self.orders.borrow().credentials.clone();
        let (reader, writer) = tokio::io::split(credentials.connect(self.target.address, Purpose::Control).await?);
        let mut reader = FrameReader::new(reader);
        match receive(&mut reader, HANDSHAKE_DEADLINE).await? {
            ToOperator::Welcome(welcome) if welcome.id.ordinal == self.target.ordinal => Ok((welcome, reader, writer)),
            ToOperator::Welcome(welcome) => Err(Hangup::OtherNode(welcome.id.ordinal)),
            ToOperator::Report(_) => Err(Hangup::OutOfTurn),
        }
    }

    /// Its patience also bounds a write that is stuck, since a node that gets no polls sends no reports.
    async fn receive_reports(&self, mut reader: Reader, report_clock_ms: &AtomicU64) -> Result<Infallible, Hangup> {
        loop {
            let patience = MIN_SILENCE.max(self.orders.borrow().poll_interval * UNANSWERED_POLLS);
            let ToOperator::Report(report) = receive(&mut reader, patience).await? else {
                return Err(Hangup::OutOfTurn);
            };
            // The echo tells the node that it was heard, so it must not run ahead of the event.
            let clock_ms = report.clock_ms;
            self.emit(NodeEvent::Report(report)).await;
            report_clock_ms.store(clock_ms, Ordering::Relaxed);
        }
    }

    /// A poll follows every change, so that its effect is reported at once.
    async fn send_orders(
        &self,
        mut writer: WriteHalf<Stream>,
        report_clock_ms: &AtomicU64,
    ) -> Result<Infallible, Hangup> {
        let mut orders = self.orders.clone();
        let (mut sent_settings, mut sent_map, mut sent_dismissal) = (None, None, false);
        loop {
            let Orders { settings, map, dismissed, poll_interval, .. } = orders.borrow_and_update().clone();
            // Settings go first: a node that has a map serves, and must have its password and policies by then.
            if let Some(settings) = unsent(settings, &mut sent_settings) {
                write_json(&mut writer, &ToNode::Settings(settings)).await?;
            }
            if let Some(map) = unsent(map, &mut sent_map) {
                write_json(&mut writer, &ToNode::Map(map)).await?;
            }
            if dismissed && !std::mem::replace(&mut sent_dismissal, true) {
                write_json(&mut writer, &ToNode::Dismiss).await?;
            }
            // The echo renews the node's lease on its map. An operator that has no map cannot vouch for that one.
            let report_clock_ms = if sent_map.is_some() { report_clock_ms.load(Ordering::Relaxed) } else { 0 };
            write_json(&mut writer, &ToNode::Poll { report_clock_ms }).await?;
            tokio::select! {
                Ok(()) = orders.changed() => {}
                () = sleep(poll_interval) => {}
            }
        }
    }

    async fn emit(&self, event: NodeEvent) {
        let is_dropped = self.orders.has_changed().is_err();
        if !is_dropped {
            let _nobody_listens = self.events.send((self.tag.clone(), event)).await;
        }
    }
}

async fn receive(reader: &mut Reader, patience: Duration) -> Result<ToOperator, Hangup> {
    timeout(patience, reader.next_json()).await.map_err(|_| Hangup::Silent(patience))??.ok_or(Hangup::Closed)
}

/// The latest value, if it is not the one that was sent last; it is taken as sent.
fn unsent<T>(latest: Option<Arc<T>>, sent: &mut Option<Arc<T>>) -> Option<Arc<T>> {
    let latest = latest?;
    let was_sent = sent.replace(latest.clone()).is_some_and(|sent| Arc::ptr_eq(&sent, &latest));
    (!was_sent).then_some(latest)
}
