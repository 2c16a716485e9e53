//! The stream from the operator: maps and settings in, reports out.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use epsilon_control::message::{ToNode, ToOperator, Welcome};
use epsilon_control::report::{Report, SignalKind, Usage};
use epsilon_control::{MemberState, NodeId};
use epsilon_link::{FrameReader, LinkError, Stream, write_json};
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::{Cluster, session};
use crate::clock;
use crate::node::Node;

/// An operator polls several times a second, so a stream that is silent for this long has been left behind.
const SILENCE: Duration = Duration::from_secs(30);
/// How long a node that was told to stop waits for an operator that it does not hear.
const OPERATOR_PATIENCE: Duration = Duration::from_secs(15);

#[derive(Default)]
pub struct Control {
    /// All but the clock and the usage, which change without being news.
    report: watch::Sender<Report>,
    pub(super) usage: watch::Sender<Usage>,
    leaving: AtomicBool,
    dismissed: AtomicBool,
}

impl Control {
    /// Tells the operator at once if the node has something new to say.
    pub fn review(&self, node: &Node) {
        self.report.send_if_modified(|known| {
            // The epoch is read first: it must not claim a map that the signals do not reflect yet.
            let epoch = node.map.load().epoch;
            let mut signals = Vec::new();
            let mut stored = Vec::new();
            for shard in node.each_shard() {
                shard.replicator.signals(&mut signals);
                stored.extend(shard.replicator.dormant());
            }
            let report = Report {
                epoch,
                settings_fingerprint: node.configuration.load().settings.fingerprint,
                leaving: self.leaving.load(Relaxed),
                asks_relief: node.health.asks_relief(),
                unheard: node.peers.unheard(),
                signals,
                stored,
                ..Report::default()
            };
            let changed = *known != report;
            node.meters.lagging_peers.inc_by(lagging(&report).difference(&lagging(known)).count() as u64);
            *known = report;
            changed
        });
    }

    pub fn is_leaving(&self) -> bool {
        self.leaving.load(Relaxed)
    }

    /// Asks to be relieved of every partition, and waits for that for as long as an operator is there to do it.
    pub async fn leave(&self, node: &Node) {
        self.leaving.store(true, Relaxed);
        self.review(node);
        let mut heard = Instant::now();
        let released =
            || self.dismissed.load(Relaxed) || node.state().is_none_or(|state| state == MemberState::Released);
        while !node.wait_until(Duration::from_millis(200), released).await {
            if node.peers.hears_operator() {
                heard = Instant::now();
            } else if heard.elapsed() > OPERATOR_PATIENCE {
                return tracing::warn!("stopping without a hand-off: the operator does not answer");
            }
        }
    }
}

fn lagging(report: &Report) -> BTreeSet<NodeId> {
    let peer = |kind| if let SignalKind::Lagging(peer) = kind { Some(peer) } else { None };
    report.signals.iter().filter_map(|signal| peer(signal.kind)).collect()
}

pub async fn serve(cluster: &Arc<Cluster>, stream: Stream) -> Result<(), LinkError> {
    let (node, control) = (&cluster.node, &cluster.control);
    let (reader, mut writer) = tokio::io::split(stream);
    let mut reader = FrameReader::new(reader);
    let Some(address) = node.addresses.internal else { return Ok(()) };
    let map = Some(node.map.load_full()).filter(|map| map.epoch > 0);
    write_json(&mut writer, &ToOperator::Welcome(Welcome { id: node.id, address, map })).await?;
    let (mut reports, mut usages) = (control.report.subscribe(), control.usage.subscribe());
    usages.mark_changed();
    loop {
        let usage = usages.has_changed().is_ok_and(|changed| changed).then(|| usages.borrow_and_update().clone());
        let usage = usage.filter(|usage| usage.budget_bytes > 0);
        let report = Report { clock_ms: clock::uptime_ms(), usage, ..reports.borrow_and_update().clone() };
        write_json(&mut writer, &ToOperator::Report(report)).await?;
        loop {
            tokio::select! {
                _ = reports.changed() => break,
                message = timeout(SILENCE.max(node.peers.lease()), reader.next_json()) => match message.unwrap_or(Ok(None))? {
                    Some(ToNode::Poll { report_clock_ms }) => {
                        if report_clock_ms > 0 {
                            node.peers.update(|contacts| contacts.on_poll(report_clock_ms));
                        }
                        break;
                    }
                    Some(message) => obey(cluster, message),
                    None => return Ok(()),
                },
            }
        }
    }
}

fn obey(cluster: &Arc<Cluster>, message: ToNode) {
    let (node, control) = (&cluster.node, &cluster.control);
    match message {
        ToNode::Map(map) => {
            let before = node.state();
            if node.apply_map(map) {
                session::dial_new_peers(cluster);
                if node.state() != before {
                    tracing::info!(epoch = node.map.load().epoch, state = ?node.state(), "membership changed");
                }
                if node.state().is_some() {
                    control.dismissed.store(false, Relaxed);
                }
            }
        }
        ToNode::Settings(settings) => match node.apply_settings(settings.clone()) {
            Ok(()) => tracing::info!(policies = settings.policies.len(), "settings applied"),
            Err(error) => tracing::error!(%error, "keeping the earlier settings"),
        },
        ToNode::Dismiss => {
            control.dismissed.store(true, Relaxed);
            node.progress.notify_waiters();
        }
        ToNode::Poll { .. } => {}
    }
    control.review(node);
}
