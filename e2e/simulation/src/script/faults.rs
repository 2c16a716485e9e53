//! What goes wrong. Every fault ends by itself, and each function returns when.

use epsilon_control::Ordinal;

use crate::kubernetes;
use crate::network::{Host, MAX_SLOW_LATENCY_MS, Process};
use crate::operator::CALL_DEADLINE_MS;
use crate::setup::MAX_REPLICAS;
use crate::world::World;

/// After `failover.after`, how long the other nodes may take to serve a failed node's partitions.
const FAILOVER_MS: u64 = 1000;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Crash,
    PowerLoss,
    Freeze,
    Isolate,
    /// Its connections are reset as it is isolated. It looks like a crash, so it is deposed while its lease runs on.
    Sever,
    /// From everybody, in one direction.
    HalfIsolate,
    CutFromPeers,
    CutFromOperator,
    /// To one other node, in one direction.
    CutOneLink,
    /// Nodes and operators fall on two sides.
    Split,
    Delay,
    ResetConnections,
    CrashOperator,
    /// Another takes the Lease, and the old one runs on for a while, or freezes and then wakes.
    DeposeOperator,
    FreezeOperator,
    FlakyApi,
    StaleFacts,
    LoseRecord,
}

use Fault::*;

const NODE_FAULTS: [Fault; 5] = [Crash, PowerLoss, Freeze, Isolate, Sever];
const NETWORK_FAULTS: [Fault; 8] =
    [HalfIsolate, CutFromPeers, CutFromOperator, CutOneLink, CutOneLink, Split, Delay, ResetConnections];
const OPERATOR_FAULTS: [Fault; 7] =
    [CrashOperator, DeposeOperator, DeposeOperator, FreezeOperator, FlakyApi, StaleFacts, LoseRecord];

pub fn strike(world: &mut World) -> u64 {
    let agenda = &mut world.around.agenda;
    let family = agenda.pick(&[&NODE_FAULTS[..], &NETWORK_FAULTS, &OPERATOR_FAULTS]);
    let (fault, ordinal) = (agenda.pick(family), pick_pod(world));
    inflict(fault, ordinal, world)
}

/// Strikes a node that is taking part in a hand-off, if one is under way.
pub fn strike_hand_off(world: &mut World) -> Option<u64> {
    let (agenda, map) = (&mut world.around.agenda, &world.around.kubernetes.record.as_ref()?.map);
    let assignment = map.partitions.iter().find(|assignment| assignment.predecessor.is_some())?;
    let node = agenda.pick(&assignment.synced_copies().collect::<Vec<_>>());
    let family = agenda.pick(&[&NODE_FAULTS[..], &NETWORK_FAULTS]);
    Some(inflict(agenda.pick(family), node.ordinal, world))
}

pub fn strike_one_node(world: &mut World) -> u64 {
    let (fault, ordinal) = (world.around.agenda.pick(&NODE_FAULTS), pick_pod(world));
    let around = &mut world.around;
    around.referee.expect_service_from(around.agenda.now_ms + around.setup.lease_ms + FAILOVER_MS, Some(ordinal));
    inflict(fault, ordinal, world)
}

fn pick_pod(world: &mut World) -> Ordinal {
    world.around.agenda.random.choice(world.around.kubernetes.pods.keys()).copied().unwrap_or(0)
}

fn inflict(fault: Fault, ordinal: Ordinal, world: &mut World) -> u64 {
    let around = &mut world.around;
    let longest_ms = around.agenda.pick(&[1000, 4000, 8000, 20_000]);
    let until_ms = around.agenda.soon(longest_ms / 8..longest_ms);
    around.agenda.note(format_args!("SCRIPT {fault:?} (pod {ordinal}) until {until_ms}"));
    let victim = Host::Pod(ordinal);
    let node = around.kubernetes.pods.get(&ordinal).and_then(|pod| pod.process).map(Process::Node);
    let leader = world.operators.last_key_value().map(|(&number, _)| Process::Operator(number));
    let is_operator = |host| matches!(host, Host::Operator(_));
    match fault {
        Crash => world.stop_node(ordinal, until_ms),
        PowerLoss => {
            node.into_iter().for_each(|node| around.network.abandon_all(node));
            if let Some(pod) = around.kubernetes.pods.get_mut(&ordinal) {
                around.network.listeners.remove(&pod.address);
                pod.deleted = true;
            }
            world.stop_node(ordinal, until_ms);
        }
        Freeze => {
            around.referee.on_unreachable(ordinal, until_ms);
            freeze(node, until_ms, world);
        }
        Isolate => cut(world, until_ms, |from, to| from == victim || to == victim),
        Sever => {
            node.into_iter().for_each(|node| around.network.reset(node, 1, &mut around.agenda));
            cut(world, until_ms, |from, to| from == victim || to == victim);
        }
        HalfIsolate => {
            let mute = around.agenda.one_in(2);
            cut(world, until_ms, |from, to| victim == if mute { from } else { to });
        }
        CutFromPeers => cut(world, until_ms, |from, to| from == victim && !is_operator(to)),
        CutFromOperator => cut(world, until_ms, |from, to| from == victim && is_operator(to)),
        CutOneLink => {
            let other = Host::Pod(pick_pod(world));
            cut(world, until_ms, |from, to| (from, to) == (victim, other));
        }
        Split => {
            let side: Vec<_> = hosts().filter(|_| around.agenda.one_in(2)).collect();
            around.agenda.note(format_args!("SCRIPT one side is {side:?}"));
            cut(world, until_ms, |from, to| side.contains(&from) != side.contains(&to));
        }
        Delay => {
            around.referee.on_unreachable(ordinal, until_ms);
            around.network.slow_until_ms.insert(victim, until_ms);
            return until_ms + MAX_SLOW_LATENCY_MS;
        }
        ResetConnections => node.into_iter().for_each(|node| around.network.reset(node, 2, &mut around.agenda)),
        CrashOperator => {
            for (number, _) in std::mem::take(&mut world.operators) {
                around.network.abandon_all(Process::Operator(number));
            }
            world.election_ms = Some(until_ms);
        }
        DeposeOperator => {
            world.operators.values_mut().for_each(|operator| operator.stops_ms = operator.stops_ms.min(until_ms));
            world.election_ms = Some(around.agenda.now_ms);
            if around.agenda.one_in(2) {
                let thaw_ms = around.agenda.random.u64(around.agenda.now_ms..until_ms);
                freeze(leader, thaw_ms, world);
            }
        }
        FreezeOperator => freeze(leader, until_ms, world),
        FlakyApi => {
            around.kubernetes.flaky_until_ms = until_ms;
            return until_ms + CALL_DEADLINE_MS;
        }
        StaleFacts => around.kubernetes.lag = (until_ms, (longest_ms / 2 / kubernetes::TURN_MS) as usize),
        LoseRecord => {
            around.referee.on_record_lost();
            around.kubernetes.replace_record(None);
            if around.agenda.one_in(2) {
                return inflict(CrashOperator, ordinal, world);
            }
        }
    }
    until_ms
}

fn freeze(process: Option<Process>, until_ms: u64, world: &mut World) {
    world.frozen_until_ms.extend(process.map(|process| (process, until_ms)));
}

fn cut(world: &mut World, until_ms: u64, is_cut: impl Fn(Host, Host) -> bool) {
    let routes = hosts().flat_map(|from| hosts().map(move |to| (from, to)));
    for route in routes.filter(|&(from, to)| is_cut(from, to)) {
        let healed_ms = world.around.network.cut_until_ms.entry(route).or_default();
        *healed_ms = until_ms.max(*healed_ms);
        if let (Host::Pod(ordinal), Host::Operator(_)) | (Host::Operator(_), Host::Pod(ordinal)) = route {
            world.around.referee.on_unreachable(ordinal, until_ms);
        }
    }
}

fn hosts() -> impl Iterator<Item = Host> {
    (0..MAX_REPLICAS).map(Host::Pod).chain((0..2).map(Host::Operator))
}
