//! Miss ratios on recorded traffic: against Valkey in equal memory, and against models with equally many entries.
//!
//! Valkey's clock for LRU ticks once a second, and a replay is far faster than the traffic was, so its `allkeys-lru`
//! does worse here than it would have. The column for exact LRU, at Valkey's number of entries, shows by how much.

use anyhow::{Context, Result, ensure};
use redis::Connection;

use super::{Run, VALUE_BYTES};
use crate::contender::{Contender, Product};
use crate::models;
use crate::protocol::{KEY_SPACE, key};
use crate::rounds::Samples;
use crate::server::{Server, Setup, entries, reported};
use crate::table::{Table, Target};
use crate::trace::Trace;

/// The sizes tried: room for these percentages of a trace's keys, at `NOMINAL_ENTRY_BYTES` each.
const SIZES_PERCENT: [u64; 3] = [5, 10, 25];
const NOMINAL_ENTRY_BYTES: u64 = 200;
/// In less, Valkey's own buffers crowd out the entries.
const MIN_ROOM_BYTES: u64 = 128 << 10;

struct Replayed {
    miss_percent: f64,
    entries: usize,
}

pub fn on_traces(run: &Run) -> Result<Vec<Table>> {
    if run.traces.is_empty() {
        eprintln!("Skipped: --traces is not given");
        return Ok(Vec::new());
    }
    let valkey = run.valkey()?;
    let epsilon = run.contender(Product::Epsilon);
    let (mut equal_memory, mut equal_entries) = (Vec::new(), Vec::new());
    for path in &run.traces {
        let trace = Trace::read(path, run.max_trace_requests)?;
        for size_percent in SIZES_PERCENT {
            let room_bytes =
                (trace.distinct_keys as u64 * NOMINAL_ENTRY_BYTES * size_percent / 100).max(MIN_ROOM_BYTES);
            let lru = replay(run, valkey, "allkeys-lru", &trace, room_bytes)?;
            let lfu = replay(run, valkey, "allkeys-lfu", &trace, room_bytes)?;
            let own = epsilon.map(|epsilon| replay(run, epsilon, "", &trace, room_bytes)).transpose()?;
            let own_percent = own.as_ref().map(|own| own.miss_percent);

            let exact_lru = trace.percent(models::lru(&trace, lru.entries));
            let peers = [lru.miss_percent.min(lfu.miss_percent), lru.miss_percent, lfu.miss_percent, exact_lru];
            equal_memory.push(Case { label: format!("{}, {} kB", trace.name, room_bytes / 1000), own_percent, peers });

            let entries = own.unwrap_or(lru).entries;
            let [s3_fifo, w_tiny_lfu, exact_lru] =
                [models::s3_fifo, models::w_tiny_lfu, models::lru].map(|model| trace.percent(model(&trace, entries)));
            let peers = [s3_fifo.min(w_tiny_lfu), s3_fifo, w_tiny_lfu, exact_lru];
            equal_entries.push(Case { label: format!("{}, {entries} entries", trace.name), own_percent, peers });
        }
    }

    let columns = [Product::Valkey.name(), "with `allkeys-lru`", "with `allkeys-lfu`", "exact LRU, as many entries"];
    let title = "Equal memory: % of reads that miss, Valkey with its better policy";
    let fewer = Summary { label: "% of Valkey's misses", compare: |own, best| 100.0 * own / best, at_most: 90.0 };
    let first = tabulate(title, columns, &equal_memory, Target::AtMostTimesValkey(1.0));
    let columns = ["the better model", "S3-FIFO", "W-TinyLFU", "exact LRU"];
    let close = Summary { label: "points over the better model", compare: |own, best| own - best, at_most: 1.0 };
    let second = tabulate("Equal entries: % of reads that miss", columns, &equal_entries, Target::None);
    let summary = epsilon.map(|_| summarise([(fewer, &equal_memory), (close, &equal_entries)]));
    Ok([first.charted("misses-by-memory"), second.charted("misses-by-entries")].into_iter().chain(summary).collect())
}

/// Gives the server `room_bytes` above what it says it uses when empty.
fn replay(
    run: &Run,
    contender: &Contender,
    maxmemory_policy: &str,
    trace: &Trace,
    room_bytes: u64,
) -> Result<Replayed> {
    let setup = Setup { maxmemory_policy, ..Setup::default() };
    let budget_bytes = room_bytes + empty_bytes(&mut run.start(contender, setup)?.client()?)?;
    // Nothing is timed, and the two only ever wait for each other, which is quickest on one core.
    let server = Server::start(contender, Setup { budget_bytes, ..setup }, &[run.cores.load])?;
    let mut client = server.client()?;
    let limit_bytes: u64 = reported(&mut client, "maxmemory")?;
    let name = contender.product.name();
    ensure!(limit_bytes.abs_diff(budget_bytes) <= 1024, "{name} has a maxmemory of {limit_bytes}, not {budget_bytes}");
    let miss_percent = trace.replay(&mut client, VALUE_BYTES).with_context(|| server.last_words())?;
    Ok(Replayed { miss_percent, entries: entries(&mut client)? as usize })
}

/// Valkey allocates a histogram for a command when it is first used, so each that a replay needs is used first.
fn empty_bytes(client: &mut Connection) -> Result<u64> {
    let key = key(KEY_SPACE - 1);
    redis::pipe().cmd("SET").arg(&key).arg("").cmd("GET").arg(&key).cmd("INFO").exec(client)?;
    reported(client, "used_memory")
}

/// The percentages of misses on one trace at one size.
struct Case {
    label: String,
    own_percent: Option<f64>,
    /// The first is the one to beat.
    peers: [f64; 4],
}

struct Summary {
    label: &'static str,
    compare: fn(f64, f64) -> f64,
    at_most: f64,
}

fn tabulate(title: &str, peers: [&str; 4], cases: &[Case], target: Target) -> Table {
    let own = cases[0].own_percent.map(|_| Product::Epsilon.name());
    let mut table = Table::new(title, own.into_iter().chain(peers));
    for case in cases {
        table.row(&case.label, case.own_percent.into_iter().chain(case.peers).map(Samples::single).collect(), target);
    }
    table
}

fn summarise(comparisons: [(Summary, &[Case]); 2]) -> Table {
    let mut table = Table::new("Misses, on average over traces and sizes", [Product::Epsilon.name()]);
    for (Summary { label, compare, at_most }, cases) in comparisons {
        let total: f64 = cases.iter().filter_map(|case| Some(compare(case.own_percent?, case.peers[0]))).sum();
        table.row(label, vec![Samples::single(total / cases.len() as f64)], Target::AtMost(at_most));
    }
    table
}
