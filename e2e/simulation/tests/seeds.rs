//! A few seeds, in a build with overflow checks and debug assertions. `make simulate` runs a thousand.

use std::sync::mpsc;

use epsilon_simulation::{Tally, run};

#[test]
fn the_first_seeds_keep_every_promise_through_hand_offs_and_failovers() {
    let play = |seed| run(seed, None).unwrap_or_else(|violation| panic!("seed {seed}: {violation}"));
    let tally: Tally = (0..12).map(play).sum();
    assert!(tally.hand_offs > 0 && tally.failovers > 0 && tally.requests > tally.failed_requests, "{tally}");
}

#[test]
fn a_seed_replays_exactly_with_or_without_a_trace() {
    let traced = |seed| {
        let (lines, trace) = mpsc::channel();
        let outcome = run(seed, Some(Box::new(move |line| lines.send(line).unwrap())));
        (outcome, trace.into_iter().collect::<Vec<_>>())
    };
    let (outcome, trace) = traced(1);
    assert_eq!(outcome, run(1, None));
    assert!(trace == traced(1).1 && trace != traced(2).1);
}
