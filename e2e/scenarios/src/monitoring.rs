//! What `manifests/monitoring` ships.

use std::fs;

use anyhow::Result;
use serde_json::Value;

use crate::manifest_path;
use crate::objects::{items, text};

/// The `spec` of each.
pub fn pod_monitors() -> Result<Vec<Value>> {
    specs("pod-monitors.yaml")
}

/// The PrometheusRule's `spec`, which is a rule file for Prometheus.
pub fn rule_file() -> Result<Value> {
    Ok(specs("alerts.yaml")?.swap_remove(0))
}

pub fn alerts() -> Result<Vec<Value>> {
    Ok(items(&rule_file()?["groups"]).flat_map(|group| items(&group["rules"])).cloned().collect())
}

/// The panels' queries, and for each variable one that counts the values on offer. Variables are left as they are.
pub fn dashboard_queries() -> Result<Vec<String>> {
    let dashboard: Value = serde_json::from_str(&fs::read_to_string(manifest_path("monitoring/dashboard.json"))?)?;
    let of_panels = items(&dashboard["panels"]).flat_map(|panel| items(&panel["targets"])).map(|it| text(&it["expr"]));
    let of_variables = items(&dashboard["templating"]["list"]).filter_map(|variable| {
        let arguments = variable["query"].as_str()?.strip_prefix("label_values(")?.strip_suffix(')')?;
        let (series, label) = arguments.rsplit_once(", ")?;
        Some(format!("count by ({label}) ({series}) unless on ({label}) vector(0)"))
    });
    Ok(of_panels.chain(of_variables).collect())
}

fn specs(file: &str) -> Result<Vec<Value>> {
    let manifests = fs::read_to_string(manifest_path(&format!("monitoring/{file}")))?;
    manifests.split("\n---\n").map(|manifest| Ok(serde_saphyr::from_str::<Value>(manifest)?["spec"].take())).collect()
}
