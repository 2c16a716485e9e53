use std::sync::Arc;

use epsilon_control::report::Usage;
use serde_json::{Value, json};

use super::*;
use crate::children::{platform, shop, statefulset};
use crate::pods::{Failure, FailureKind};
use crate::reconciler::fixtures::{GIB, TEMPLATE_HASH, pod, standing, usage};

const NEXT_HASH: &str = "next";

/// A spec with `l3` or an image asks for other pods than the fixtures are.
fn plan<'a>(
    upkeep: &mut Upkeep,
    spec: Value,
    pods: &'a [PodFacts],
    standing: &Standing,
    now: Instant,
) -> Vec<Chore<'a>> {
    let cluster = shop(spec);
    let hash = |differs| Some(if differs { NEXT_HASH } else { TEMPLATE_HASH }.to_owned());
    let hashes = TemplateHashes {
        wanted: hash(cluster.image.is_some() || cluster.l3.is_some()),
        without_volume: hash(cluster.image.is_some()),
    };
    upkeep.plan(&cluster, &hashes, pods, Some(standing), now)
}

fn chores<'a>(spec: Value, pods: &'a [PodFacts], standing: &Standing) -> Vec<Chore<'a>> {
    plan(&mut Upkeep::default(), spec, pods, standing, Instant::now())
}

#[test]
fn an_outdated_pod_is_restarted_once_it_has_been_emptied_and_never_while_paused() {
    let (pods, mut standing) = ([0, 1, 2].map(pod), standing(usage(0)));
    assert_eq!(chores(json!({"image": "next"}), &pods, &standing), []);
    standing.summary.restart = Some(2);
    assert_eq!(chores(json!({"image": "next"}), &pods, &standing), [Chore::Restart(&pods[2])]);
    assert_eq!(chores(json!({"image": "next", "paused": true}), &pods, &standing), []);
    assert_eq!(chores(json!({}), &pods, &standing), []);
}

#[test]
fn a_pod_that_never_came_up_is_restarted_out_of_turn_unless_all_it_lacks_is_a_volume() {
    let failure = Some(Failure { kind: FailureKind::Crashing, message: String::new() });
    let (pods, mut standing) = ([pod(0), pod(1), PodFacts { failure, ..pod(2) }], standing(usage(0)));
    assert_eq!(chores(json!({"image": "next"}), &pods, &standing), []);
    Arc::make_mut(&mut standing.record).map.members.pop();
    assert_eq!(chores(json!({"image": "next"}), &pods, &standing), [Chore::Restart(&pods[2])]);
    assert_eq!(chores(json!({"l3": {"size": "1Gi"}}), &pods, &standing), []);
}

#[test]
fn volumes_are_added_from_the_lowest_ordinal_up() {
    let done = PodFacts { has_volume: true, template_hash: Some(NEXT_HASH.to_owned()), ..pod(0) };
    let (mut upkeep, pods) = (Upkeep::default(), [done, pod(1), pod(2)]);
    plan(&mut upkeep, json!({"l3": {"size": "1Gi"}}), &pods, &standing(usage(0)), Instant::now());
    assert_eq!((pods.map(|pod| upkeep.is_due(&pod)), upkeep.outdated_count()), ([false, true, false], 2));
}

#[test]
fn a_node_gets_more_memory_after_its_limit_rises_and_less_before_it_falls() {
    let (mut upkeep, pods, now) = (Upkeep::default(), [pod(0)], Instant::now());
    assert_eq!(
        plan(&mut upkeep, json!({"memory": "2Gi"}), &pods, &standing(usage(90)), now),
        [Chore::Resize(&pods[0])]
    );
    assert_eq!(upkeep.memory_bytes(&pods[0]), GIB);
    assert_eq!(plan(&mut upkeep, json!({"memory": "512Mi"}), &pods, &standing(usage(90)), now), []);
    assert_eq!(upkeep.memory_bytes(&pods[0]), GIB / 2);
    let made_room = standing(Usage { budget_bytes: data_budget_bytes(GIB / 2), ..usage(10) });
    assert_eq!(plan(&mut upkeep, json!({"memory": "512Mi"}), &pods, &made_room, now), [Chore::Resize(&pods[0])]);
}

#[test]
fn memory_does_not_fall_below_what_may_not_be_evicted() {
    let (mut upkeep, pods) = (Upkeep::default(), [pod(0)]);
    let pinned = standing(Usage { unevictable_bytes: GIB / 2, ..usage(90) });
    assert_eq!(plan(&mut upkeep, json!({"memory": "512Mi"}), &pods, &pinned, Instant::now()), []);
    assert_eq!((upkeep.stall().unwrap().reason, upkeep.memory_bytes(&pods[0])), ("WouldNotFit", GIB));
}

#[test]
fn a_pod_that_is_made_anew_gets_less_memory_only_once_that_is_enough() {
    let (mut upkeep, pods, spec) = (Upkeep::default(), [pod(0)], json!({"memory": "512Mi", "image": "next"}));
    let limit_with = |unevictable_bytes| {
        plan(&mut upkeep, spec.clone(), &pods, &standing(Usage { unevictable_bytes, ..usage(90) }), Instant::now());
        let made = statefulset(&upkeep.for_new_pods(&shop(spec.clone())), &platform("epsilon:1"), 1).unwrap();
        json!(made.spec)["template"]["spec"]["containers"][0]["resources"]["limits"]["memory"].take()
    };
    assert_eq!([GIB / 2, 0].map(limit_with), [json!(GIB.to_string()), json!("512Mi")]);
}

#[test]
fn a_resize_that_is_refused_or_takes_too_long_becomes_a_restart() {
    let (mut upkeep, pods, start) = (Upkeep::default(), [pod(0), pod(1)], Instant::now());
    let due_at = |upkeep: &mut Upkeep, now| {
        plan(upkeep, json!({"memory": "2Gi"}), &pods, &standing(usage(0)), now);
        pods.each_ref().map(|pod| upkeep.is_due(pod))
    };
    assert_eq!(due_at(&mut upkeep, start), [false, false]);
    upkeep.note_refusal(&pods[0], 2 * GIB);
    assert_eq!(due_at(&mut upkeep, start), [true, false]);
    assert_eq!(due_at(&mut upkeep, start + 2 * RESIZE_PATIENCE), [true, true]);
}

/// At factor 1, each node with this share of what 512Mi has room for in keys that may not be evicted.
fn single_copies(percents: &[u64]) -> Standing {
    let mut standing = standing(usage(0));
    let record = Arc::make_mut(&mut standing.record);
    (record.replicas, record.replication_factor) = (percents.len() as u16, 1);
    let idle = standing.nodes[&0].clone();
    for (ordinal, percent) in (0..).zip(percents) {
        let node = standing.nodes.entry(ordinal).or_insert(idle.clone());
        node.usage.unevictable_bytes = data_budget_bytes(GIB / 2) * percent / 100;
    }
    standing
}

/// Whether the cluster stalls and whether a pod is due, with 512Mi refused in place.
fn after_refusal(upkeep: &mut Upkeep, percents: &[u64]) -> (bool, bool) {
    let pods: Vec<_> = (0..percents.len() as u16).map(pod).collect();
    for _ in 0..2 {
        pods.iter().for_each(|pod| upkeep.note_refusal(pod, GIB / 2));
        plan(upkeep, json!({"memory": "512Mi"}), &pods, &single_copies(percents), Instant::now());
    }
    (upkeep.stall().is_some(), upkeep.is_due(&pods[0]))
}

#[test]
fn a_roll_to_less_memory_waits_until_the_others_could_hold_the_keys_of_an_emptied_node() {
    let mut upkeep = Upkeep::default();
    for _ in 0..2 {
        assert_eq!(after_refusal(&mut upkeep, &[80, 80, 80]), (true, false));
    }
    assert_eq!(after_refusal(&mut upkeep, &[60, 60, 60, 60]), (false, true));
    assert_eq!(after_refusal(&mut Upkeep::default(), &[90]), (false, true));
}

#[test]
fn a_roll_to_less_memory_is_not_called_off_by_the_keys_that_it_moves() {
    let mut upkeep = Upkeep::default();
    for percents in [[60, 60, 60], [102, 78, 0], [60, 60, 60]] {
        assert_eq!(after_refusal(&mut upkeep, &percents), (false, true), "{percents:?}");
    }
}
