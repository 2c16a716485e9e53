//! Several nodes on loopback, under the operator's own coordinator and at the operator's pace.

use std::fs;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail};
use epsilon_control::message::{Purpose, Settings, ToNode, ToOperator, Welcome};
use epsilon_control::report::Report;
use epsilon_control::slot::SLOT_COUNT;
use epsilon_control::{MemberState, PartitionMap};
use epsilon_link::issue::{Authority, Validity};
use epsilon_link::{AUTHORITIES_FILE, CERTIFICATE_FILE, Credentials, FrameReader, KEY_FILE, Stream, write_json};
use epsilon_planner::coordinator::{Coordinator, Goal, Pod, Pods, Record};
use tempfile::TempDir;
use tokio::io::{ReadHalf, WriteHalf};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::time::{sleep, timeout};

use crate::fleet::{Fleet, Routing};
use crate::server::{Membership, Server};

const UID: &str = "bench";
const PARTITIONS: u16 = 256;
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// Reports that come within this of one another lead to one map.
const GATHERING: Duration = Duration::from_millis(10);
const MAX_TIME_TO_SETTLE: Duration = Duration::from_mins(5);

/// The coordinator runs until a node stops.
pub struct Cluster {
    pub nodes: Vec<Server>,
    /// By slot, the position of its primary when the cluster last settled.
    owners: Vec<usize>,
    certificates: TempDir,
    events: UnboundedSender<Event>,
    settled: std::sync::mpsc::Receiver<Result<PartitionMap>>,
}

enum Event {
    /// The internal addresses of the nodes that the cluster is to grow by.
    Joining(Vec<SocketAddr>),
    Welcomed(Welcome),
    Reported(u16, Box<Report>),
    Stopped(u16),
}

impl Cluster {
    /// Returns once each partition has two copies.
    pub fn start(count: u16, settings: Settings, start: impl Fn(Membership) -> Result<Server>) -> Result<Self> {
        let mut cluster = Self::empty(2, settings)?;
        cluster.grow(count, start)?;
        Ok(cluster)
    }

    pub fn empty(copies: u8, settings: Settings) -> Result<Self> {
        let validity = Validity::starting(SystemTime::now(), Duration::from_secs(86_400));
        let (authority, certificates) = (Authority::generate(UID, validity)?, tempfile::tempdir()?);
        let (identity, trusted) = (authority.issue_node(validity)?, authority.certificate_pem());
        fs::write(certificates.path().join(AUTHORITIES_FILE), trusted)?;
        fs::write(certificates.path().join(CERTIFICATE_FILE), identity.certificate_pem)?;
        fs::write(certificates.path().join(KEY_FILE), identity.key_pem)?;

        let ((events, inbox), (settle, settled)) = (unbounded_channel(), std::sync::mpsc::channel());
        let conductor = Conductor {
            credentials: authority.issue_operator(validity)?.credentials(UID, trusted)?,
            goal: Goal {
                replicas: 0,
                replication_factor: copies,
                partitions: PARTITIONS,
                paused: false,
                durable: false,
                failover_after_ms: settings.failover_after_ms,
                replace_after_ms: 600_000,
            },
            settings: Arc::new(settings),
            coordinator: Coordinator::new(Record::default(), 0),
            pods: Pods::new(),
            streams: Vec::new(),
            events: events.clone(),
            started: Instant::now(),
            is_awaited: false,
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        std::thread::spawn(move || {
            let Err(error) = runtime.block_on(conductor.run(inbox, |map| _ = settle.send(Ok(map))));
            _ = settle.send(Err(error));
        });
        Ok(Self { nodes: Vec::new(), owners: Vec::new(), certificates, events, settled })
    }

    /// Returns how long the new nodes, once started, took to get their share of the partitions.
    pub fn grow(&mut self, count: u16, start: impl Fn(Membership) -> Result<Server>) -> Result<Duration> {
        let first = self.nodes.len();
        for ordinal in (first as u16..).take(count.into()) {
            self.nodes.push(start(Membership { cluster_uid: UID, ordinal, certificates: self.certificates.path() })?);
        }
        let began = Instant::now();
        _ = self.events.send(Event::Joining(self.nodes[first..].iter().map(|node| node.internal_address).collect()));
        let map = self.settled.recv_timeout(MAX_TIME_TO_SETTLE).context("the cluster did not settle");
        let (map, time) = (map.flatten().with_context(|| self.through_any().last_words())?, began.elapsed());
        let owner = |slot: u16| {
            let primary = map.partitions[usize::from(slot / (SLOT_COUNT / PARTITIONS))].primary;
            Ok(primary.with_context(|| format!("slot {slot} has no primary"))?.ordinal.into())
        };
        self.owners = (0..SLOT_COUNT).map(owner).collect::<Result<_>>()?;
        Ok(time)
    }

    pub fn to_owners(&self) -> Fleet<'_> {
        Fleet { servers: &self.nodes, routing: Routing::Owner(&self.owners) }
    }

    pub fn through_any(&self) -> Fleet<'_> {
        Fleet { servers: &self.nodes, routing: Routing::Any }
    }
}

/// The operator's part, but for storing each map through the API server.
struct Conductor {
    credentials: Credentials,
    goal: Goal,
    settings: Arc<Settings>,
    coordinator: Coordinator,
    pods: Pods,
    /// By ordinal, each with the clock of its node's last report.
    streams: Vec<(WriteHalf<Stream>, u64)>,
    events: UnboundedSender<Event>,
    started: Instant,
    /// Somebody waits to hear that the cluster has settled.
    is_awaited: bool,
}

impl Conductor {
    async fn run(
        mut self,
        mut inbox: UnboundedReceiver<Event>,
        settle: impl Fn(PartitionMap),
    ) -> Result<std::convert::Infallible> {
        let mut next_poll = Instant::now();
        loop {
            if let Ok(Some(event)) = timeout(next_poll.saturating_duration_since(Instant::now()), inbox.recv()).await {
                self.hear(event).await?;
            }
            while let Ok(event) = inbox.try_recv() {
                self.hear(event).await?;
            }
            if Instant::now() >= next_poll {
                next_poll = Instant::now() + POLL_INTERVAL;
                for (writer, report_clock_ms) in &mut self.streams {
                    write_json(writer, &ToNode::Poll { report_clock_ms: *report_clock_ms }).await?;
                }
            }
            if !self.streams.is_empty() {
                self.publish().await?;
            }
            if self.is_awaited && self.coordinator.summarize(&self.goal, &self.pods, self.now_ms()).settled {
                self.is_awaited = false;
                settle(self.coordinator.record().map.clone());
            }
            sleep(GATHERING).await;
        }
    }

    async fn hear(&mut self, event: Event) -> Result<()> {
        let now_ms = self.now_ms();
        match event {
            Event::Joining(addresses) => {
                for address in addresses {
                    self.connect(address).await?;
                }
                self.is_awaited = true;
            }
            Event::Welcomed(welcome) => self.coordinator.on_welcome(welcome, now_ms),
            Event::Reported(ordinal, report) => {
                let report = *report;
                self.streams[usize::from(ordinal)].1 = report.clock_ms;
                self.coordinator.on_report(ordinal, report, now_ms);
            }
            Event::Stopped(ordinal) => bail!("node {ordinal} has stopped"),
        }
        Ok(())
    }

    async fn connect(&mut self, address: SocketAddr) -> Result<()> {
        let ordinal = self.goal.replicas;
        let (reader, mut writer) = tokio::io::split(self.credentials.connect(address, Purpose::Control).await?);
        write_json(&mut writer, &ToNode::Settings(self.settings.clone())).await?;
        tokio::spawn(listen(ordinal, reader, self.events.clone()));
        self.pods.insert(ordinal, Pod { host: format!("host-{ordinal}"), ..Pod::default() });
        self.streams.push((writer, 0));
        self.goal.replicas += 1;
        Ok(())
    }

    async fn publish(&mut self) -> Result<()> {
        let Some(proposal) = self.coordinator.propose(&self.goal, &self.pods, self.now_ms()) else { return Ok(()) };
        self.coordinator.adopt(proposal.record);
        let map = &self.coordinator.record().map;
        for member in &map.members {
            self.pods.entry(member.id.ordinal).and_modify(|pod| pod.ready = member.state == MemberState::Ready);
        }
        let message = ToNode::Map(Arc::new(map.clone()));
        for (writer, _) in &mut self.streams {
            write_json(writer, &message).await?;
        }
        Ok(())
    }

    fn now_ms(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }
}

async fn listen(ordinal: u16, reader: ReadHalf<Stream>, events: UnboundedSender<Event>) {
    let mut reader = FrameReader::new(reader);
    while let Ok(Some(message)) = reader.next_json().await {
        _ = events.send(match message {
            ToOperator::Welcome(welcome) => Event::Welcomed(welcome),
            ToOperator::Report(report) => Event::Reported(ordinal, report.into()),
        });
    }
    _ = events.send(Event::Stopped(ordinal));
}
