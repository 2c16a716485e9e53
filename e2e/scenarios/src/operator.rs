//! The installed operator. Only a test that runs alone may disturb it.

use std::fs;

use anyhow::{Context, Result, bail, ensure};
use serde_json::json;

use crate::objects::text;
use crate::wait::eventually;
use crate::{Kind, Kubernetes, Pod, Signal, manifest_path};

pub(crate) const NAMESPACE: &str = "epsilon-system";
const NAME: &str = "epsilon-operator";

pub struct Operator<'a> {
    pub(crate) kubernetes: &'a Kubernetes,
}

impl Operator<'_> {
    /// The name under which the API server knows it.
    pub const USER: &'static str = "system:serviceaccount:epsilon-system:epsilon-operator";

    pub(crate) async fn pods(&self) -> Result<Vec<Pod>> {
        Pod::list(&self.kubernetes.objects_in(NAMESPACE, Kind::POD), &format!("app.kubernetes.io/name={NAME}")).await
    }

    pub async fn leader(&self) -> Result<Pod> {
        eventually("a leading operator", async || {
            let lease = self.kubernetes.objects_in(NAMESPACE, Kind::LEASE).get(NAME).await?;
            let holder = text(&lease["spec"]["holderIdentity"]);
            let leader = self.pods().await?.into_iter().find(|pod| pod.available && holder.starts_with(&pod.name));
            leader.with_context(|| format!("the Lease's holder {holder:?} is not an available pod"))
        })
        .await
    }

    /// A drain or a rollout can leave both replicas on one host. Then the standby is deleted, to be scheduled anew.
    pub(crate) async fn leader_with_distant_standby(&self) -> Result<Pod> {
        eventually("a standby on another host than the leader", async || {
            let (leader, pods) = (self.leader().await?, self.pods().await?);
            let standby = pods.iter().find(|pod| pod.available && pod.uid != leader.uid).context("there is none")?;
            if standby.host == leader.host {
                self.kubernetes.objects_in(NAMESPACE, Kind::POD).delete(&standby.name).await?;
                bail!("both are on {}", leader.host);
            }
            Ok(leader)
        })
        .await
    }

    pub async fn stop(&self) -> Result<()> {
        self.kubernetes.objects_in(NAMESPACE, Kind::DEPLOYMENT).patch(NAME, json!({"spec": {"replicas": 0}})).await?;
        eventually("the operator to stop", async || {
            let pods = self.pods().await?;
            ensure!(pods.is_empty(), "{pods:?} remain");
            Ok(())
        })
        .await
    }

    /// Runs it as it is shipped.
    pub async fn start(&self) -> Result<()> {
        self.install(&fs::read_to_string(manifest_path("install.yaml"))?).await
    }

    /// Applies the manifests, and waits until only their pods run and one of them leads.
    pub async fn install(&self, manifests: &str) -> Result<()> {
        let apply = ["apply", "--server-side", "--force-conflicts", "--filename", "-"];
        self.kubernetes.kubectl_with_input(&apply, manifests).await?;
        let deployments = self.kubernetes.objects_in(NAMESPACE, Kind::DEPLOYMENT);
        eventually("the operator to roll out", async || {
            let (status, pods) = (deployments.status(NAME).await?, self.pods().await?);
            ensure!(status["updatedReplicas"] == pods.len(), "{status}");
            ensure!(pods.iter().all(|pod| pod.available), "{pods:?}");
            Ok(())
        })
        .await?;
        self.leader().await.map(drop)
    }

    pub(crate) async fn restore(&self) -> Result<()> {
        for pod in self.pods().await? {
            let _not_running = self.kubernetes.signal(&pod, Signal::Wake).await;
        }
        self.start().await
    }
}
