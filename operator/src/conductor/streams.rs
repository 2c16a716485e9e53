//! The streams to one cluster's nodes, one for each pod that has an address.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use epsilon_control::message::Settings;
use epsilon_control::report::{Report, SignalKind};
use epsilon_control::{INTERNAL_PORT, Ordinal, PartitionMap};
use epsilon_planner::coordinator::Coordinator;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::{NodeOrders, Orders, elapsed_ms};
use crate::node_stream::{NodeEvent, NodeStream, Target};

const POLLS_PER_FAILOVER: u64 = 8;
const MAX_QUEUED_EVENTS: usize = 4096;

/// An ordinal, and which of its streams.
type Tag = (Ordinal, u64);

pub struct Streams {
    open: BTreeMap<Ordinal, Open>,
    opened: u64,
    sender: mpsc::Sender<(Tag, NodeEvent)>,
    events: mpsc::Receiver<(Tag, NodeEvent)>,
    /// Some event since the last step called for another.
    has_news: bool,
}

struct Open {
    ip: IpAddr,
    serial: u64,
    stream: NodeStream,
    /// The fingerprint of the common settings that it was last given, and its own.
    configured: Option<(u64, NodeOrders)>,
    /// Its last report, less what calls for no step of its own.
    gist: Option<Report>,
}

impl Default for Streams {
    fn default() -> Self {
        let (sender, events) = mpsc::channel(MAX_QUEUED_EVENTS);
        Self { open: BTreeMap::new(), opened: 0, sender, events, has_news: false }
    }
}

impl Streams {
    pub fn follow(&mut self, orders: &Orders, coordinator: &mut Coordinator) {
        self.has_news = false;
        let moved =
            |ordinal: &Ordinal, open: &mut Open| orders.nodes.get(ordinal).is_none_or(|node| node.ip != open.ip);
        self.open.extract_if(.., moved).for_each(|(ordinal, _)| coordinator.on_disconnect(ordinal, false));
        let poll_interval = Duration::from_millis(orders.goal.failover_after_ms / POLLS_PER_FAILOVER);
        for (&ordinal, node) in &orders.nodes {
            let open = self.open.entry(ordinal).or_insert_with(|| {
                self.opened += 1;
                let target = Target { ordinal, address: SocketAddr::new(node.ip, INTERNAL_PORT) };
                let (credentials, tag) = (orders.credentials.clone(), (ordinal, self.opened));
                let stream = NodeStream::spawn(target, credentials, poll_interval, tag, self.sender.clone());
                Open { ip: node.ip, serial: self.opened, stream, configured: None, gist: None }
            });
            open.stream.set_poll_interval(poll_interval);
            open.stream.set_credentials(orders.credentials.clone());
            let configured = (orders.settings.fingerprint, *node);
            if open.configured.replace(configured) != Some(configured) {
                let settings = Settings {
                    memory_bytes: Some(node.memory_bytes),
                    disk_bytes: node.disk_bytes,
                    ..Settings::clone(&orders.settings)
                };
                open.stream.send_settings(Arc::new(settings));
            }
        }
    }

    pub fn send_map(&self, map: &Arc<PartitionMap>) {
        self.open.values().for_each(|open| open.stream.send_map(map.clone()));
    }

    pub fn dismiss(&self) {
        self.open.values().for_each(|open| open.stream.dismiss());
    }

    /// Passes events on until one says more than that a node is still there. Cancel-safe.
    pub async fn await_news(&mut self, coordinator: &mut Coordinator, started: Instant) {
        while !self.has_news
            && let Some((tag, event)) = self.events.recv().await
        {
            self.pass_on(tag, event, coordinator, elapsed_ms(started));
        }
    }

    /// Passes on the events that are waiting.
    pub fn take_news(&mut self, coordinator: &mut Coordinator, started: Instant) {
        while let Ok((tag, event)) = self.events.try_recv() {
            self.pass_on(tag, event, coordinator, elapsed_ms(started));
        }
    }

    fn pass_on(&mut self, (ordinal, serial): Tag, event: NodeEvent, coordinator: &mut Coordinator, now_ms: u64) {
        let Some(open) = self.open.get_mut(&ordinal).filter(|open| open.serial == serial) else { return };
        let gist = match event {
            NodeEvent::Connected(welcome) => {
                coordinator.on_welcome(welcome, now_ms);
                None
            }
            NodeEvent::Disconnected { refused } => {
                coordinator.on_disconnect(ordinal, refused);
                None
            }
            NodeEvent::Report(mut report) => {
                let usage = report.usage.take();
                let mut gist = Report { clock_ms: 0, ..report.clone() };
                // That a copy has caught up can wait for the next tick.
                gist.signals.retain(|signal| !matches!(signal.kind, SignalKind::CaughtUp(_)));
                coordinator.on_report(ordinal, Report { usage, ..report }, now_ms);
                Some(gist)
            }
        };
        self.has_news |= gist.is_none() || gist != open.gist;
        open.gist = gist;
    }
}
