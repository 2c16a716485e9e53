//! The settings in force, and what follows from them.

use std::sync::Arc;
use std::time::Duration;

use epsilon_control::data_budget_bytes;
use epsilon_control::message::Settings;
use epsilon_replication::Config;
use epsilon_store::{Layout, Rulebook};

use crate::accounts::Accounts;
use crate::disk;

/// The replication logs may take one part in so many of the node's memory.
const LOG_SHARE: u64 = 48;
const MIN_LOG_BYTES: usize = 256 << 10;
/// One value may take one part in so many, as it is copied a few times on its way in and on to the replicas.
const VALUE_SHARE: u64 = 8;

pub struct Configuration {
    /// `false` until the first settings arrive. No client is served before, since the password is unknown.
    pub known: bool,
    pub settings: Arc<Settings>,
    pub memory_bytes: u64,
    pub rules: Arc<Rulebook>,
    pub accounts: Accounts,
    /// Some policy has L1.
    pub has_l1: bool,
    /// The longest `origin.timeout`. `None`: no policy has an origin.
    pub longest_load: Option<Duration>,
    has_disk: bool,
}

impl Configuration {
    /// For a node that has had no settings yet.
    pub(super) fn unknown(memory_bytes: u64, has_disk: bool) -> Self {
        Self {
            known: false,
            settings: Arc::default(),
            memory_bytes,
            rules: Arc::default(),
            accounts: Accounts::new(&Settings::default(), None),
            has_l1: false,
            longest_load: None,
            has_disk,
        }
    }

    /// The one to follow this.
    pub(super) fn with(&self, settings: Arc<Settings>, rules: Arc<Rulebook>) -> Self {
        let origins = settings.policies.iter().filter_map(|policy| policy.origin.as_ref());
        Self {
            known: true,
            memory_bytes: settings.memory_bytes.unwrap_or(self.memory_bytes),
            rules,
            accounts: Accounts::new(&settings, Some(&self.accounts)),
            has_l1: settings.policies.iter().any(|policy| policy.l1.is_some()),
            longest_load: origins.map(|origin| Duration::from_millis(origin.timeout_ms)).max(),
            has_disk: self.has_disk,
            settings,
        }
    }

    pub fn budget_bytes(&self) -> u64 {
        let budget_bytes = data_budget_bytes(self.memory_bytes);
        let disk_bytes = if self.has_disk { disk::memory_bytes(self.memory_bytes) } else { 0 };
        budget_bytes - disk_bytes.min(budget_bytes / 2)
    }

    pub fn max_value_bytes(&self) -> usize {
        (self.memory_bytes / VALUE_SHARE).min(epsilon_control::policy::MAX_VALUE_BYTES) as usize
    }

    /// One part in so many of the node's memory.
    pub fn share_bytes(&self, parts: usize) -> usize {
        self.memory_bytes as usize / parts
    }

    /// `failover.after`.
    pub fn lease(&self) -> Duration {
        Duration::from_millis(self.settings.failover_after_ms)
    }

    /// How long a request is held for a partition that nobody can serve: time enough for a failover.
    pub fn hold_time(&self) -> Duration {
        Duration::from_millis(2 * self.settings.failover_after_ms + 1000)
    }

    pub(super) fn replication(&self, layout: Layout) -> Config {
        Config {
            max_log_bytes: ((self.memory_bytes / LOG_SHARE) as usize / layout.stores()).max(MIN_LOG_BYTES),
            // A little longer than a failover takes, so that a node which is itself cut off does not accuse its peers.
            patience_ms: self.settings.failover_after_ms + self.settings.failover_after_ms / 4,
        }
    }
}
