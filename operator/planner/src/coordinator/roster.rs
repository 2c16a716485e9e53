//! What the operator has heard from each pod. `health` is what follows from that for each member.

mod health;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;

use epsilon_control::message::Welcome;
use epsilon_control::report::{Report, SignalKind, Usage};
use epsilon_control::{Epoch, MemberState, NodeId, Ordinal, PartitionMap};

use super::Record;
pub(super) use health::Health;

/// Pods that start together are planned for together, if each comes within this long of the one before.
const ARRIVAL_GRACE_MS: u64 = 10_000;

pub(super) struct Roster {
    started_ms: u64,
    last_arrival_ms: u64,
    /// When a node last arrived to find no other.
    first_arrival_ms: u64,
    /// When the roster was last noted, and since when that has gone on without a long pause.
    noted_ms: u64,
    attentive_since_ms: u64,
    streams: BTreeMap<Ordinal, Stream>,
    /// The newest map in any welcome, or that the stored record has fallen behind.
    newest_map: Option<Arc<PartitionMap>>,
    /// The highest epoch in any report, and when it was first seen.
    highest_reported: (Epoch, u64),
    /// The members of the stored map, as last noted.
    members: BTreeSet<NodeId>,
    /// Since when the stored map has had no member, or an absent one, for each of these ordinals.
    vacant_since_ms: BTreeMap<Ordinal, u64>,
    /// The same for the spares, from when each was ordered.
    spare_missing_since_ms: BTreeMap<Ordinal, u64>,
}

#[derive(Default)]
struct Stream {
    node: Option<Contact>,
    closed: bool,
    refused: bool,
}

pub(super) struct Contact {
    pub id: NodeId,
    pub address: SocketAddr,
    heard_ms: u64,
    /// When another writer's map first listed another node for this pod. Either of the two may be the later process.
    rivalled_ms: Option<u64>,
    leaving_since_ms: Option<u64>,
    report: Option<Report>,
    usage: Option<Usage>,
}

impl Roster {
    pub fn new(now_ms: u64) -> Self {
        Self {
            started_ms: now_ms,
            last_arrival_ms: now_ms,
            first_arrival_ms: now_ms,
            noted_ms: now_ms,
            attentive_since_ms: now_ms,
            streams: BTreeMap::new(),
            newest_map: None,
            highest_reported: (0, now_ms),
            members: BTreeSet::new(),
            vacant_since_ms: BTreeMap::new(),
            spare_missing_since_ms: BTreeMap::new(),
        }
    }

    pub fn on_welcome(&mut self, Welcome { id, address, map }: Welcome, now_ms: u64) {
        let known = self.streams.remove(&id.ordinal).and_then(|stream| stream.node).filter(|node| node.id == id);
        if known.is_none() {
            self.last_arrival_ms = now_ms;
            let mut others = self.streams.values().filter(|stream| !stream.closed).flat_map(|stream| &stream.node);
            if others.all(|other| now_ms > other.heard_ms + ARRIVAL_GRACE_MS) {
                self.first_arrival_ms = now_ms;
            }
        }
        let (leaving_since_ms, usage) = known.map_or((None, None), |node| (node.leaving_since_ms, node.usage));
        let node = Contact { id, address, heard_ms: now_ms, rivalled_ms: None, leaving_since_ms, report: None, usage };
        self.streams.insert(id.ordinal, Stream { node: Some(node), ..Stream::default() });
        if let Some(map) = map {
            self.remember(map);
        }
    }

    pub fn remember(&mut self, map: Arc<PartitionMap>) {
        self.newest_map = self.newest_map.take().into_iter().chain([map]).max_by_key(|map| map.epoch);
    }

    pub fn on_report(&mut self, ordinal: Ordinal, mut report: Report, now_ms: u64) {
        let Some(node) = self.streams.get_mut(&ordinal).and_then(|stream| stream.node.as_mut()) else { return };
        node.heard_ms = now_ms;
        if report.epoch > self.highest_reported.0 {
            self.highest_reported = (report.epoch, now_ms);
        }
        node.leaving_since_ms = node.leaving_since_ms.or(report.leaving.then_some(now_ms));
        node.usage = report.usage.take().or(node.usage.take());
        node.report = Some(report);
    }

    pub fn on_disconnect(&mut self, ordinal: Ordinal, refused: bool) {
        let stream = self.streams.entry(ordinal).or_default();
        (stream.closed, stream.refused) = (true, refused);
    }

    pub fn note(&mut self, stored: &Record, after_ms: u64, now_ms: u64) {
        if now_ms > std::mem::replace(&mut self.noted_ms, now_ms) + after_ms {
            self.attentive_since_ms = now_ms;
        }
        self.note_rivals(&stored.map, now_ms);
        self.note_vacancies(stored, now_ms);
    }

    fn note_rivals(&mut self, map: &PartitionMap, now_ms: u64) {
        self.members.retain(|&node| map.member(node).is_some());
        for member in map.members.iter().filter(|member| self.members.insert(member.id)) {
            let contact = self.streams.get_mut(&member.id.ordinal).and_then(|stream| stream.node.as_mut());
            if let Some(contact) = contact.filter(|contact| contact.id != member.id) {
                contact.rivalled_ms = Some(now_ms);
            }
        }
    }

    /// Vacancies are timed from the stored map, since it is the map that stops a node's peers from backing it.
    fn note_vacancies(&mut self, stored: &Record, now_ms: u64) {
        let vacant = |ordinal| stored.member_at(ordinal).is_none_or(|member| member.state == MemberState::Absent);
        self.vacant_since_ms.retain(|&ordinal, _| vacant(ordinal));
        let members = stored.map.members.iter().map(|member| member.id.ordinal);
        for ordinal in stored.seats.iter().map(|seat| seat.ordinal).chain(members).filter(|&ordinal| vacant(ordinal)) {
            self.vacant_since_ms.entry(ordinal).or_insert(now_ms);
        }
        let missing = stored.spares.iter().map(|spare| spare.ordinal).filter(|&ordinal| vacant(ordinal));
        let since = |ordinal| (ordinal, *self.spare_missing_since_ms.get(&ordinal).unwrap_or(&now_ms));
        self.spare_missing_since_ms = missing.map(since).collect();
    }

    pub fn vacant_ms(&self, ordinal: Ordinal, now_ms: u64) -> u64 {
        self.vacant_since_ms.get(&ordinal).map_or(0, |since_ms| now_ms - since_ms)
    }

    pub fn spare_missing_ms(&self, ordinal: Ordinal, now_ms: u64) -> u64 {
        self.spare_missing_since_ms.get(&ordinal).map_or(0, |since_ms| now_ms - since_ms)
    }

    /// Since the cluster began to come back. A pod that keeps restarting beside others does not renew it.
    pub fn since_first_arrival_ms(&self, now_ms: u64) -> u64 {
        now_ms.saturating_sub(self.first_arrival_ms)
    }

    pub fn highest_stored_term(&self) -> Epoch {
        let reports = self.streams.values().filter_map(|stream| stream.node.as_ref()?.report.as_ref());
        reports.flat_map(|report| &report.stored).map(|copy| copy.term).max().unwrap_or(0)
    }

    pub fn leaving_ms(&self, node: NodeId, now_ms: u64) -> Option<u64> {
        Some(now_ms - self.contact(node)?.leaving_since_ms?)
    }

    pub fn report(&self, node: NodeId) -> Option<&Report> {
        self.contact(node)?.report.as_ref()
    }

    pub fn usage(&self, node: NodeId) -> Option<&Usage> {
        self.contact(node)?.usage.as_ref()
    }

    pub fn map_newer_than(&self, epoch: Epoch) -> Option<&PartitionMap> {
        self.newest_map.as_deref().filter(|map| map.epoch > epoch)
    }

    pub fn highest_reported_epoch(&self) -> Epoch {
        self.highest_reported.0
    }

    /// Whether a node has lately reported an epoch above `epoch`. Another operator wrote that map, and may restore it.
    pub fn expects_map_newer_than(&self, epoch: Epoch, now_ms: u64) -> bool {
        let (reported, since_ms) = self.highest_reported;
        reported > epoch && now_ms < since_ms + ARRIVAL_GRACE_MS
    }

    /// Whether one of `ordinals` has yet to answer, and is still worth waiting for.
    pub fn expects_arrivals(&self, mut ordinals: impl Iterator<Item = Ordinal>, now_ms: u64) -> bool {
        now_ms < self.last_arrival_ms + ARRIVAL_GRACE_MS && ordinals.any(|ordinal| !self.answers(ordinal))
    }

    pub fn answers(&self, ordinal: Ordinal) -> bool {
        let open = self.streams.get(&ordinal).filter(|stream| !stream.closed);
        open.and_then(|stream| stream.node.as_ref()).is_some_and(|node| node.report.is_some())
    }

    /// The nodes that have reported within `after_ms`, on a stream that is still open.
    pub fn heard(&self, after_ms: u64, now_ms: u64) -> impl Iterator<Item = (&Contact, &Report)> {
        let open = self.streams.values().filter(|stream| !stream.closed).filter_map(|stream| stream.node.as_ref());
        open.filter(move |node| now_ms <= node.heard_ms + after_ms)
            .filter_map(|node| Some((node, node.report.as_ref()?)))
    }

    /// By partition, the signals that name its present revision, each with its sender.
    pub fn signals(&self, map: &PartitionMap) -> BTreeMap<usize, Vec<(NodeId, SignalKind)>> {
        let mut signals = BTreeMap::<_, Vec<_>>::new();
        for member in &map.members {
            for signal in self.report(member.id).into_iter().flat_map(|report| &report.signals) {
                let index = usize::from(signal.partition);
                if map.partitions.get(index).is_some_and(|assignment| assignment.revision == signal.revision) {
                    signals.entry(index).or_default().push((member.id, signal.kind));
                }
            }
        }
        signals
    }

    pub fn refuses(&self, node: NodeId) -> bool {
        self.streams.get(&node.ordinal).is_some_and(|stream| stream.refused)
    }

    /// How long the operator has listened for `node` in vain. One that was frozen has reports still to read.
    pub fn silent_ms(&self, node: NodeId, now_ms: u64) -> u64 {
        now_ms - self.contact(node).map_or(0, |contact| contact.heard_ms).max(self.attentive_since_ms)
    }

    fn contact(&self, node: NodeId) -> Option<&Contact> {
        self.streams.get(&node.ordinal)?.node.as_ref().filter(|contact| contact.id == node)
    }
}
