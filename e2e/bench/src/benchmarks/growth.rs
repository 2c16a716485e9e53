//! Ten times the keys: whether memory and speed keep up, and the longest that a client is kept waiting.
//!
//! Pauses are on the clock, so anything else that runs on the machine adds to them. It takes minutes for each
//! server, so Valkey is the only peer.

use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};

use super::{GET, Run, SET, milliseconds, set_expiring_at};
use crate::contender::{Contender, Product};
use crate::load::Load;
use crate::rounds::{Samples, alternate, interleave};
use crate::server::{Server, Setup, entries};
use crate::table::{Table, Target};

const MAX_PAUSE_MS: f64 = 10.0;
/// So that a node reclaims memory as a full one does, and Valkey still has room to give each key a TTL.
const FULLNESS: f64 = 0.75;
/// With few keys, the size of an entry is a rough figure.
const MIN_BUDGET_BYTES: u64 = 256 << 20;
const MAX_TIME_TO_EMPTY: Duration = Duration::from_mins(5);

struct Filled {
    server: Server,
    keys: u64,
    entry_bytes: f64,
    filling_time: Duration,
    longest_wait: Duration,
}

pub fn tenfold(run: &Run) -> Result<Table> {
    let contenders: Vec<_> = [Product::Epsilon, Product::Valkey].into_iter().flat_map(|it| run.contender(it)).collect();
    let fill_both = |contender: &&Contender| {
        let small = fill(run, contender, run.keys, Setup::default().budget_bytes)?;
        let keys = 10 * run.keys;
        let budget_bytes = (keys as f64 * small.entry_bytes / FULLNESS) as u64;
        Ok([small, fill(run, contender, keys, budget_bytes.max(MIN_BUDGET_BYTES))?])
    };
    let pairs: Vec<[Filled; 2]> = contenders.iter().map(fill_both).collect::<Result<_>>()?;
    let mut table = Table::new(&format!("{} keys", 10 * run.keys), contenders.iter().map(|each| each.product.name()));
    let of_each = |figure: fn(&[Filled; 2]) -> f64| pairs.iter().map(figure).map(Samples::single).collect();

    table.row("resident bytes for an entry", of_each(|[_, large]| large.entry_bytes), Target::None);
    let memory_percent = of_each(|[small, large]| 100.0 * large.entry_bytes / small.entry_bytes);
    table.row("bytes for an entry, % of those with a tenth of the keys", memory_percent, Target::AtMost(110.0));
    for (name, load) in [("GET", GET), ("SET", SET)] {
        let speed = |filled: &Filled| {
            load.sustain(&filled.server, 0..filled.keys, run.turn_time()).map(|it| it.requests_per_cpu_second())
        };
        let [percent] = interleave(run.rounds, &pairs, |[small, large]| Ok([100.0 * speed(large)? / speed(small)?]))?;
        table.row(format!("pipelined {name}, % of the speed with a tenth of the keys"), percent, Target::AtLeast(70.0));
    }

    let growing = of_each(|[_, large]| milliseconds(large.longest_wait));
    let [flushing, expiring] = alternate(1, &pairs, |[_, large]| {
        Ok([longest_wait_in_flush(run, large)?, longest_wait_in_expiry(run, large)?].map(milliseconds))
    })?;
    for (cause, waits) in [("while filling", growing), ("in FLUSHALL ASYNC", flushing), ("as all expire", expiring)] {
        table.row(format!("longest wait {cause}, in ms"), waits, Target::AtMost(MAX_PAUSE_MS));
    }
    Ok(table.charted("growth"))
}

/// Over one connection, so that a wait is the server's pause and not a queue behind other clients.
fn fill(run: &Run, contender: &Contender, keys: u64, budget_bytes: u64) -> Result<Filled> {
    let server = run.start(contender, Setup { budget_bytes, ..Setup::default() })?;
    let (start, empty_bytes) = (Instant::now(), server.anonymous_bytes()? as f64);
    let longest_wait = Load { connections: 1, ..SET }.sweep(&server, 0..keys)?.latency(1.0);
    let filling_time = start.elapsed();
    let entry_bytes = (run.settled_bytes(&server)? - empty_bytes) / keys as f64;
    Ok(Filled { server, keys, entry_bytes, filling_time, longest_wait })
}

fn longest_wait_in_flush(run: &Run, filled: &Filled) -> Result<Duration> {
    let mut client = filled.server.client()?;
    let start = Instant::now();
    redis::cmd("FLUSHALL").arg("ASYNC").exec(&mut client)?;
    // The keys are gone at once, but freeing them goes on.
    Ok(start.elapsed().max(longest_wait_until_empty(&mut client, 5 * run.round_time)?))
}

fn longest_wait_in_expiry(run: &Run, filled: &Filled) -> Result<Duration> {
    let moment = SystemTime::now() + filled.filling_time.mul_f64(1.5) + Duration::from_secs(2);
    set_expiring_at(moment)?.sweep(&filled.server, 0..filled.keys)?;
    let mut client = filled.server.client()?;
    let held = entries(&mut client)?;
    ensure!(held == filled.keys, "keys expired before all {} were written; is the machine busy?", filled.keys);
    let time_left = moment.duration_since(SystemTime::now()).unwrap_or_default();
    // The keys' expiry is up to a second before `moment`.
    let lead = time_left.min(Duration::from_secs(1));
    sleep(time_left - lead);
    longest_wait_until_empty(&mut client, lead + run.round_time)
}

/// Asks every millisecond, until there are no keys and `min_time` has passed.
fn longest_wait_until_empty(client: &mut redis::Connection, min_time: Duration) -> Result<Duration> {
    let (start, mut longest) = (Instant::now(), Duration::ZERO);
    loop {
        let asked = Instant::now();
        let held = entries(client)?;
        longest = longest.max(asked.elapsed());
        if held == 0 && start.elapsed() >= min_time {
            return Ok(longest);
        }
        ensure!(start.elapsed() < MAX_TIME_TO_EMPTY, "{held} keys are still there after {MAX_TIME_TO_EMPTY:?}");
        sleep(Duration::from_millis(1));
    }
}
