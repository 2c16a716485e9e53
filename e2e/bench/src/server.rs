//! One server process: on loopback, pinned, and with one worker thread and no disk unless more is asked for.

use std::cell::Cell;
use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use epsilon_control::data_budget_bytes;
use redis::{FromRedisValue, InfoDict};
use tempfile::TempDir;

use crate::contender::{Contender, Product};
use crate::machine;

/// The longest that a server may take to start, or to answer.
pub const PATIENCE: Duration = Duration::from_secs(30);
const LOG_FILE: &str = "server.log";

#[derive(Clone, Copy)]
pub struct Setup<'a> {
    /// The memory for entries: `maxmemory`, or its like.
    pub budget_bytes: u64,
    /// For Valkey and Redis. The default is the one that costs them least for each request.
    pub maxmemory_policy: &'a str,
    /// More of the program's own.
    pub flags: &'a [&'a str],
    /// `CachePolicy` manifests, for Epsilon.
    pub policies: Option<&'a str>,
    /// Whether Epsilon has an L3, in the temporary folder.
    pub disk: bool,
    /// `None`: Epsilon runs alone.
    pub membership: Option<Membership<'a>>,
}

#[derive(Clone, Copy)]
pub struct Membership<'a> {
    pub cluster_uid: &'a str,
    pub ordinal: u16,
    pub certificates: &'a Path,
}

impl Default for Setup<'_> {
    fn default() -> Self {
        Self {
            budget_bytes: data_budget_bytes(1 << 30),
            maxmemory_policy: "allkeys-lru",
            flags: &[],
            policies: None,
            disk: false,
            membership: None,
        }
    }
}

/// The process is killed when this is dropped.
pub struct Server {
    pub product: Product,
    pub address: SocketAddr,
    /// Epsilon only.
    pub http_address: SocketAddr,
    /// Where the other members of its cluster reach it, if it has one.
    pub internal_address: SocketAddr,
    process: Child,
    folder: TempDir,
    has_failed: Cell<bool>,
}

impl Server {
    pub fn start(contender: &Contender, setup: Setup, cores: &[usize]) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let log = File::create(folder.path().join(LOG_FILE))?;
        let ports = free_ports()?;
        let mut command = Command::new("taskset");
        let cores: Vec<_> = cores.iter().map(usize::to_string).collect();
        command.args(["--cpu-list", &cores.join(",")]).arg(&contender.program);
        add_flags(&mut command, contender.product, setup, ports, folder.path())?;
        command.args(setup.flags);
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"CACHE_")) {
            command.env_remove(name);
        }
        let process = command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).spawn()?;
        let [address, _, http_address, internal_address] = ports.map(|port| (Ipv4Addr::LOCALHOST, port).into());
        let mut server = Self {
            product: contender.product,
            address,
            http_address,
            internal_address,
            process,
            folder,
            has_failed: Cell::new(false),
        };
        server.await_listener().with_context(|| server.last_words())?;
        Ok(server)
    }

    /// A failure of Epsilon or Valkey is an error. Another peer's is reported and gives `None`, as do all later attempts
    /// on it, since what it holds is then unknown.
    pub fn attempt<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<Option<T>> {
        if self.has_failed.get() {
            return Ok(None);
        }
        match work() {
            Err(error) if !matches!(self.product, Product::Epsilon | Product::Valkey) => {
                eprintln!("Going on without {}: {}", self.product.name(), error.root_cause());
                self.has_failed.set(true);
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    /// What it has read from storage, not counting what the page cache had.
    pub fn device_read_bytes(&self) -> Result<u64> {
        let path = format!("/proc/{}/io", self.process.id());
        let counters = fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
        let bytes = counters.lines().find_map(|line| line.strip_prefix("read_bytes: "));
        Ok(bytes.with_context(|| format!("{path} has no read_bytes"))?.parse()?)
    }

    pub fn cpu_time(&self) -> Result<Duration> {
        machine::cpu_time(self.process.id()).with_context(|| self.last_words())
    }

    pub fn resident_bytes(&self) -> Result<u64> {
        machine::resident_bytes(self.process.id()).with_context(|| self.last_words())
    }

    pub fn anonymous_bytes(&self) -> Result<u64> {
        machine::anonymous_bytes(self.process.id()).with_context(|| self.last_words())
    }

    /// For what is not timed. Not for memcached.
    pub fn client(&self) -> Result<redis::Connection> {
        let client = redis::Client::open(format!("redis://{}", self.address))?.get_connection_with_timeout(PATIENCE)?;
        client.set_read_timeout(Some(PATIENCE))?;
        client.set_write_timeout(Some(PATIENCE))?;
        Ok(client)
    }

    /// Names the server and quotes the end of its log, to go with an error.
    pub fn last_words(&self) -> String {
        let log = fs::read_to_string(self.folder.path().join(LOG_FILE)).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        format!("{}, whose log ends:\n{}", self.product.name(), lines[lines.len().saturating_sub(5)..].join("\n"))
    }

    fn await_listener(&mut self) -> Result<()> {
        await_condition(&format!("it to listen on {}", self.address), || match self.process.try_wait()? {
            Some(status) => bail!("it ended before it listened, with {status}"),
            None => Ok(TcpStream::connect(self.address).is_ok()),
        })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if self.process.kill().is_ok() {
            let _ = self.process.wait();
        }
    }
}

pub fn entries(client: &mut redis::Connection) -> Result<u64> {
    Ok(redis::cmd("DBSIZE").query(client)?)
}

/// A field of `INFO`.
pub fn reported<T: FromRedisValue>(client: &mut redis::Connection, field: &str) -> Result<T> {
    let info: InfoDict = redis::cmd("INFO").query(client)?;
    info.get(field).with_context(|| format!("INFO has no {field}"))
}

pub fn await_condition(what: &str, mut holds: impl FnMut() -> Result<bool>) -> Result<()> {
    let deadline = Instant::now() + PATIENCE;
    while !holds()? {
        ensure!(Instant::now() < deadline, "waited {PATIENCE:?} for {what}");
        sleep(Duration::from_millis(10));
    }
    Ok(())
}

fn add_flags(command: &mut Command, product: Product, setup: Setup, ports: [u16; 4], folder: &Path) -> Result<()> {
    let [port, cluster_port, http_port, internal_port] = ports.map(|port| port.to_string());
    match product {
        Product::Epsilon => {
            command.args(["serve", "--port", &port, "--cluster-port", &cluster_port, "--http-port", &http_port]);
            command.args(["--memory", &quantity(process_limit_bytes(setup.budget_bytes))]);
            if setup.disk {
                command.arg("--data-dir").arg(folder.join("data"));
            }
            if let Some(Membership { cluster_uid, ordinal, certificates }) = setup.membership {
                command.args(["--cluster-uid", cluster_uid, "--pod-name", &format!("bench-{ordinal}")]);
                command.args(["--bind", "127.0.0.1", "--announce", "127.0.0.1", "--internal-port", &internal_port]);
                command.arg("--internal-tls-dir").arg(certificates);
            }
            if let Some(policies) = setup.policies {
                let path = folder.join("policies.yaml");
                fs::write(&path, policies)?;
                command.arg("--policy").arg(path);
            }
        }
        Product::Valkey | Product::Redis => {
            command.args(["--bind", "127.0.0.1", "--port", &port, "--save", "", "--dir"]).arg(folder);
            command.args(["--cluster-port", &internal_port]);
            command.args([
                "--maxmemory",
                &setup.budget_bytes.to_string(),
                "--maxmemory-policy",
                setup.maxmemory_policy,
            ]);
        }
        Product::Memcached => {
            // It will not start as root without a user to become, and ignores the flag otherwise.
            command.args(["--listen", "127.0.0.1", "--port", &port, "--threads", "1", "--user", "nobody"]);
            // By default it breaks off a pipeline after 20 requests.
            command.args(["--max-reqs-per-event", "1000"]);
            command.args(["--memory-limit", &setup.budget_bytes.div_ceil(1 << 20).to_string()]);
        }
    }
    Ok(())
}

/// The least `--memory` that leaves a node `budget_bytes` for its entries.
fn process_limit_bytes(budget_bytes: u64) -> u64 {
    let (mut low, mut high) = (budget_bytes, budget_bytes * 4);
    while low < high {
        let middle = low.midpoint(high);
        if data_budget_bytes(middle) < budget_bytes { low = middle + 1 } else { high = middle }
    }
    low
}

fn quantity(bytes: u64) -> String {
    format!("{}Ki", bytes.div_ceil(1024))
}

fn free_ports() -> Result<[u16; 4]> {
    let bind = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
    let listeners = [bind()?, bind()?, bind()?, bind()?];
    let port = |index: usize| listeners[index].local_addr().map(|address| address.port());
    Ok([port(0)?, port(1)?, port(2)?, port(3)?])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_is_given_the_limit_that_leaves_it_the_budget_of_its_peers() {
        for budget_bytes in [200_000, 5 << 20, 100_000_000, 4 << 30] {
            assert_eq!(data_budget_bytes(process_limit_bytes(budget_bytes)), budget_bytes);
        }
        assert_eq!(quantity(process_limit_bytes(Setup::default().budget_bytes)), "1048576Ki");
    }
}
