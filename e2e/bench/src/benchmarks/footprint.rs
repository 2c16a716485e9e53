//! What an entry takes, and what a server takes with none, as the kernel counts it.

use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;

use super::clustered::start_cluster;
use super::{GET, Run, SET, VALUE_BYTES, set_expiring_at};
use crate::contender::Product;
use crate::load::Load;
use crate::rounds::{FAILED, alternate};
use crate::server::{Server, Setup};
use crate::table::{Table, Target};

pub fn entry(run: &Run) -> Result<Table> {
    let set = Load { connections: 4, ..set_expiring_at(SystemTime::now() + Duration::from_hours(1))? };
    let measure = |server: &Server| {
        let empty_bytes = server.anonymous_bytes()? as f64;
        set.sweep(server, 0..run.keys)?;
        let full_bytes = run.settled_bytes(server)?;
        // A server that had dropped some would look small.
        GET.sweep(server, 0..run.keys)?;
        Ok((full_bytes - empty_bytes) / run.keys as f64)
    };
    let [bytes] = alternate(run.rounds, &run.contenders, |contender| {
        let server = run.start(contender, Setup::default())?;
        Ok([server.attempt(|| measure(&server))?.unwrap_or(FAILED)])
    })?;
    let mut table = run.table("Memory for an entry");
    table.row("resident bytes for an entry with a TTL", bytes, Target::AtMost(160.0));
    Ok(table.charted("memory"))
}

/// Each server has had a few requests, so the code that serves them is loaded.
pub fn idle(run: &Run) -> Result<Table> {
    let alone = run.start_filled(Setup::default(), 0, VALUE_BYTES)?;
    let cluster = run.contender(Product::Epsilon).map(|epsilon| start_cluster(run, epsilon, 3)).transpose()?;
    let servers: Vec<_> = alone.iter().chain(cluster.as_ref().map(|cluster| &cluster.nodes[0])).collect();
    for &server in &servers {
        for load in [SET, GET] {
            Load { connections: 1, ..load }.sweep(server, 0..100)?;
        }
    }
    let [resident, anonymous, cpu_percent] = alternate(run.rounds, &servers, |server| {
        let (start, cpu_time_before) = (Instant::now(), server.cpu_time()?);
        let anonymous_bytes = run.settled_bytes(server)?;
        let cpu_share = server.cpu_time()?.saturating_sub(cpu_time_before).div_duration_f64(start.elapsed());
        Ok([server.resident_bytes()? as f64 / 1e6, anonymous_bytes / 1e6, 100.0 * cpu_share])
    })?;
    let names = alone.iter().map(|server| server.product.name());
    let mut table = Table::new("An idle server", names.chain(cluster.as_ref().map(|_| "Epsilon, one of three")));
    table.row("resident MB", resident, Target::AtMost(20.0));
    table.row("the same, without the program's files", anonymous, Target::None);
    table.row("% of a core", cpu_percent, Target::AtMost(1.0));
    Ok(table.charted("idle"))
}
