//! What the nodes' signals and failures do to one partition.

use epsilon_control::report::SignalKind;
use epsilon_control::{Assignment, Epoch, NodeId};

use super::roster::Health;
use super::{Record, Scene};

pub(super) enum Outcome {
    /// Its primary is up.
    Led,
    Promoted {
        from: NodeId,
    },
    /// A copy that could lead may yet be heard from.
    Waiting,
    /// No in-sync copy is left.
    Lost,
}

/// Acts on signals that name the present revision. Returns whether any needs a new revision as its answer.
pub(super) fn heed(assignment: &mut Assignment, signals: &[(NodeId, SignalKind)], epoch: Epoch) -> bool {
    let Some(primary) = assignment.primary else { return false };
    if let Some(from) =
        assignment.predecessor.filter(|from| signals.contains(&(from.node, SignalKind::Lagging(primary))))
    {
        // A predecessor that has said this never yields, so it still has every write.
        promote(assignment, from.node, epoch);
        return true;
    }
    let mut answered = false;
    for &(_, kind) in signals.iter().filter(|(sender, _)| *sender == primary) {
        match kind {
            SignalKind::TookOver => assignment.predecessor = None,
            SignalKind::Lagging(node) => demote(assignment, node),
            SignalKind::CaughtUp(node) if assignment.joining.contains(&node) => {
                assignment.joining.retain(|&joining| joining != node);
                // A joining copy keeps every key, so it is the first choice for promotion.
                assignment.in_sync.insert(0, node);
            }
            SignalKind::CaughtUp(_) | SignalKind::ReadyToLead => continue,
        }
        answered = true;
    }
    answered
}

pub(super) fn fail_over(
    assignment: &mut Assignment,
    scene: &Scene,
    self_sufficient: &[NodeId],
    epoch: Epoch,
) -> Outcome {
    let Some(primary) = assignment.primary else { return Outcome::Lost };
    let outcome = match scene.health(primary) {
        Health::Up => Outcome::Led,
        Health::Unknown => Outcome::Waiting,
        // In order of rank: the first keeps the keys of the most policies.
        Health::Down | Health::Gone => match assignment.in_sync.iter().find(|&&node| scene.is_up(node)) {
            Some(&heir) => {
                promote(assignment, heir, epoch);
                Outcome::Promoted { from: primary }
            }
            None if assignment.synced_copies().all(|node| is_past_hope(scene, node, self_sufficient)) => Outcome::Lost,
            None => Outcome::Waiting,
        },
    };
    // While the primary is in doubt, a copy that is down stays in sync: it may be the one that comes back.
    let led = matches!(outcome, Outcome::Led | Outcome::Promoted { .. });
    let failed = |node: &NodeId| matches!(scene.health(*node), Health::Down | Health::Gone);
    if led {
        for node in assignment.in_sync.iter().copied().filter(failed).collect::<Vec<_>>() {
            demote(assignment, node);
        }
    }
    assignment.joining.retain(|&node| scene.health(node) != Health::Gone);
    outcome
}

/// The members that the operator has given up on, but that may be serving under leases that need no operator.
pub(super) fn self_sufficient(record: &Record, scene: &Scene) -> Vec<NodeId> {
    let silent = record.map.members.iter().map(|member| member.id).filter(|&node| !scene.is_up(node));
    if record.fewest_believed_members <= 1 {
        // A node that thinks itself alone needs no lease, so it would serve again even after a freeze.
        return silent.filter(|&node| !scene.roster.refuses(node)).collect();
    }
    let running: Vec<_> = silent.filter(|&node| scene.roster.seems_to_run(node, scene.pods)).collect();
    if running.len() > record.fewest_believed_members / 2 { running } else { Vec::new() }
}

/// By then a node that is merely cut off has also stopped answering, as nobody has renewed its lease.
fn is_past_hope(scene: &Scene, node: NodeId, self_sufficient: &[NodeId]) -> bool {
    let patience_ms = scene.goal.replace_after_ms.max(2 * scene.goal.failover_after_ms);
    let lost_ms = || scene.roster.vacant_ms(node.ordinal, scene.now_ms).min(scene.roster.silent_ms(node, scene.now_ms));
    match scene.health(node) {
        Health::Gone => true,
        Health::Down => lost_ms() > patience_ms && !self_sufficient.contains(&node),
        Health::Up | Health::Unknown => false,
    }
}

/// The old primary may hold writes that were never acknowledged, so it has to catch up like a newcomer.
fn promote(assignment: &mut Assignment, heir: NodeId, epoch: Epoch) {
    assignment.in_sync.retain(|&node| node != heir);
    assignment.joining.extend(assignment.primary.replace(heir));
    (assignment.term, assignment.predecessor, assignment.successor) = (epoch, None, None);
}

/// Demoting a predecessor lets its heir lead without waiting any longer for it.
fn demote(assignment: &mut Assignment, node: NodeId) {
    if let Some(index) = assignment.in_sync.iter().position(|&copy| copy == node) {
        assignment.joining.push(assignment.in_sync.remove(index));
    }
    assignment.predecessor = assignment.predecessor.filter(|from| from.node != node);
    assignment.successor = assignment.successor.filter(|&successor| successor != node);
}
