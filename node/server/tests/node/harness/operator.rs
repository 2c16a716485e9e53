//! An operator without Kubernetes: the production coordinator, and a stream to each node.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use epsilon_control::message::{Purpose, Settings, ToNode, ToOperator};
use epsilon_control::{MemberState, Ordinal, PartitionMap};
use epsilon_link::{Credentials, FrameReader, LinkError, write_json};
use epsilon_planner::coordinator::{Coordinator, Goal, Notice, Pod, Pods, Record, Summary};
use parking_lot::{Mutex, MutexGuard};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

const STEP: Duration = Duration::from_millis(20);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub struct Operator {
    shared: Arc<Shared>,
    streams: BTreeMap<Ordinal, JoinHandle<()>>,
    pub runtime: Runtime,
}

struct Shared {
    credentials: Credentials,
    state: Mutex<State>,
    orders: watch::Sender<(Arc<Settings>, Arc<PartitionMap>)>,
}

pub struct State {
    pub goal: Goal,
    pub pods: Pods,
    pub notices: Vec<Notice>,
    pub coordinator: Coordinator,
    /// No new map is made meanwhile, as when the API server is down.
    pub stalled: bool,
    started: Instant,
}

impl Operator {
    pub fn start(credentials: Credentials, goal: Goal) -> Self {
        let (coordinator, started) = (Coordinator::new(Record::default(), 0), Instant::now());
        let state = State { goal, pods: Pods::new(), notices: Vec::new(), coordinator, stalled: false, started };
        let shared = Arc::new(Shared { credentials, state: Mutex::new(state), orders: watch::Sender::default() });
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        runtime.spawn(shared.clone().decide());
        Self { shared, streams: BTreeMap::new(), runtime }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.shared.state.lock()
    }

    /// Returns the new settings.
    pub fn configure(&self, change: impl FnOnce(&mut Settings)) -> Arc<Settings> {
        self.shared.orders.send_modify(|(settings, _)| {
            let settings = Arc::make_mut(settings);
            change(settings);
            settings.fingerprint += 1;
        });
        self.shared.orders.borrow().0.clone()
    }

    /// Keeps a stream open to the pod at `address`.
    pub fn connect(&mut self, ordinal: Ordinal, address: SocketAddr) {
        self.disconnect(ordinal);
        self.state().pods.insert(ordinal, Pod { host: format!("host-{ordinal}"), ..Pod::default() });
        let shared = self.shared.clone();
        let stream = self.runtime.spawn(async move {
            loop {
                let refused = shared.converse(ordinal, address).await.is_err_and(|error| error.is_refused());
                shared.state.lock().coordinator.on_disconnect(ordinal, refused);
                sleep(STEP).await;
            }
        });
        self.streams.insert(ordinal, stream);
    }

    pub fn disconnect(&mut self, ordinal: Ordinal) {
        if let Some(stream) = self.streams.remove(&ordinal) {
            stream.abort();
            _ = self.runtime.block_on(stream);
            self.state().coordinator.on_disconnect(ordinal, false);
        }
    }
}

impl State {
    pub fn summary(&self) -> Summary {
        self.coordinator.summarize(&self.goal, &self.pods, self.now_ms())
    }

    fn now_ms(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    fn step(&mut self) -> Option<Arc<PartitionMap>> {
        let proposal = self.coordinator.propose(&self.goal, &self.pods, self.now_ms()).filter(|_| !self.stalled)?;
        let map = Arc::new(proposal.record.map.clone());
        for (&ordinal, pod) in &mut self.pods {
            pod.ready = map.members.iter().any(|one| one.id.ordinal == ordinal && one.state == MemberState::Ready);
        }
        self.notices.extend(proposal.notices);
        self.coordinator.adopt(proposal.record);
        Some(map)
    }
}

impl Shared {
    async fn decide(self: Arc<Self>) {
        loop {
            if let Some(map) = self.state.lock().step() {
                self.orders.send_modify(|orders| orders.1 = map);
            }
            sleep(STEP).await;
        }
    }

    async fn converse(&self, ordinal: Ordinal, address: SocketAddr) -> Result<(), LinkError> {
        let (reader, mut writer) = tokio::io::split(self.credentials.connect(address, Purpose::Control).await?);
        let (mut reader, clock_ms) = (FrameReader::new(reader), AtomicU64::new(0));
        let listen = async {
            while let Some(message) = reader.next_json().await? {
                let mut state = self.state.lock();
                let now_ms = state.now_ms();
                match message {
                    ToOperator::Welcome(welcome) => state.coordinator.on_welcome(welcome, now_ms),
                    ToOperator::Report(report) => {
                        clock_ms.store(report.clock_ms, Relaxed);
                        state.coordinator.on_report(ordinal, report, now_ms);
                    }
                }
            }
            Ok(())
        };
        let speak = async {
            let (mut orders, mut sent_fingerprint, mut sent_epoch) = (self.orders.subscribe(), 0, 0);
            loop {
                let (settings, map) = orders.borrow_and_update().clone();
                if std::mem::replace(&mut sent_fingerprint, settings.fingerprint) != settings.fingerprint {
                    write_json(&mut writer, &ToNode::Settings(settings)).await?;
                }
                if std::mem::replace(&mut sent_epoch, map.epoch) != map.epoch {
                    write_json(&mut writer, &ToNode::Map(map)).await?;
                }
                write_json(&mut writer, &ToNode::Poll { report_clock_ms: clock_ms.load(Relaxed) }).await?;
                _ = timeout(POLL_INTERVAL, orders.changed()).await;
            }
        };
        tokio::select! {
            ended = listen => ended,
            ended = speak => ended,
        }
    }
}
