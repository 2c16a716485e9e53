//! What tests ask of a pod.

use std::fs;
use std::net::IpAddr;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::objects::{items, text};
use crate::{Condition, Objects};

/// A pod as it was when it was read. The container is its first: tests add no sidecars.
#[derive(Clone, Debug)]
pub struct Pod {
    pub name: String,
    pub uid: String,
    /// The Kubernetes node; empty until the pod is scheduled.
    pub host: String,
    pub address: Option<IpAddr>,
    /// Ready, and not being deleted.
    pub available: bool,
    pub image: String,
    pub container_id: String,
    pub restarts: u64,
}

impl Pod {
    /// Sorted by name.
    pub(crate) async fn list(pods: &Objects, selector: &str) -> Result<Vec<Self>> {
        Ok(pods.list(selector).await?.iter().map(Self::read).collect())
    }

    pub(crate) fn read(pod: &Value) -> Self {
        let (metadata, spec, status) = (&pod["metadata"], &pod["spec"], &pod["status"]);
        let ready = Condition::find(status, "Ready").is_some_and(|condition| condition.holds);
        let container_url = text(&status["containerStatuses"][0]["containerID"]);
        Self {
            name: text(&metadata["name"]),
            uid: text(&metadata["uid"]),
            host: text(&spec["nodeName"]),
            address: text(&status["podIP"]).parse().ok(),
            available: ready && metadata["deletionTimestamp"].is_null(),
            image: text(&spec["containers"][0]["image"]),
            container_id: container_url.trim_start_matches("containerd://").to_owned(),
            restarts: items(&status["containerStatuses"]).filter_map(|status| status["restartCount"].as_u64()).sum(),
        }
    }

    /// The local Kubernetes runs on this kernel, so its containers are among this machine's processes.
    pub fn peak_resident_bytes(&self) -> Result<u64> {
        let kibibytes = fs::read_dir("/proc")?.flatten().find_map(|process| {
            let read = |file| fs::read_to_string(process.path().join(file)).ok();
            read("cgroup").filter(|cgroups| cgroups.contains(&self.container_id))?;
            read("status")?
                .lines()
                .find_map(|line| line.strip_prefix("VmHWM:")?.trim_end_matches("kB").trim().parse::<u64>().ok())
        });
        Ok(kibibytes.with_context(|| format!("no process is in the container of {}", self.name))? << 10)
    }

    /// Whether `pods` has this pod, with its container not restarted since.
    pub fn still_runs_in(&self, pods: &[Self]) -> bool {
        pods.iter().any(|pod| pod.uid == self.uid && pod.restarts == self.restarts)
    }
}
