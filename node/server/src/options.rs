//! The command line. Every flag of `serve` has a `CACHE_*` variable.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use clap::{Args, Parser};
use epsilon_control::{CLUSTER_PORT, HTTP_PORT, INTERNAL_PORT, Ordinal, Partitioning, REDIS_PORT};

const MIN_MEMORY_BYTES: u64 = 256 << 10;

/// An Epsilon cache node.
#[derive(Parser)]
#[command(name = "epsilon-node", version)]
pub enum Options {
    /// Serve Redis clients, alone or as a member of a cluster.
    Serve(Box<Serve>),
    /// Validate manifests offline, as the API server and the operator would.
    Check {
        /// Files, or directories of YAML and JSON files.
        #[arg(required = true, value_name = "FILE")]
        paths: Vec<PathBuf>,
    },
    /// Run a policy's warm-up against a running cache.
    Warm(Box<epsilon_warm::Options>),
}

#[derive(Args)]
pub struct Serve {
    /// CachePolicy manifests to enforce. Repeatable; reloaded when they change.
    #[arg(long = "policy", env = "CACHE_POLICY", value_name = "FILE_OR_DIR", conflicts_with = "cluster_uid")]
    pub policies: Vec<PathBuf>,
    /// The port for plain Redis clients. 0 picks a free one, which is logged.
    #[arg(long, env = "CACHE_PORT", default_value_t = REDIS_PORT)]
    pub port: u16,
    /// The port for Redis Cluster clients.
    #[arg(long, env = "CACHE_CLUSTER_PORT", default_value_t = CLUSTER_PORT)]
    pub cluster_port: u16,
    /// The port for the HTTP API, /healthz, /readyz and /metrics.
    #[arg(long, env = "CACHE_HTTP_PORT", default_value_t = HTTP_PORT)]
    pub http_port: u16,
    /// The address to listen on [default: 127.0.0.1, or every address in a cluster].
    #[arg(long, env = "CACHE_BIND", value_name = "IP")]
    pub bind: Option<IpAddr>,
    /// The directory of tls.crt and tls.key for the client ports; reloaded when they change [default: no TLS].
    #[arg(long, env = "CACHE_TLS_DIR", value_name = "DIR")]
    pub tls_dir: Option<PathBuf>,
    /// The memory of the whole process, such as 512Mi.
    #[arg(long, env = "CACHE_MEMORY", default_value = "1Gi", value_parser = memory)]
    pub memory: u64,
    /// The directory of the disk tier, for policies that have L3 [default: no disk].
    #[arg(long, env = "CACHE_DATA_DIR", value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    /// How much of its disk the tier may take.
    #[arg(long, env = "CACHE_DISK_SIZE", default_value = "10Gi", value_parser = memory, requires = "data_dir")]
    pub disk_size: u64,
    /// Encrypt the disk tier. The directory has a file for each key id, and `current`; reloaded when they change.
    #[arg(long, env = "CACHE_DISK_KEYS_DIR", value_name = "DIR", requires = "data_dir")]
    pub disk_keys_dir: Option<PathBuf>,
    /// The number of data threads.
    #[arg(long, env = "CACHE_THREADS", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=256))]
    pub threads: u16,
    /// The password that clients must give. Prefer the variable: others can read a command line.
    #[arg(long, env = "CACHE_PASSWORD", hide_env_values = true, conflicts_with = "cluster_uid")]
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub password: Option<String>,
    /// Listen beyond loopback even with no password.
    #[arg(long, env = "CACHE_ALLOW_NO_PASSWORD", conflicts_with = "cluster_uid")]
    pub allow_no_password: bool,
    #[command(flatten)]
    pub membership: Option<Membership>,
    /// The number of partitions.
    #[arg(long, env = "CACHE_PARTITIONS", default_value = "256", value_parser = partitions, help_heading = OPERATOR)]
    pub partitions: Partitioning,
    /// The port for peers and the operator.
    #[arg(long, env = "CACHE_INTERNAL_PORT", default_value_t = INTERNAL_PORT, help_heading = OPERATOR)]
    pub internal_port: u16,
}

const OPERATOR: &str = "Set by the operator";

#[derive(Args, Clone)]
#[group(requires_all = ["cluster_uid", "ordinal", "announce", "internal_tls_dir"])]
pub struct Membership {
    /// The UID of the CacheCluster to join.
    #[arg(long, env = "CACHE_CLUSTER_UID", required = false, help_heading = OPERATOR)]
    pub cluster_uid: String,
    /// The pod's name, which ends in its ordinal.
    #[arg(long = "pod-name", env = "CACHE_POD_NAME", value_name = "NAME", value_parser = ordinal)]
    #[arg(required = false, help_heading = OPERATOR)]
    pub ordinal: Ordinal,
    /// Where peers reach this node: an address, with a port if that is not the internal port.
    #[arg(long, env = "CACHE_ANNOUNCE", value_parser = announce, required = false, help_heading = OPERATOR)]
    pub announce: SocketAddr,
    /// The directory of ca.crt, tls.crt and tls.key.
    #[arg(long, env = "CACHE_INTERNAL_TLS_DIR", value_name = "DIR", required = false, help_heading = OPERATOR)]
    pub internal_tls_dir: PathBuf,
}

fn memory(text: &str) -> Result<u64, &'static str> {
    let bytes = epsilon_crds::field::parse_size(text).filter(|&bytes| bytes >= MIN_MEMORY_BYTES);
    bytes.ok_or("must be a size of at least 256Ki, such as 512Mi or 2Gi")
}

fn partitions(text: &str) -> Result<Partitioning, &'static str> {
    text.parse().ok().and_then(Partitioning::new).ok_or("must be a power of two from 1 to 4096")
}

fn ordinal(pod_name: &str) -> Result<Ordinal, &'static str> {
    pod_name
        .rsplit_once('-')
        .and_then(|(_, ordinal)| ordinal.parse().ok())
        .ok_or("must end in an ordinal, as in shop-2")
}

/// Port 0 stands for the internal port.
fn announce(text: &str) -> Result<SocketAddr, &'static str> {
    let address = text.parse().or_else(|_| text.parse().map(|ip| SocketAddr::new(ip, 0)));
    address.map_err(|_| "must be an IP address, with or without a port")
}
