//! What a failed test prints: its resources, Events and logs, and what the operator logged.

use std::time::Duration;

use anyhow::Result;
use tokio::time::timeout;

use crate::{Kind, Namespace, Pod, operator};

/// The kubelet of a host that is cut off never answers.
const SECTION_DEADLINE: Duration = Duration::from_secs(5);
const LOG_LINES: usize = 60;

pub(crate) async fn of(namespace: &Namespace) -> String {
    let resources = "cacheclusters,cachepolicies";
    let statuses = r#"--output=jsonpath={range .items[*]}{.metadata.name}: {.status}{"\n"}{end}"#;
    let mut sections = vec![
        section(&namespace.name, namespace.kubectl(&["get", &format!("{resources},pods"), "--output=wide"])).await,
        section("statuses", namespace.kubectl(&["get", resources, statuses])).await,
        section("Events", namespace.kubectl(&["events"])).await,
    ];
    for pod in Pod::list(&namespace.objects(Kind::POD), "").await.unwrap_or_default() {
        for (title, run) in runs(&pod) {
            let tail = format!("--tail={LOG_LINES}");
            sections.push(section(&title, namespace.kubectl(&["logs", &pod.name, run, &tail])).await);
        }
    }
    for pod in namespace.kubernetes.operator().pods().await.unwrap_or_default() {
        for (title, run) in runs(&pod) {
            sections.push(section(&title, operator_log(namespace, &pod, run)).await);
        }
    }
    sections.join("\n")
}

/// A title and a flag of `kubectl logs` for each run of the container that still has a log.
fn runs(pod: &Pod) -> impl Iterator<Item = (String, &'static str)> {
    let previous = (pod.restarts > 0).then(|| (format!("{}, before it restarted", pod.name), "--previous=true"));
    previous.into_iter().chain([(pod.name.clone(), "--previous=false")])
}

/// Leaves out the lines about other tests' namespaces.
async fn operator_log(namespace: &Namespace, pod: &Pod, run: &str) -> Result<String> {
    let logs = ["logs", "--namespace", operator::NAMESPACE, &pod.name, run, "--since=5m"];
    let log = namespace.kubernetes.kubectl(&logs).await?;
    let lines: Vec<_> = log.lines().filter(|line| line.contains(&namespace.name) || !line.contains("test-")).collect();
    Ok(lines[lines.len().saturating_sub(LOG_LINES)..].join("\n"))
}

async fn section(title: &str, content: impl Future<Output = Result<String>>) -> String {
    let content = timeout(SECTION_DEADLINE, content).await.map_err(Into::into).flatten();
    format!("==== {title}\n{}", content.unwrap_or_else(|error| format!("unavailable: {error:#}")))
}
