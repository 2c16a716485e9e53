//! A Prometheus process with the shipped rules, which scrapes what the shipped PodMonitors select.
//!
//! This file stands in for the Prometheus Operator, and for discovery in Kubernetes, which Debian's build leaves out.

use std::fs::{self, File};
use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use epsilon_scenarios::Namespace;
use epsilon_scenarios::monitoring::{alerts, pod_monitors, rule_file};
use epsilon_scenarios::wait::eventually;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::http::request;

pub struct Prometheus {
    address: SocketAddr,
    _process: Child,
    _directory: TempDir,
}

impl Prometheus {
    /// It scrapes the pods that are in this namespace and the operator's just now.
    pub async fn start(namespace: &Namespace) -> Result<Self> {
        let mut jobs = Vec::new();
        for (number, monitor) in pod_monitors()?.iter().enumerate() {
            jobs.push(job(namespace, number, monitor).await?);
        }
        let global = json!({"scrape_interval": "2s", "evaluation_interval": "2s"});
        let configuration = json!({"global": global, "rule_files": ["rules.json"], "scrape_configs": jobs});
        let directory = tempfile::tempdir()?;
        fs::write(directory.path().join("prometheus.json"), configuration.to_string())?;
        fs::write(directory.path().join("rules.json"), rule_file()?.to_string())?;

        let (log, mut command) = (directory.path().join("log"), Command::new("prometheus"));
        command.args(["--config.file=prometheus.json", "--storage.tsdb.path=data", "--web.listen-address=127.0.0.1:0"]);
        command.current_dir(&directory).stderr(File::create(&log)?).kill_on_drop(true);
        let process = command.spawn().context("starting prometheus")?;
        let address = eventually("Prometheus to be ready", async || {
            let log = fs::read_to_string(&log)?;
            ensure!(log.contains("ready to receive web requests"), "{log}");
            let (_, rest) = log.split_once(r#""Listening on" address="#).with_context(|| log.clone())?;
            Ok(rest.split_whitespace().next().unwrap_or_default().parse()?)
        });
        Ok(Self { address: address.await?, _process: process, _directory: directory })
    }

    /// A ratio of nothing to nothing is no data.
    pub async fn has_data(&self, query: &str) -> Result<bool> {
        let data = self.get(&format!("query?query={}", utf8_percent_encode(query, NON_ALPHANUMERIC))).await;
        Ok(list(&data.with_context(|| query.to_owned())?["result"]).any(|series| series["value"][1] != "NaN"))
    }

    pub async fn ensure_every_rule_evaluates(&self) -> Result<()> {
        eventually("every rule to be evaluated", async || {
            let data = self.get("rules").await?;
            let rules = list(&data["groups"]).flat_map(|group| list(&group["rules"]));
            ensure!(rules.filter(|rule| rule["health"] == "ok").count() == alerts()?.len(), "{data}");
            Ok(())
        })
        .await
    }

    async fn get(&self, path: &str) -> Result<Value> {
        let mut answer = request(self.address, &format!("GET /api/v1/{path}"), "", "").await?;
        ensure!(answer["status"] == "success", "{answer}");
        Ok(answer["data"].take())
    }
}

async fn job(namespace: &Namespace, number: usize, monitor: &Value) -> Result<Value> {
    let endpoint = &monitor["podMetricsEndpoints"][0];
    let selector = pairs(&monitor["selector"]["matchLabels"]).map(|(label, value)| format!("{label}={value}"));
    let selector = selector.collect::<Vec<_>>().join(",");
    let mut targets = Vec::new();
    for name in [&*namespace.name, "epsilon-system"] {
        let get = ["get", "pods", "--namespace", name, "--selector", &selector, "--output=json"];
        let pods: Value = serde_json::from_str(&namespace.kubernetes.kubectl(&get).await?)?;
        for pod in list(&pods["items"]) {
            let mut ports = list(&pod["spec"]["containers"]).flat_map(|container| list(&container["ports"]));
            let port = &ports.find(|port| port["name"] == endpoint["port"]).context("no such port")?["containerPort"];
            let mut labels = json!({"namespace": name, "pod": pod["metadata"]["name"]});
            for (label, value) in pairs(&pod["metadata"]["labels"]) {
                labels[format!("__meta_kubernetes_pod_label_{}", label.replace(['.', '/', '-'], "_"))] = json!(value);
            }
            let address = pod["status"]["podIP"].as_str().context("the pod has no address")?;
            targets.push(json!({"targets": [format!("{address}:{port}")], "labels": labels}));
        }
    }
    let relabel = |rule: &Value| json!({"action": rule["action"], "source_labels": rule["sourceLabels"], "target_label": rule["targetLabel"]});
    Ok(json!({
        "job_name": format!("monitor-{number}"),
        "honor_labels": endpoint["honorLabels"] == true,
        "static_configs": targets,
        "relabel_configs": list(&endpoint["relabelings"]).map(relabel).collect::<Vec<_>>(),
    }))
}

fn list(field: &Value) -> impl Iterator<Item = &Value> {
    field.as_array().into_iter().flatten()
}

fn pairs(field: &Value) -> impl Iterator<Item = (&String, &str)> {
    field.as_object().into_iter().flatten().filter_map(|(key, value)| Some((key, value.as_str()?)))
}
