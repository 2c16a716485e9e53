//! Which members are up, down or gone.

use std::collections::BTreeMap;

use epsilon_control::report::Report;
use epsilon_control::{MemberState, NodeId, PartitionMap};

use super::{Contact, Roster};
use crate::coordinator::Pods;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Up,
    /// The operator does not hear it, but nothing shows that the fault is the node's. It keeps what it has.
    Unknown,
    /// It may still come back with its data.
    Down,
    /// Its process has ended.
    Gone,
}

impl Roster {
    /// A member is down only on the word of its peers, or of Kubernetes: the operator's own silence may be the
    /// operator's fault.
    pub fn judge(&self, map: &PartitionMap, pods: &Pods, after_ms: u64, now_ms: u64) -> BTreeMap<NodeId, Health> {
        let heard: BTreeMap<NodeId, &Report> = self
            .heard(after_ms, now_ms)
            .filter(|(node, _)| map.member(node.id).is_some())
            .map(|(node, report)| (node.id, report))
            .collect();
        let hears_nobody =
            |report: &Report| !report.unheard.is_empty() && report.unheard.len() + 1 >= map.members.len();
        let in_company = heard.values().filter(|report| !hears_nobody(report)).count();
        let missed_by = |node: NodeId| heard.values().filter(|report| report.unheard.contains(&node)).count();
        let unexplained = |node: NodeId| self.seems_to_run(node, pods);
        // If more nodes have fallen silent than still answer, it is likelier that the operator is on the wrong side.
        let silent = map.members.iter().filter(|member| !heard.contains_key(&member.id));
        let outnumbered = silent.filter(|member| unexplained(member.id)).count() > heard.len();

        let judge = |node: NodeId, was_absent: bool| {
            if let Some(report) = heard.get(&node) {
                let cut_off = hears_nobody(report) && in_company >= 2 && missed_by(node) + 1 >= heard.len();
                return if cut_off { Health::Down } else { Health::Up };
            }
            let stream = self.streams.get(&node.ordinal);
            let contact = stream.and_then(|stream| stream.node.as_ref());
            let is_later =
                |other: &Contact| other.rivalled_ms.is_none_or(|since_ms| other.heard_ms > since_ms + after_ms);
            if contact.is_some_and(|contact| contact.id != node && is_later(contact)) {
                return Health::Gone;
            }
            let contact = contact.filter(|contact| contact.id == node);
            let refused = stream.is_some_and(|stream| stream.refused);
            let hung_up = contact.is_some() && stream.is_some_and(|stream| stream.closed);
            let overdue = now_ms > contact.map_or(self.started_ms, |contact| contact.heard_ms) + after_ms;
            // Unless this operator has met the node, its view of the pods may date from before the node's pod.
            let podless = contact.is_some() && !pods.contains_key(&node.ordinal);
            let confirmed = match heard.len() {
                0 => refused || podless,
                witnesses => 2 * missed_by(node) > witnesses && !(outnumbered && unexplained(node)),
            };
            match was_absent || (confirmed && (refused || hung_up || overdue)) {
                true if podless => Health::Gone,
                true => Health::Down,
                false => Health::Unknown,
            }
        };
        map.members.iter().map(|member| (member.id, judge(member.id, member.state == MemberState::Absent))).collect()
    }

    /// Kubernetes calls its pod Ready, and no connection to it has been refused.
    pub fn seems_to_run(&self, node: NodeId, pods: &Pods) -> bool {
        pods.get(&node.ordinal).is_some_and(|pod| pod.ready) && !self.refuses(node)
    }
}
