//! Runs many seeds of the simulation, or replays one.

use std::cell::Cell;
use std::io::Write;
use std::num::NonZero;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{iter, panic, thread};

use clap::Parser;
use epsilon_simulation::{Tally, Trace, run};

/// Runs Epsilon's coordinator and replication under simulated faults, and checks what the data promises.
#[derive(Parser)]
struct Options {
    /// Run this many seeds, from 0, on all cores
    #[arg(long, default_value_t = 1000)]
    seeds: u64,
    /// Replay this one seed and print its trace
    #[arg(long, conflicts_with = "seeds")]
    seed: Option<u64>,
    /// Start no more seeds once one has failed
    #[arg(long, conflicts_with = "seed")]
    fail_fast: bool,
}

thread_local! {
    static PLAYING: Cell<u64> = const { Cell::new(0) };
}

fn main() -> ExitCode {
    let options = Options::parse();
    let explain = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        eprintln!("seed {} panicked", PLAYING.get());
        explain(panic);
    }));
    // A trace is long, and its reader may stop early.
    let print: Trace = Box::new(|line| _ = writeln!(std::io::stdout(), "{line}"));
    let results = match options.seed {
        Some(seed) => vec![play(seed, Some(print))],
        None => play_all(options.seeds, options.fail_fast),
    };
    let passed = results.iter().flatten().count();
    if passed < results.len() {
        eprintln!("{} of {} seeds failed; replay one with --seed", results.len() - passed, results.len());
        return ExitCode::FAILURE;
    }
    println!("{passed} passed: {}", results.into_iter().flatten().sum::<Tally>());
    ExitCode::SUCCESS
}

fn play_all(seeds: u64, fail_fast: bool) -> Vec<Option<Tally>> {
    let next = AtomicU64::new(0);
    let take_seed = || Some(next.fetch_add(1, Ordering::Relaxed)).filter(|&seed| seed < seeds);
    let heed = |result: &Option<Tally>| {
        if fail_fast && result.is_none() {
            next.store(seeds, Ordering::Relaxed);
        }
    };
    let work = || iter::from_fn(take_seed).map(|seed| play(seed, None)).inspect(heed).collect::<Vec<_>>();
    thread::scope(|scope| {
        let cores = thread::available_parallelism().map_or(1, NonZero::get);
        let workers: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        workers.into_iter().flat_map(|worker| worker.join().unwrap_or_else(|_| vec![None])).collect()
    })
}

fn play(seed: u64, trace: Option<Trace>) -> Option<Tally> {
    PLAYING.set(seed);
    run(seed, trace).inspect_err(|violation| eprintln!("seed {seed}: {violation}")).ok()
}
