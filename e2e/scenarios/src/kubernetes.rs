//! The local Kubernetes: its API, `kubectl`, and the faults that `e2e/kubernetes/cluster` can cause.

use std::env;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use kube::config::Kubeconfig;
use kube::{Client, Config};
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use crate::objects::text;
use crate::wait::eventually;
use crate::{Condition, Kind, Objects, Operator, Pod};

#[derive(Clone, Copy)]
pub enum Signal {
    Kill,
    Freeze,
    Wake,
}

#[derive(Clone)]
pub struct Kubernetes {
    client: Client,
    cluster_script: String,
}

/// The path of a file or folder in `manifests/`.
pub fn manifest_path(name: &str) -> String {
    format!("{}/../../manifests/{name}", env!("CARGO_MANIFEST_DIR"))
}

impl Kubernetes {
    /// Tests drain nodes and stop the operator, so they run only under `cluster exec`, which points `KUBECONFIG` at the
    /// local cluster.
    pub(crate) async fn connect() -> Result<Self> {
        const HINT: &str = "this needs the local Kubernetes: run it with make e2e or make bench-cluster";
        let cluster_script = env::var("EPSILON_KUBE_CLUSTER").context(HINT)?;
        let kubeconfig = Kubeconfig::read_from(env::var("KUBECONFIG").context(HINT)?)?;
        let mut config = Config::from_custom_kubeconfig(kubeconfig, &Default::default()).await?;
        config.proxy_url = None;
        Ok(Self { client: config.try_into()?, cluster_script })
    }

    /// For a kind that has no namespace.
    pub fn objects(&self, kind: Kind) -> Objects {
        Objects::new(self.client.clone(), kind, None)
    }

    pub(crate) fn objects_in(&self, namespace: &str, kind: Kind) -> Objects {
        Objects::new(self.client.clone(), kind, Some(namespace))
    }

    pub fn operator(&self) -> Operator<'_> {
        Operator { kubernetes: self }
    }

    /// Returns the output, or an error that holds what `kubectl` said.
    pub async fn kubectl(&self, arguments: &[&str]) -> Result<String> {
        run("kubectl", arguments, "").await
    }

    pub(crate) async fn kubectl_with_input(&self, arguments: &[&str], input: &str) -> Result<String> {
        run("kubectl", arguments, input).await
    }

    pub async fn signal(&self, pod: &Pod, signal: Signal) -> Result<()> {
        let name = match signal {
            Signal::Kill => "KILL",
            Signal::Freeze => "STOP",
            Signal::Wake => "CONT",
        };
        self.cause(&["signal", &pod.host, &pod.container_id, name]).await
    }

    pub async fn cut_off(&self, host: &str) -> Result<()> {
        self.cause(&["cut-off", host]).await
    }

    pub async fn reconnect(&self, host: &str) -> Result<()> {
        self.cause(&["reconnect", host]).await
    }

    /// The next pod on the same host gets the address of this one, which must be gone by then.
    pub async fn reuse_address_of(&self, pod: &Pod) -> Result<()> {
        self.cause(&["reuse-address", &pod.host, &pod.address.context("the pod had no address")?.to_string()]).await
    }

    async fn cause(&self, fault: &[&str]) -> Result<()> {
        run(&self.cluster_script, fault, "").await.map(drop)
    }

    /// Drains a host, and then lets pods onto it again.
    pub async fn drain(&self, host: &str) -> Result<()> {
        let flags = ["--ignore-daemonsets", "--delete-emptydir-data", "--force", "--timeout=2m"];
        self.kubectl(&[&["drain", host], &flags[..]].concat()).await?;
        self.uncordon(host).await
    }

    async fn uncordon(&self, host: &str) -> Result<()> {
        self.objects(Kind::NODE).patch(host, json!({"spec": {"unschedulable": null}})).await
    }

    /// Undoes whatever a test may have done to the hosts and the operator, however far it got.
    pub(crate) async fn restore(&self) -> Result<()> {
        let nodes = self.objects(Kind::NODE);
        for node in nodes.list("").await? {
            let host = text(&node["metadata"]["name"]);
            self.reconnect(&host).await?;
            self.uncordon(&host).await?;
            eventually(&format!("{host} to be ready"), async || {
                let ready = Condition::find(&nodes.get(&host).await?["status"], "Ready");
                ensure!(ready.as_ref().is_some_and(|ready| ready.holds), "{ready:?}");
                Ok(())
            })
            .await?;
        }
        self.operator().restore().await
    }
}

pub(crate) async fn run(program: &str, arguments: &[&str], input: &str) -> Result<String> {
    let mut command = Command::new(program);
    command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
    let mut child = command.spawn().with_context(|| format!("starting {program}"))?;
    let mut stdin = child.stdin.take().context("the input is piped")?;
    let feed = async move { stdin.write_all(input.as_bytes()).await };
    let (fed, output) = tokio::join!(feed, child.wait_with_output());
    let output = output?;
    let (printed, complaint) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    ensure!(output.status.success(), "{program} {} failed: {printed}{complaint}", arguments.join(" "));
    fed?;
    Ok(printed.into_owned())
}
