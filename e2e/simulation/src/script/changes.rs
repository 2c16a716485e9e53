//! What people and controllers do to a cluster on purpose.

use crate::setup::{MAX_REPLICAS, Weather};
use crate::world::{Surroundings, World};

#[derive(Clone, Copy, Debug)]
enum Change {
    Resize,
    Factor,
    Rollout,
    Evict,
    Pause,
    UpgradeOperator,
}

/// Returns when it is done, as far as the script is concerned.
pub fn make(world: &mut World) -> u64 {
    use Change::{Evict, Factor, Pause, Resize, Rollout, UpgradeOperator};
    let Surroundings { agenda, kubernetes, setup, .. } = &mut world.around;
    let (goal, stormy) = (&mut kubernetes.goal, setup.weather == Weather::Storm);
    let change = agenda.pick(&[Resize, Resize, Resize, Factor, Factor, Rollout, Evict, Evict, Pause, UpgradeOperator]);
    match change {
        Resize if stormy && agenda.one_in(15) => goal.replicas = 0,
        Resize => goal.replicas = agenda.random.u16(1..=MAX_REPLICAS),
        Factor => goal.replication_factor = agenda.pick(&[1, 2, 2, 3, 3, 4, 5]),
        Rollout => kubernetes.template += 1,
        Pause => goal.paused = !goal.paused && agenda.one_in(2),
        // `kubectl delete pod` asks no disruption budget.
        Evict if stormy || kubernetes.allows_eviction() => {
            if let Some((ordinal, pod)) = agenda.random.choice(&mut kubernetes.pods) {
                agenda.note(format_args!("SCRIPT evicts pod {ordinal}"));
                pod.deleted = true;
            }
        }
        Evict => {}
        UpgradeOperator => {
            world.operators.values_mut().for_each(|operator| operator.stops_ms = agenda.now_ms);
            world.election_ms = Some(agenda.soon(100..1000));
        }
    }
    agenda.note(format_args!("SCRIPT {change:?}: {:?}", kubernetes.goal));
    agenda.now_ms
}
