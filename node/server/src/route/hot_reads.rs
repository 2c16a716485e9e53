//! Answering a read of another node's key from L1.

use std::time::Instant;

use epsilon_control::NodeId;
use epsilon_control::warmup::Preparation;
use epsilon_replication::Access;
use epsilon_resp::Reply;
use epsilon_store::Place;

use super::Wave;
use crate::clock;
use crate::execute::{Executor, Job};
use crate::figures::{SAMPLE_READS, Tier};
use crate::health::Step;
use crate::hot_keys::{DESCRIBED, Lookup};
use crate::node::Node;

#[inline]
pub fn may_use_l1(job: &Job<'_>, node: &Node) -> bool {
    job.command.name == "get" && job.asker.reader.is_none() && job.touches() && node.configuration.load().has_l1
}

pub fn remote_owner(node: &Node, place: Place) -> Option<NodeId> {
    if let Access::Elsewhere(owner) = Executor::new(node).access(place.partition) { Some(owner) } else { None }
}

/// Writes the reply, or leaves the job to the wave. A copy is believed only while its owner is heard.
pub fn read<'a>(node: &Node, job: Job<'a>, place: Place, owner: NodeId, wave: &mut Wave<'a>, output: &mut Reply) {
    let (configuration, key) = (node.configuration.load(), job.request.arg(1));
    let rule = configuration.rules.rule(configuration.rules.classify(job.database, key));
    if rule.policy.l1.is_none() || rule.is_sync() || rule.is_bypassed() || node.peers.responsive(owner).is_none() {
        return wave.defer(job, &[place], output.bytes.len());
    }
    let started = (fastrand::u8(..SAMPLE_READS) == 0).then(Instant::now);
    let database = if job.command.is_simple() { job.database } else { job.database | DESCRIBED };
    let (name, may_promote) = ((database, key, place), !node.health.is_at(Step::Shedding));
    match (node.hot_keys.get(&rule.policy, name, may_promote, clock::uptime_ms(), output), started) {
        (Lookup::Hit, None) => {}
        (Lookup::Hit, Some(started)) => {
            node.meters.time(&rule.policy.name, Tier::L1, started);
            node.popularity.note_recent(job.database, key, SAMPLE_READS.into());
            if let Some(Preparation::Hottest(keys)) = rule.policy.warmup {
                node.popularity.note_lasting(&rule.policy.name, keys, job.database, key, SAMPLE_READS.into());
            }
        }
        (Lookup::Miss, _) => wave.defer(job, &[place], output.bytes.len()),
        // Requests may still reach an owner whose invalidations do not come back.
        (Lookup::Promote(_), _) if !node.bus.hears(owner) => wave.defer(job, &[place], output.bytes.len()),
        (Lookup::Promote(fill), _) => wave.defer_filling(job, place, output.bytes.len(), node.id.ordinal, fill),
    }
}
