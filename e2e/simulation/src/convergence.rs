//! What a cluster must come to once nothing is wrong with it any more.

use epsilon_control::{Assignment, PartitionMap};
use epsilon_replication::Access;

use crate::referee::Violation;
use crate::workload::Kind;
use crate::world::World;

/// The operator says that it is done, and Kubernetes and the nodes bear that out.
pub fn check_settled(world: &World) -> Result<(), Violation> {
    let (kubernetes, now_ms) = (&world.around.kubernetes, world.around.agenda.now_ms);
    let unsettled = |why: String| Err(Violation::Unsettled(why));
    let Some((_, operator)) = world.operators.first_key_value().filter(|_| world.operators.len() == 1) else {
        return unsettled(format!("{} operators run", world.operators.len()));
    };
    let summary = operator.summary(now_ms);
    if !summary.settled {
        return unsettled(format!("{summary:?}"));
    }
    if !kubernetes.is_as_specified() {
        return unsettled("a pod is missing, surplus, outdated or not Ready".into());
    }
    let Some(record) = &kubernetes.record else { return unsettled("no record is stored".into()) };
    let mut signals = Vec::new();
    for node in world.nodes.values() {
        node.replicator.signals(&mut signals);
        if node.map.as_deref() != Some(&record.map) || !signals.is_empty() {
            return unsettled(format!("{} lacks the stored map, or signals {signals:?}", node.id));
        }
    }
    Ok(())
}

/// For a settled cluster with no request in flight.
pub fn check_copies(world: &World) -> Result<(), Violation> {
    let (goal, thin_factor) = (world.around.kubernetes.goal, world.around.setup.thin_factor);
    let map = &world.around.kubernetes.record.as_ref().expect("a settled cluster has a record").map;
    check_even(map, "primaries", |assignment, node| assignment.primary == Some(node))?;
    check_even(map, "copies", Assignment::has_copy_on)?;
    for key in world.around.keys.iter() {
        let assignment = &map.partitions[usize::from(key.partition)];
        let copies = assignment.synced_copies().count();
        let leads = |id| world.nodes.get(&id).filter(|node| node.replicator.access(key.partition) == Access::Lead);
        let primary = assignment.primary.and_then(leads);
        let Some(primary) = primary.filter(|_| copies == goal.replicas.min(goal.replication_factor.into()).into())
        else {
            return Err(Violation::Unsettled(format!("partition {} is left as {assignment:?}", key.partition)));
        };
        for node in world.nodes.values() {
            let keeps = assignment.has_copy_on(node.id)
                && (key.kind != Kind::Thin || assignment.rank_of(node.id) < thin_factor);
            let (found, expected) = (node.data.get(key), if keeps { primary.data.get(key) } else { Vec::new() });
            if found != expected {
                return Err(Violation::CopiesDiffer { node: node.id, key: key.name.clone(), found, expected });
            }
        }
    }
    Ok(())
}

fn check_even(
    map: &PartitionMap,
    what: &'static str,
    holds: impl Fn(&Assignment, epsilon_control::NodeId) -> bool,
) -> Result<(), Violation> {
    let count = |node| map.partitions.iter().filter(|assignment| holds(assignment, node)).count();
    let counts: Vec<_> = map.members.iter().map(|member| count(member.id)).collect();
    let even = counts.iter().all(|most| counts.iter().all(|least| *most <= least + 1));
    if even { Ok(()) } else { Err(Violation::Uneven { what, counts }) }
}
