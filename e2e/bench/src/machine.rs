//! What Linux says about this machine and its processes, and which core does what.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

#[derive(Clone, Copy)]
pub struct Cores {
    pub load: usize,
    pub server: usize,
}

impl Cores {
    /// Pins this process to the first core that it may use, and leaves the last for the servers.
    pub fn claim() -> Result<Self> {
        let allowed = field("/proc/self/status", "Cpus_allowed_list")?;
        let ends = allowed.split([',', '-']).map(str::parse).collect::<Result<Vec<usize>, _>>()?;
        let [load, .., server] = ends[..] else {
            bail!("only core {allowed} may be used, but the server and the load need one each");
        };
        let pinning = Command::new("taskset")
            .args(["--cpu-list", "--pid", &load.to_string(), &std::process::id().to_string()])
            .output()
            .context("cannot run taskset, which comes with util-linux")?;
        ensure!(pinning.status.success(), "taskset failed: {}", String::from_utf8_lossy(&pinning.stderr));
        Ok(Self { load, server })
    }

    pub fn both(self) -> [usize; 2] {
        [self.server, self.load]
    }
}

pub fn describe() -> Result<String> {
    // Arm kernels do not name the processor.
    let processor = field("/proc/cpuinfo", "model name").unwrap_or_else(|_| std::env::consts::ARCH.to_owned());
    let cores = read("/proc/cpuinfo")?.lines().filter(|line| line.starts_with("processor")).count();
    let memory_gibibytes = bytes_field("/proc/meminfo", "MemTotal")? >> 30;
    let kernel = read("/proc/sys/kernel/osrelease")?;
    Ok(format!("{processor}, {cores} cores, {memory_gibibytes} GiB, Linux {}", kernel.trim()))
}

/// In user and kernel mode, over all living threads. The scheduler counts in nanoseconds, where `stat` has only ticks.
pub fn cpu_time(process_id: u32) -> Result<Duration> {
    let mut total_ns = 0;
    for thread in fs::read_dir(format!("/proc/{process_id}/task"))? {
        let statistics = read(thread?.path().join("schedstat"))?;
        total_ns += statistics.split(' ').next().unwrap_or_default().parse::<u64>()?;
    }
    Ok(Duration::from_nanos(total_ns))
}

pub fn resident_bytes(process_id: u32) -> Result<u64> {
    bytes_field(&format!("/proc/{process_id}/status"), "VmRSS")
}

/// What is resident, but for the files of the program and its libraries.
pub fn anonymous_bytes(process_id: u32) -> Result<u64> {
    bytes_field(&format!("/proc/{process_id}/status"), "RssAnon")
}

fn bytes_field(path: &str, name: &str) -> Result<u64> {
    Ok(field(path, name)?.trim_end_matches(" kB").parse::<u64>()? * 1024)
}

fn field(path: &str, name: &str) -> Result<String> {
    let text = read(path)?;
    let found = text.lines().filter_map(|line| line.split_once(':')).find(|(key, _)| key.trim() == name);
    Ok(found.with_context(|| format!("{path} has no {name}"))?.1.trim().to_owned())
}

fn read(path: impl AsRef<Path>) -> Result<String> {
    fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.as_ref().display()))
}
