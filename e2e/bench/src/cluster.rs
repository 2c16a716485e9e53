//! Several nodes on loopback, under the operator's own coordinator.

use std::fs;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use epsilon_control::MemberState;
use epsilon_control::message::{Purpose, Settings, ToNode, ToOperator};
use epsilon_link::issue::{Authority, Validity};
use epsilon_link::{AUTHORITIES_FILE, CERTIFICATE_FILE, Credentials, FrameReader, KEY_FILE, write_json};
use epsilon_planner::coordinator::{Coordinator, Goal, Pod, Pods, Record};
use tempfile::TempDir;
use tokio::time::{sleep, timeout};

use crate::server::{Membership, PATIENCE, Server};

const UID: &str = "bench";
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// A node that says nothing for this long has no more to report for now.
const REPORT_WAIT: Duration = Duration::from_millis(5);

pub struct Cluster {
    pub nodes: Vec<Server>,
    _certificates: TempDir,
}

impl Cluster {
    /// Returns once each partition has its two copies. The coordinator runs until a node stops.
    pub fn start(count: u16, settings: Settings, start: impl Fn(Membership) -> Result<Server>) -> Result<Self> {
        let validity = Validity::starting(SystemTime::now(), Duration::from_secs(86_400));
        let (authority, certificates) = (Authority::generate(UID, validity)?, tempfile::tempdir()?);
        let (identity, trusted) = (authority.issue_node(validity)?, authority.certificate_pem());
        fs::write(certificates.path().join(AUTHORITIES_FILE), trusted)?;
        fs::write(certificates.path().join(CERTIFICATE_FILE), identity.certificate_pem)?;
        fs::write(certificates.path().join(KEY_FILE), identity.key_pem)?;
        let credentials = authority.issue_operator(validity)?.credentials(UID, trusted)?;

        let start = |ordinal| start(Membership { cluster_uid: UID, ordinal, certificates: certificates.path() });
        let nodes = (0..count).map(start).collect::<Result<Vec<_>>>()?;
        let addresses: Vec<_> = nodes.iter().map(|node| node.internal_address).collect();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (settle, settled) = mpsc::channel();
        std::thread::spawn(move || {
            let ended = runtime.block_on(coordinate(&credentials, &addresses, Arc::new(settings), &settle));
            settle.send(ended)
        });
        settled.recv_timeout(PATIENCE).context("the cluster did not settle")?.with_context(|| nodes[0].last_words())?;
        Ok(Self { nodes, _certificates: certificates })
    }
}

async fn coordinate(
    credentials: &Credentials,
    addresses: &[SocketAddr],
    settings: Arc<Settings>,
    settle: &Sender<Result<()>>,
) -> Result<()> {
    let goal = Goal {
        replicas: addresses.len() as u16,
        replication_factor: 2,
        partitions: 256,
        paused: false,
        durable: false,
        failover_after_ms: settings.failover_after_ms,
        replace_after_ms: 600_000,
    };
    let (mut coordinator, mut pods, mut streams) = (Coordinator::new(Record::default(), 0), Pods::new(), Vec::new());
    for (ordinal, &address) in (0..).zip(addresses) {
        let (reader, mut writer) = tokio::io::split(credentials.connect(address, Purpose::Control).await?);
        write_json(&mut writer, &ToNode::Settings(settings.clone())).await?;
        pods.insert(ordinal, Pod { host: format!("host-{ordinal}"), ..Pod::default() });
        streams.push((ordinal, FrameReader::new(reader), writer, 0));
    }
    let started = Instant::now();
    loop {
        let now_ms = started.elapsed().as_millis() as u64;
        let map = coordinator.propose(&goal, &pods, now_ms).map(|proposal| {
            coordinator.adopt(proposal.record);
            ToNode::Map(Arc::new(coordinator.record().map.clone()))
        });
        for member in &coordinator.record().map.members {
            pods.entry(member.id.ordinal).and_modify(|pod| pod.ready = member.state == MemberState::Ready);
        }
        for (ordinal, reader, writer, report_clock_ms) in &mut streams {
            for message in map.iter().chain([&ToNode::Poll { report_clock_ms: *report_clock_ms }]) {
                write_json(writer, message).await?;
            }
            while let Ok(message) = timeout(REPORT_WAIT, reader.next_json()).await {
                match message?.context("a node has stopped")? {
                    ToOperator::Welcome(welcome) => coordinator.on_welcome(welcome, now_ms),
                    ToOperator::Report(report) => {
                        *report_clock_ms = report.clock_ms;
                        coordinator.on_report(*ordinal, report, now_ms);
                    }
                }
            }
        }
        if coordinator.summarize(&goal, &pods, now_ms).settled {
            _ = settle.send(Ok(()));
        }
        sleep(POLL_INTERVAL).await;
    }
}
