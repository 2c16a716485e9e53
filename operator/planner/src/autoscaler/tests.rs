use epsilon_control::report::{CurvePoint, HitCurve, Usage};
use proptest::prelude::*;

use super::*;

const BUDGET_BYTES: u64 = 1000 << 20;
const MINUTE_MS: u64 = 60_000;
const RULES: Rules = Rules {
    min_replicas: 1,
    max_replicas: 12,
    scale_up: ScaleUp { memory_percent: 75.0, after_ms: MINUTE_MS, min_hit_ratio_gain_percent: 1.0 },
    scale_down: ScaleDown { memory_percent: 30.0, after_ms: 15 * MINUTE_MS },
};

/// A node `percent` full in a cluster that keeps `copies`. `hit_ratio` takes a multiple of the node's present room.
fn node(percent: u64, copies: u64, hit_ratio: fn(f64) -> f64) -> Usage {
    let point = |tenths: u64| CurvePoint {
        bytes: BUDGET_BYTES / copies * tenths / 10,
        hit_ratio: hit_ratio(tenths as f64 / 10.0),
    };
    Usage {
        budget_bytes: BUDGET_BYTES,
        used_bytes: BUDGET_BYTES * percent / 100,
        primary_bytes: BUDGET_BYTES * percent / 100 / copies,
        hit_curve: HitCurve { reads: 10_000.0, points: (1..=160).map(point).collect() },
        ..Usage::default()
    }
}

fn pinned(percent: u64, copies: u64) -> Usage {
    let usage = node(percent, copies, scan);
    Usage { unevictable_bytes: usage.used_bytes, unevictable_primary_bytes: usage.primary_bytes, ..usage }
}

fn scan(_room: f64) -> f64 {
    0.0
}

/// Evenly read keys that need twice the present room.
fn uniform(room: f64) -> f64 {
    (room / 2.0).min(1.0)
}

/// The verdict once `usage` has been every node's for an hour.
fn settled(rules: &Rules, replicas: u16, factor: u8, usage: &Usage) -> Verdict {
    let mut autoscaler = Autoscaler::default();
    let usages = vec![usage; replicas.into()];
    autoscaler.observe(rules, replicas, factor, &usages, 0);
    autoscaler.observe(rules, replicas, factor, &usages, 60 * MINUTE_MS)
}

fn size(verdict: Verdict) -> Option<u16> {
    verdict.decision.map(|decision| decision.replicas)
}

#[test]
fn a_full_cache_under_a_scan_does_not_grow() {
    let verdict = settled(&RULES, 3, 2, &node(100, 2, scan));
    assert_eq!(verdict, Verdict { memory_percent: 100.0, estimated_hit_ratio_gain_percent: 0.0, decision: None });
}

#[test]
fn a_full_cache_grows_for_hits_and_gives_its_numbers() {
    let verdict = settled(&RULES, 3, 2, &node(100, 2, uniform));
    assert_eq!(verdict.estimated_hit_ratio_gain_percent.round(), 50.0);
    assert_eq!(
        verdict.decision.unwrap().explanation,
        "Growing from 3 to 5 nodes: memory is at 100%, over the threshold of 75%, and the hit ratio should gain 33.3 \
         points (50.0 at 12 nodes), against a minimum of 1."
    );
}

#[test]
fn gain_without_memory_pressure_does_not_grow() {
    assert_eq!(size(settled(&RULES, 3, 2, &node(70, 2, uniform))), None);
}

#[test]
fn a_gain_under_the_minimum_does_not_grow() {
    assert_eq!(size(settled(&RULES, 3, 2, &node(100, 2, |room| 0.9 + room * 0.003))), None);
}

#[test]
fn an_idle_cache_does_not_grow_on_an_old_curve() {
    let mut usage = node(100, 2, uniform);
    usage.hit_curve.reads = 2.0;
    assert_eq!(size(settled(&RULES, 3, 2, &usage)), None);
}

#[test]
fn a_cliff_several_sizes_ahead_is_seen_unless_it_is_out_of_bounds() {
    let usage = node(100, 2, |room| if room < 2.95 { 0.0 } else { 1.0 });
    assert_eq!(size(settled(&RULES, 3, 2, &usage)), Some(6));
    assert_eq!(size(settled(&Rules { max_replicas: 8, ..RULES }, 3, 2, &usage)), None);
}

#[test]
fn a_policy_with_fewer_copies_is_read_at_its_true_place_on_the_curve() {
    assert_eq!(size(settled(&RULES, 3, 2, &node(100, 1, |room| room.min(1.0)))), None);
}

#[test]
fn at_the_maximum_the_estimate_says_what_raising_it_would_gain() {
    let verdict = settled(&RULES, 12, 2, &node(100, 2, uniform));
    assert_eq!((verdict.estimated_hit_ratio_gain_percent.round(), verdict.decision), (50.0, None));
}

#[test]
fn with_no_minimum_gain_fullness_is_enough() {
    let rules = Rules { scale_up: ScaleUp { min_hit_ratio_gain_percent: 0.0, ..RULES.scale_up }, ..RULES };
    assert_eq!(size(settled(&rules, 6, 2, &node(95, 2, scan))), Some(8));
}

#[test]
fn unevictable_data_over_the_threshold_grows_until_it_is_under() {
    assert_eq!(size(settled(&RULES, 6, 2, &pinned(90, 2))), Some(8));
}

#[test]
fn growth_skips_sizes_that_would_only_add_copies() {
    assert_eq!(size(settled(&RULES, 1, 3, &pinned(90, 1))), Some(4));
    assert_eq!(size(settled(&Rules { max_replicas: 3, ..RULES }, 1, 3, &pinned(90, 1))), None);
}

#[test]
fn the_delay_starts_again_after_a_lull_a_reset_or_a_resize() {
    let (pressed, calm) = (node(100, 2, uniform), node(100, 2, scan));
    let interruptions: [&dyn Fn(&mut Autoscaler); 4] = [
        &|autoscaler| drop(autoscaler.observe(&RULES, 3, 2, &[&calm; 3], MINUTE_MS)),
        &|autoscaler| drop(autoscaler.observe(&RULES, 3, 2, &[], MINUTE_MS)),
        &|autoscaler| drop(autoscaler.observe(&RULES, 4, 2, &[&pressed; 4], MINUTE_MS)),
        &Autoscaler::reset,
    ];
    let at = |autoscaler: &mut Autoscaler, now_ms| size(autoscaler.observe(&RULES, 3, 2, &[&pressed; 3], now_ms));
    for interrupt in interruptions {
        let mut autoscaler = Autoscaler::default();
        assert_eq!(at(&mut autoscaler, 0), None);
        interrupt(&mut autoscaler);
        assert_eq!(at(&mut autoscaler, 2 * MINUTE_MS), None);
        assert_eq!(at(&mut autoscaler, 3 * MINUTE_MS - 1), None);
        assert_eq!(at(&mut autoscaler, 3 * MINUTE_MS), Some(5));
    }
}

#[test]
fn an_emptied_cache_halves_after_its_own_delay() {
    let (mut autoscaler, empty) = (Autoscaler::default(), node(0, 2, scan));
    let mut at = |now_ms| size(autoscaler.observe(&RULES, 8, 2, &[&empty; 8], now_ms));
    assert_eq!([at(0), at(14 * MINUTE_MS), at(15 * MINUTE_MS)], [None, None, Some(4)]);
    assert_eq!(size(settled(&Rules { min_replicas: 7, ..RULES }, 8, 2, &empty)), Some(7));
}

#[test]
fn it_does_not_shrink_into_the_scale_up_threshold() {
    let rules = Rules { scale_down: ScaleDown { memory_percent: 50.0, ..RULES.scale_down }, ..RULES };
    assert_eq!(size(settled(&rules, 2, 1, &node(40, 1, scan))), None);
    assert_eq!(size(settled(&rules, 2, 1, &node(35, 1, scan))), Some(1));
    // At factor 2 each of the two nodes already holds everything.
    assert_eq!(size(settled(&rules, 2, 2, &node(40, 2, scan))), Some(1));
}

#[test]
fn bounds_apply_at_once_and_need_no_reports() {
    let rules = Rules { min_replicas: 3, ..RULES };
    assert_eq!(size(Autoscaler::default().observe(&rules, 0, 2, &[], 0)), Some(3));
    assert_eq!(size(Autoscaler::default().observe(&rules, 20, 2, &[&node(100, 2, uniform)], 0)), Some(12));
}

#[test]
fn a_scale_in_that_would_not_fit_says_by_how_much() {
    let usage = pinned(60, 2);
    assert_eq!(unevictable_fits(&[&usage; 6], 4, 2), Ok(()));
    assert_eq!(
        unevictable_fits(&[&usage; 6], 3, 2).unwrap_err().to_string(),
        "data that may not be evicted needs 3600Mi with its copies, but replicas: 3 leaves room for 2850Mi; it takes \
         at least 4 nodes"
    );
}

#[test]
fn a_scale_in_counts_only_the_copies_that_will_remain() {
    assert_eq!(unevictable_fits(&[&pinned(90, 3); 3], 1, 3), Ok(()));
    assert_eq!(unevictable_fits(&[&pinned(60, 2); 6], 2, 1), Ok(()));
    assert_eq!(unevictable_fits(&[&pinned(40, 1); 6], 3, 3), Ok(()));
}

#[test]
fn evictable_data_and_scaling_to_zero_never_stall() {
    assert_eq!(unevictable_fits(&[&node(100, 2, scan); 6], 1, 2), Ok(()));
    assert_eq!(unevictable_fits(&[&pinned(90, 2); 6], 0, 2), Ok(()));
}

proptest! {
    #[test]
    fn fixed_data_settles_within_bounds_without_turning_back(
        start in 1..=12u16, factor in 1..=5u8, data_percent in 0..600u64, low in 5.0..74.0f64,
    ) {
        let rules = Rules { scale_down: ScaleDown { memory_percent: low, ..RULES.scale_down }, ..RULES };
        let next = |&replicas: &u16| {
            let copies = u64::from(replicas.min(factor.into()));
            let used_bytes = BUDGET_BYTES * data_percent * copies / 100 / u64::from(replicas);
            let primary_bytes = used_bytes / copies;
            let usage = Usage {
                used_bytes,
                primary_bytes,
                unevictable_bytes: used_bytes,
                unevictable_primary_bytes: primary_bytes,
                ..node(0, copies, scan)
            };
            size(settled(&rules, replicas, factor, &usage))
        };
        let sizes: Vec<_> = std::iter::successors(Some(start), next).take(20).collect();
        prop_assert!(sizes.is_sorted_by(|a, b| a < b) || sizes.is_sorted_by(|a, b| a > b), "{sizes:?}");
        prop_assert!(sizes.iter().all(|size| (1..=12).contains(size)), "{sizes:?}");
    }
}
