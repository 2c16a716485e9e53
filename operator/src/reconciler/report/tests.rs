use std::sync::Arc;

use epsilon_control::report::DiskUsage;
use epsilon_planner::coordinator::{AwaitedSpare, Spare};
use serde_json::json;

use super::*;
use crate::children::shop;
use crate::pods::{Failure, FailureKind};
use crate::reconciler::fixtures::{FINGERPRINT, pod, standing, usage};

/// What an operator that has just started says of three ready pods, once `spoil` has had its way.
fn report(
    standing: &Standing,
    previous: &CacheClusterStatus,
    spoil: impl FnOnce(&mut Scene<'_>),
) -> Option<CacheClusterStatus> {
    let (cluster, pods) = (shop(json!({})), [0, 1, 2].map(pod));
    let mut scene = Scene {
        cluster: &cluster,
        replicas: 3,
        pods: &pods,
        standing: Some(standing),
        trouble: None,
        stall: None,
        volumes: None,
        outdated_pods: 0,
        resizing: false,
        settings_fingerprint: FINGERPRINT,
        autoscaling: None,
    };
    spoil(&mut scene);
    Reporter::default().status(&scene, previous, 1, |_| None)
}

fn first_report(standing: &Standing, spoil: impl FnOnce(&mut Scene<'_>)) -> CacheClusterStatus {
    report(standing, &CacheClusterStatus::default(), spoil).unwrap()
}

#[test]
fn a_cluster_at_rest_is_ready_with_its_figures_and_that_is_news_once() {
    let status = first_report(&standing(usage(61)), |_| {});
    assert_eq!([&*status.phase, &status.ready, &status.memory], ["Running", "3/3", "61%"]);
    assert_eq!(status.disk, None);
    assert_eq!(turn(&[], &status.conditions).unwrap().type_, READY);
    assert_eq!(turn(&status.conditions, &status.conditions), None);
}

#[test]
fn the_phase_names_what_matters_most() {
    let (mut moving, mut degraded) = (standing(usage(0)), standing(usage(0)));
    (moving.summary.moving, moving.summary.progress_percent) = (9, 38);
    Arc::make_mut(&mut degraded.record).map.members[1].state = MemberState::Absent;
    let stuck = |scene: &mut Scene<'_>| scene.volumes = Some(Health::stalled("VolumeNotExpanded", ""));
    assert_eq!(first_report(&moving, stuck).phase, "Rebalancing 38%");
    assert_eq!(first_report(&moving, |scene| scene.outdated_pods = 1).phase, "RollingOut");
    assert_eq!(first_report(&degraded, |scene| scene.outdated_pods = 1).phase, "Degraded");
    assert_eq!(first_report(&standing(usage(0)), stuck).phase, "Stalled: VolumeNotExpanded");
}

#[test]
fn a_spare_that_finds_no_host_stalls_the_cluster_only_if_it_cannot_be_done_without() {
    let failure = Some(Failure { kind: FailureKind::Unschedulable, message: String::new() });
    let pods: &[_] = Vec::leak(vec![pod(0), pod(1), pod(2), PodFacts { failure, ..pod(3) }]);
    let mut standing = standing(usage(0));
    let spare = Spare::new(3, standing.record.map.members[2].id);
    for (is_required, phase) in [(false, "WaitingForSpare"), (true, "Stalled: PodFailing")] {
        standing.summary.awaited_spare = Some(AwaitedSpare { spare, is_required });
        assert_eq!(first_report(&standing, |scene| scene.pods = pods).phase, phase);
    }
}

#[test]
fn new_settings_hold_back_a_new_spec_but_not_a_cluster_that_was_ready() {
    let (standing, new_settings) = (standing(usage(0)), |scene: &mut Scene<'_>| scene.settings_fingerprint += 1);
    assert_eq!(first_report(&standing, new_settings).phase, "WaitingForNodes");
    assert_eq!(report(&standing, &first_report(&standing, |_| {}), new_settings).unwrap().phase, "Running");
}

#[test]
fn a_new_operator_says_nothing_until_the_nodes_have_had_time_to_answer() {
    let mut unheard = Standing { warmed_up: false, nodes: BTreeMap::new(), ..standing(usage(0)) };
    unheard.summary.settled = false;
    assert_eq!(report(&unheard, &first_report(&standing(usage(0)), |_| {}), |_| {}), None);
}

#[test]
fn a_failed_disk_and_corrupt_entries_are_shown_and_announced_once_while_the_cluster_stays_ready() {
    let mut standing = standing(usage(0));
    let failure = Some("no space left".to_owned());
    standing.nodes.get_mut(&1).unwrap().usage.disk =
        Some(DiskUsage { budget_bytes: 100, used_bytes: 40, corrupt_entries: 2, failure: failure.clone() });
    let status = first_report(&standing, |_| {});
    assert!(holds(&status.conditions, READY) && status.conditions[0].message.contains("shop-1"));
    assert_eq!((&*status.phase, status.disk.as_deref()), ("DiskFailed", Some("40%")));
    assert_eq!((&status.nodes[1].disk_failure, status.nodes[1].corrupt_entries), (&failure, Some(2)));
    let reasons: Vec<_> = disk_alarms(&[], &status.nodes).into_iter().map(|(reason, _)| reason).collect();
    assert_eq!(reasons, ["DiskFailed", "CorruptEntries"]);

    let unheard = report(&Standing { nodes: BTreeMap::new(), ..standing.clone() }, &status, |_| {}).unwrap();
    let heard_again = report(&standing, &unheard, |_| {}).unwrap();
    assert_eq!(disk_alarms(&unheard.nodes, &heard_again.nodes), []);
}
