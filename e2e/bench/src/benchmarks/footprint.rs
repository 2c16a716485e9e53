//! What an entry takes, and what a server takes with none, as the kernel counts it.

use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;

use super::{GET, Run, VALUE_BYTES, compare, set_expiring_at};
use crate::load::Load;
use crate::server::Setup;
use crate::table::{Table, Target};

/// Measured once, as it hardly varies.
pub fn entry(run: &Run) -> Result<Table> {
    let set = Load { connections: 4, ..set_expiring_at(SystemTime::now() + Duration::from_hours(1))? };
    let servers = run.start_filled(Setup::default(), 0, VALUE_BYTES)?;
    let [bytes] = compare(1, &servers, |server| {
        let empty_bytes = server.resident_bytes()? as f64;
        set.sweep(server, 0..run.keys)?;
        let full_bytes = run.settled_bytes(server)?;
        // A server that had dropped some would look small.
        GET.sweep(server, 0..run.keys)?;
        Ok([(full_bytes - empty_bytes) / run.keys as f64])
    })?;
    let mut table = run.table("Memory");
    table.row("resident bytes for an entry with a TTL", bytes, Target::AtMost(160.0));
    Ok(table)
}

pub fn idle(run: &Run) -> Result<Table> {
    let servers = run.start_filled(Setup::default(), 0, VALUE_BYTES)?;
    let [megabytes, cpu_percent] = compare(run.rounds, &servers, |server| {
        let (start, cpu_time_before) = (Instant::now(), server.cpu_time()?);
        let bytes = run.settled_bytes(server)?;
        let cpu_time = server.cpu_time()?.saturating_sub(cpu_time_before);
        Ok([bytes / 1e6, 100.0 * cpu_time.div_duration_f64(start.elapsed())])
    })?;
    let mut table = run.table("An idle server");
    table.row("resident MB", megabytes, Target::AtMost(20.0));
    table.row("% of a core", cpu_percent, Target::AtMost(1.0));
    Ok(table)
}
