//! The command line.

use std::path::PathBuf;

use clap::Args;
use epsilon_control::message::Password;
use epsilon_control::origin::RedisServer;
use epsilon_origin::Dialer;

use crate::failure::Failure;
use crate::job::{Input, Job};
use crate::manifests;
use crate::server::{Role, Server};

#[derive(Args)]
pub struct Options {
    /// Manifests with the CachePolicy, and the ConfigMap or Secret that its warmup names. Repeatable.
    #[arg(long = "policy", value_name = "FILE_OR_DIR", required_unless_present = "plan")]
    policies: Vec<PathBuf>,
    /// The policy to warm, if several have a warmup.
    #[arg(requires = "policies")]
    name: Option<String>,
    /// Only report what would be loaded.
    #[arg(long)]
    pub(crate) dry_run: bool,
    /// The cache, as redis://host:port or rediss://host:port.
    #[arg(long, env = "CACHE_URL", default_value = "redis://127.0.0.1:6379", hide_env_values = true)]
    url: String,
    /// The cache's password. Prefer the variable: others can read a command line.
    #[arg(long, env = "CACHE_PASSWORD", hide_env_values = true)]
    password: Option<String>,
    /// The authority of the cache's certificate [default: the system's].
    #[arg(long, env = "CACHE_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// The cache's own certificate: use TLS and accept that one alone, whatever its names and authority.
    #[arg(long, env = "CACHE_CERTIFICATE_FILE", value_name = "FILE", conflicts_with = "ca_file")]
    certificate_file: Option<PathBuf>,
    /// The user at a Redis source.
    #[arg(long, env = "CACHE_SOURCE_USERNAME", value_name = "USERNAME")]
    source_username: Option<String>,
    /// The password at a Redis source.
    #[arg(long, env = "CACHE_SOURCE_PASSWORD", value_name = "PASSWORD", hide_env_values = true)]
    source_password: Option<String>,
    /// What to do, in place of --policy.
    #[arg(long, env = "CACHE_WARM_PLAN", value_name = "JSON", conflicts_with = "policies")]
    #[arg(help_heading = "Set by the operator")]
    plan: Option<String>,
}

impl Options {
    pub(crate) fn into_job(self) -> Result<Job, Failure> {
        let (mut plan, mut input) = match &self.plan {
            Some(json) => {
                let invalid = |error| Failure::Lasting(format!("CACHE_WARM_PLAN is not a plan: {error}"));
                (serde_json::from_str(json).map_err(invalid)?, Input::default())
            }
            None => manifests::read(&self.policies, self.name.as_deref())?,
        };
        plan.dry_run |= self.dry_run;
        input.username = credential(self.source_username).or(input.username);
        input.password = credential(self.source_password).map(Password).or(input.password);

        let url = if self.url.contains("://") { self.url } else { format!("redis://{}", self.url) };
        let url = if self.certificate_file.is_some() { url.replacen("rediss://", "redis://", 1) } else { url };
        // The nodes take theirs as it is, with any line end.
        let password = self.password.filter(|text| !text.is_empty()).map(Password);
        let mut cache =
            Server::new(Role::Cache, &RedisServer { url, username: None, password }, dialer(self.ca_file)?)?;
        cache.certificate_file = self.certificate_file;
        cache.select(plan.database.into());
        Ok(Job { plan, input, cache })
    }
}

/// Without the line end that a Secret made from a file has.
fn credential(text: Option<String>) -> Option<String> {
    text.map(|text| text.trim_end_matches(['\r', '\n']).to_owned()).filter(|text| !text.is_empty())
}

fn dialer(ca_file: Option<PathBuf>) -> Result<Dialer, Failure> {
    let Some(path) = ca_file else { return Ok(Dialer::default()) };
    let pem = std::fs::read(&path).map_err(|error| Failure::Lasting(format!("{}: {error}", path.display())))?;
    Dialer::trusting(&pem).ok_or_else(|| Failure::Lasting(format!("{} has no certificate in PEM", path.display())))
}
