//! The alert rules, under `promtool`. `kubernetes/monitoring.rs` has them under a real Prometheus.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use epsilon_scenarios::manifest_path;
use epsilon_scenarios::monitoring::{alerts, rule_file};
use serde_json::Value;

const CASES: &str = include_str!("alerts.yaml");

#[test]
fn every_alert_fires_when_it_should_and_not_otherwise() -> Result<()> {
    let cases: Value = serde_saphyr::from_str(CASES)?;
    let checks = cases["tests"].as_array().into_iter().flatten().filter_map(|test| test["alert_rule_test"].as_array());
    let covered: BTreeSet<_> =
        checks.flatten().map(|check| (check["alertname"].as_str(), check["exp_alerts"][0].is_object())).collect();
    for alert in alerts()? {
        let name = alert["alert"].as_str();
        ensure!([true, false].iter().all(|&fires| covered.contains(&(name, fires))), "{name:?} needs both cases");
    }

    let directory = tempfile::tempdir()?;
    fs::write(directory.path().join("rules.json"), rule_file()?.to_string())?;
    fs::write(directory.path().join("cases.yaml"), CASES)?;
    for arguments in [&["check", "rules", "--lint-fatal", "rules.json"][..], &["test", "rules", "cases.yaml"]] {
        let output = Command::new("promtool").args(arguments).current_dir(&directory).output();
        let output = output.context("starting promtool, of Debian's package prometheus")?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
    }
    Ok(())
}

#[test]
fn every_alert_links_to_its_section_of_the_runbook_and_every_section_has_its_alert() -> Result<()> {
    let runbook = fs::read_to_string(manifest_path("../docs/runbook.md"))?;
    let mut sections: BTreeSet<_> = runbook.lines().filter_map(|line| line.strip_prefix("## ")).collect();
    for alert in alerts()? {
        let (name, link) = (alert["alert"].as_str().context("a name")?, &alert["annotations"]["runbook_url"]);
        ensure!(*link == format!("docs/runbook.md#{}", name.to_lowercase()), "{name} links to {link}");
        ensure!(sections.remove(name), "the runbook has no section {name}");
    }
    ensure!(sections.is_empty(), "there is no alert for {sections:?}");
    Ok(())
}
