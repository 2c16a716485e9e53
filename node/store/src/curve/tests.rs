use xxhash_rust::xxh3::xxh3_64;

use super::*;

const MEAN_ENTRY_BYTES: u64 = 300;

fn hash(key: u64) -> u64 {
    xxh3_64(&key.to_le_bytes())
}

fn entry_bytes(key: u64) -> usize {
    100 + (key % 5) as usize * 100
}

fn zipf(keys: usize, skew: f64, reads: usize) -> Vec<u64> {
    let mut total = 0.0;
    let running_total = |rank| {
        total += (rank as f64).powf(-skew);
        total
    };
    let cumulative: Vec<f64> = (1..=keys).map(running_total).collect();
    let mut random = fastrand::Rng::with_seed(1);
    let mut draw = || {
        let drawn = random.f64() * total;
        cumulative.partition_point(|&sum| sum < drawn) as u64
    };
    (0..reads).map(|_| draw()).collect()
}

fn looping(keys: u64, reads: usize) -> Vec<u64> {
    (0..keys).cycle().take(reads).collect()
}

/// The hit ratio of a real LRU cache. Its queue is the trace itself: a use is current if it is its key's latest.
fn exact_hit_ratio(trace: &[u64], capacity_bytes: u64) -> f64 {
    let mut latest = vec![None; *trace.iter().max().unwrap() as usize + 1];
    let (mut hits, mut used_bytes, mut oldest) = (0, 0, 0);
    for (now, &key) in trace.iter().enumerate() {
        match latest[key as usize].replace(now) {
            Some(_) => hits += 1,
            None => used_bytes += entry_bytes(key) as u64,
        }
        while used_bytes > capacity_bytes {
            if latest[trace[oldest] as usize].take_if(|used| *used == oldest).is_some() {
                used_bytes -= entry_bytes(trace[oldest]) as u64;
            }
            oldest += 1;
        }
    }
    f64::from(hits) / trace.len() as f64
}

/// Plays a cache so small that every read misses and is followed by a write.
fn play_uncounted(estimator: &mut CurveEstimator, trace: &[u64]) {
    for &key in trace {
        estimator.read(hash(key), None);
        estimator.write(hash(key), entry_bytes(key));
    }
}

fn play(estimator: &mut CurveEstimator, trace: &[u64]) {
    play_uncounted(estimator, trace);
    estimator.count_reads(trace.len() as u64);
}

fn played(trace: &[u64]) -> CurveEstimator {
    let mut estimator = CurveEstimator::new();
    play(&mut estimator, trace);
    estimator
}

/// Compares the points at each doubling of size.
#[track_caller]
fn assert_near_exact(curve: &HitCurve, trace: &[u64], tolerance: f64) {
    for point in curve.points.iter().step_by(3) {
        let exact = exact_hit_ratio(trace, point.bytes);
        assert!((point.hit_ratio - exact).abs() <= tolerance, "{point:?} against {exact}");
    }
}

fn gain(curve: &HitCurve) -> f64 {
    curve.points[24].hit_ratio - curve.points[12].hit_ratio
}

#[test]
fn a_curve_spans_a_sixteenth_to_sixteen_times_the_budget() {
    let points = CurveEstimator::new().curve(1600).points;
    assert_eq!((points.len(), points[0].bytes, points[12].bytes, points[24].bytes), (25, 100, 1600, 25_600));
}

#[test]
fn zipf_traffic_matches_exact_lru_in_small_and_large_caches() {
    for (keys, skew) in [(10_000, 0.7), (10_000, 1.0), (200_000, 0.9)] {
        let trace = zipf(keys, skew, 400_000);
        assert_near_exact(&played(&trace).curve(keys as u64 / 5 * MEAN_ENTRY_BYTES), &trace, 0.04);
    }
}

#[test]
fn a_loop_shows_its_cliff() {
    for keys in [10_000, 60_000] {
        let trace = looping(keys, 300_000);
        assert_near_exact(&played(&trace).curve(keys / 3 * MEAN_ENTRY_BYTES), &trace, 0.04);
    }
}

#[test]
fn a_scan_that_never_repeats_gains_nothing() {
    let trace: Vec<_> = (0..300_000).collect();
    let curve = played(&trace).curve(10_000 * MEAN_ENTRY_BYTES);
    assert_near_exact(&curve, &trace, 0.03);
    assert_eq!(gain(&curve), 0.0);
}

#[test]
fn a_hot_key_does_not_skew_the_curve_whether_or_not_it_is_sampled() {
    let cold = zipf(50_000, 0.5, 200_000);
    let by_hash = || (50_000..60_000).map(|key| (hash(key), key));
    let (sampled, unsampled) = (by_hash().min().unwrap().1, by_hash().max().unwrap().1);
    let with = |hot: u64| -> Vec<u64> { cold.iter().flat_map(|&key| [key, hot]).collect() };
    let budget_bytes = 10_000 * MEAN_ENTRY_BYTES;
    for trace in [with(sampled), with(unsampled)] {
        assert_near_exact(&played(&trace).curve(budget_bytes), &trace, 0.03);
    }
    let mut uncounted = CurveEstimator::new();
    play_uncounted(&mut uncounted, &with(sampled));
    assert_near_exact(&uncounted.curve(budget_bytes), &with(sampled), 0.03);
}

#[test]
fn a_hot_key_that_does_not_exist_does_not_hide_the_gain() {
    let mut estimator = CurveEstimator::new();
    for key in looping(20_000, 200_000) {
        play(&mut estimator, &[key]);
        estimator.read(0, None);
        estimator.count_reads(1);
    }
    let curve = estimator.curve(10_000 * MEAN_ENTRY_BYTES);
    assert!((gain(&curve) - 0.45).abs() < 0.03 && curve.points[12].hit_ratio < 0.03, "{curve:?}");
}

#[test]
fn misses_on_deleted_keys_are_not_put_down_to_memory() {
    let trace = looping(10_000, 10_000);
    let mut estimator = played(&trace);
    trace.iter().for_each(|&key| estimator.forget(hash(key)));
    play(&mut estimator, &trace);
    assert_eq!(gain(&estimator.curve(5_000 * MEAN_ENTRY_BYTES)), 0.0);
}

#[test]
fn hits_on_keys_older_than_the_sample_count_as_hits() {
    let mut estimator = CurveEstimator::new();
    (0..10_000).for_each(|key| estimator.read(hash(key), Some(entry_bytes(key))));
    assert_eq!(estimator.curve(10_000 * MEAN_ENTRY_BYTES).points[12].hit_ratio, 1.0);
}

#[test]
fn reads_weigh_half_after_thirty_seconds() {
    let mut estimator = played(&looping(1_000, 10_000));
    let before = estimator.curve(1 << 20);
    estimator.age(30_000);
    assert_eq!(estimator.curve(1 << 20), HitCurve { reads: 5_000.0, ..before });
}

#[test]
fn memory_is_bounded_and_a_long_scan_does_not_thin_the_sample_for_ever() {
    let mut estimator = CurveEstimator::new();
    estimator.curve(2_000 * MEAN_ENTRY_BYTES);
    play(&mut estimator, &looping(500_000, 500_000));
    assert!(estimator.recency.allocated_bytes() + estimator.reuses.capacity() * 8 < 300_000);
    assert!(estimator.scale() < 10.0, "{}", estimator.scale());
}

#[test]
fn the_rate_recovers_and_memory_is_freed_after_a_flush_a_quiet_spell_or_mass_expiry() {
    let endings: [fn(&mut CurveEstimator); 3] = [
        CurveEstimator::clear,
        |estimator| (0..300).for_each(|_| estimator.age(1_000)),
        |estimator| {
            (0..100_000).for_each(|key| estimator.forget(hash(key)));
            estimator.age(1_000);
        },
    ];
    for end in endings {
        let mut estimator = played(&looping(100_000, 100_000));
        assert!(estimator.threshold < FIRST_THRESHOLD / 4);
        end(&mut estimator);
        assert_eq!((estimator.threshold, estimator.recency.allocated_bytes()), (FIRST_THRESHOLD, 0));
    }
}

#[test]
fn merged_curves_of_disjoint_keys_match_one_cache_of_their_total_size() {
    let trace = zipf(20_000, 0.7, 200_000);
    let shard = |shard| {
        let keys: Vec<_> = trace.iter().copied().filter(|key| key % 4 == shard).collect();
        played(&keys).curve(1_000 * MEAN_ENTRY_BYTES)
    };
    let merged = merge(&[shard(0), shard(1), HitCurve::default(), shard(2), shard(3)]);
    assert_eq!((merged.reads, merged.points[12].bytes), (200_000.0, 4_000 * MEAN_ENTRY_BYTES));
    assert_near_exact(&merged, &trace, 0.03);
    assert_eq!(merge(&[]), HitCurve::default());
}
