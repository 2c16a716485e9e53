//! Published eviction algorithms, simulated on a trace for a cache of a fixed number of entries.
//!
//! Each function returns the number of misses. Keys are numbers under `trace.distinct_keys`.

use std::collections::{BTreeMap, VecDeque};

use crate::trace::Trace;

pub fn lru(trace: &Trace, capacity: usize) -> usize {
    let mut cache = Queue::new(trace);
    let mut misses = 0;
    for &key in &trace.requests {
        misses += usize::from(!cache.remove(key));
        cache.push(key);
        cache.pop_beyond(capacity);
    }
    misses
}

/// S3-FIFO (Yang and others, SOSP 2023): a tenth of the cache is a queue on probation, whose leavers are remembered.
pub fn s3_fifo(trace: &Trace, capacity: usize) -> usize {
    const HITS_TO_STAY: u8 = 2;
    const MAX_HITS: u8 = 3;
    let small_capacity = capacity.div_ceil(10);
    let (mut small, mut main, mut ghosts) = (VecDeque::<usize>::new(), VecDeque::new(), Queue::new(trace));
    // `None` for a key that is not in the cache.
    let mut hits: Vec<Option<u8>> = vec![None; trace.distinct_keys];
    let mut misses = 0;
    for &key in &trace.requests {
        if let Some(hits) = &mut hits[key] {
            *hits = MAX_HITS.min(*hits + 1);
            continue;
        }
        misses += 1;
        let remembered = ghosts.remove(key);
        while small.len() + main.len() >= capacity {
            let from_small = small.len() >= small_capacity;
            let Some(oldest) = (if from_small { &mut small } else { &mut main }).pop_front() else { break };
            hits[oldest] = hits[oldest].and_then(|hits| match from_small {
                true => (hits >= HITS_TO_STAY).then_some(0),
                false => hits.checked_sub(1),
            });
            if hits[oldest].is_some() {
                main.push_back(oldest);
            } else if from_small {
                ghosts.push(oldest);
                ghosts.pop_beyond(capacity - small_capacity);
            }
        }
        hits[key] = Some(0);
        (if remembered { &mut main } else { &mut small }).push_back(key);
    }
    misses
}

/// W-TinyLFU (Einziger, Friedman and Manes, 2017) with its fixed window of 1%, and exact counts in place of a sketch.
pub fn w_tiny_lfu(trace: &Trace, capacity: usize) -> usize {
    const MAX_USES: u8 = 15;
    let window_capacity = capacity.div_ceil(100);
    let main_capacity = capacity - window_capacity;
    let (mut window, mut probation, mut protected) = (Queue::new(trace), Queue::new(trace), Queue::new(trace));
    let mut uses = vec![0u8; trace.distinct_keys];
    let mut misses = 0;
    for period in trace.requests.chunks(10 * capacity.max(1)) {
        for &key in period {
            uses[key] = MAX_USES.min(uses[key] + 1);
            if probation.remove(key) || protected.remove(key) {
                protected.push(key);
                protected.pop_beyond(main_capacity * 4 / 5).into_iter().for_each(|demoted| probation.push(demoted));
                continue;
            }
            misses += usize::from(!window.remove(key));
            window.push(key);
            let Some(candidate) = window.pop_beyond(window_capacity) else { continue };
            let room = main_capacity - protected.len();
            if probation.len() < room || probation.oldest().is_some_and(|victim| uses[candidate] > uses[victim]) {
                probation.push(candidate);
                probation.pop_beyond(room);
            }
        }
        uses.iter_mut().for_each(|uses| *uses /= 2);
    }
    misses
}

/// Keys in order of arrival, of which any can be taken out.
struct Queue {
    by_arrival: BTreeMap<u64, usize>,
    arrival_of_key: Vec<Option<u64>>,
    arrivals: u64,
}

impl Queue {
    fn new(trace: &Trace) -> Self {
        Self { by_arrival: BTreeMap::new(), arrival_of_key: vec![None; trace.distinct_keys], arrivals: 0 }
    }

    fn len(&self) -> usize {
        self.by_arrival.len()
    }

    fn oldest(&self) -> Option<usize> {
        self.by_arrival.values().next().copied()
    }

    fn push(&mut self, key: usize) {
        self.arrivals += 1;
        self.arrival_of_key[key] = Some(self.arrivals);
        self.by_arrival.insert(self.arrivals, key);
    }

    /// Says whether the key was there.
    fn remove(&mut self, key: usize) -> bool {
        self.arrival_of_key[key].take().and_then(|arrival| self.by_arrival.remove(&arrival)).is_some()
    }

    /// Takes out the oldest key, if there are more than `capacity`.
    fn pop_beyond(&mut self, capacity: usize) -> Option<usize> {
        let oldest = self.oldest().filter(|_| self.len() > capacity)?;
        self.remove(oldest);
        Some(oldest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn misses(requests: Vec<usize>, capacity: usize) -> [usize; 3] {
        let trace = Trace { name: String::new(), distinct_keys: requests.iter().max().unwrap() + 1, requests };
        [lru, s3_fifo, w_tiny_lfu].map(|model| model(&trace, capacity))
    }

    #[test]
    fn keys_that_just_fit_miss_once_each() {
        assert_eq!(misses((0..100).cycle().take(1000).collect(), 100), [100; 3]);
    }

    #[test]
    fn no_model_holds_more_than_its_capacity() {
        let mut random = fastrand::Rng::with_seed(1);
        for misses in misses((0..40_000).map(|_| random.usize(..400)).collect(), 100) {
            assert!((29_500..30_500).contains(&misses), "{misses}");
        }
    }

    #[test]
    fn a_scan_flushes_popular_keys_from_lru_alone() {
        let popular = || (0..50).cycle().take(250);
        let requests = popular().chain(50..55).chain(popular()).chain(55..350).chain(popular()).collect();
        assert_eq!(misses(requests, 100), [400, 350, 350]);
    }
}
