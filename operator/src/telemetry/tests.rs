use epsilon_crds::WarmUpStatus;
use epsilon_metrics::checks;
use epsilon_planner::coordinator::{Notice, Summary};
use serde_json::{from_value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;
use crate::watch::ClusterKey;

fn shop() -> ClusterKey {
    ClusterKey::new("web", "shop")
}

fn show_run(telemetry: &Telemetry, job: &str, result: &str) {
    let (start, end) = ("2026-01-01T06:00:00Z", "2026-01-01T06:01:30Z");
    let run = json!({"job": job, "result": result, "loaded": 7, "startTime": start, "completionTime": end});
    telemetry.clusters.show_warmup(&shop(), "products", Some(&from_value::<WarmUpStatus>(run).unwrap()));
}

/// Its cluster is in mid-move, and has a warm-up that failed before this operator led.
fn leader() -> Telemetry {
    let telemetry = Telemetry::default();
    let (pods, fewest_copies, short_of_copies, moving, progress_percent) = (4, 1, 3, 40, 38);
    let (restart, shortfall, settled) = (None, None, false);
    let summary = Summary {
        pods,
        restart,
        awaited_spare: None,
        shortfall,
        fewest_copies,
        short_of_copies,
        moving,
        progress_percent,
        settled,
    };
    telemetry.set_leader(true);
    telemetry.clusters.show_summary(&shop(), &summary);
    show_run(&telemetry, "first", "Failed");
    telemetry
}

fn scrape(telemetry: &Telemetry) -> String {
    Exposition::of(&telemetry.gather(), None).text
}

/// The values of the series whose names start with `name`.
fn values(telemetry: &Telemetry, name: &str) -> Vec<f64> {
    let (text, name) = (scrape(telemetry), format!("epsilon_operator_{name}"));
    let series = text.lines().filter(|line| line.starts_with(&name));
    series.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).collect()
}

#[tokio::test]
async fn the_endpoints_follow_the_state_of_the_process() {
    let (telemetry, listener) = (Arc::new(leader()), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let address = listener.local_addr().unwrap();
    tokio::spawn(telemetry.clone().serve(listener));
    let get = async |path: &str| {
        let (mut stream, mut answer) = (TcpStream::connect(address).await.unwrap(), String::new());
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await.unwrap();
        stream.read_to_string(&mut answer).await.unwrap();
        answer
    };

    assert!(get("/healthz").await.starts_with("HTTP/1.0 200"));
    assert!(get("/readyz").await.starts_with("HTTP/1.0 503"));
    telemetry.set_ready();
    telemetry.record_reconcile(false, Duration::ZERO);
    telemetry.clusters.count(&shop(), &Notice::RestartedEmpty { partitions: 8 });
    assert!(get("/readyz").await.starts_with("HTTP/1.0 200"));
    let metrics = get("/metrics").await;
    for line in [
        "leader 1",
        "elections_won_total 1",
        r#"reconciles_total{outcome="error"} 1"#,
        r#"partitions_short_of_copies{namespace="web",cache_cluster="shop"} 3"#,
        r#"partitions_restarted_empty_total{namespace="web",cache_cluster="shop"} 8"#,
        r#"rebalance_progress_ratio{namespace="web",cache_cluster="shop"} 0.38"#,
        r#"warmup_duration_seconds{namespace="web",cache_cluster="shop",policy="products"} 90"#,
    ] {
        assert!(metrics.contains(&format!("epsilon_operator_{line}\n")), "{line} is not among\n{metrics}");
    }
    checks::assert_promtool_passes(metrics.split_once("\r\n\r\n").unwrap().1);
}

#[test]
fn a_warm_up_counts_once_and_its_failure_stands_until_one_succeeds() {
    let telemetry = leader();
    for (job, result, running, failed, ends) in [
        ("first", "Failed", 0, 1, [0, 0]),
        ("second", "Running", 1, 1, [0, 0]),
        ("second", "Failed", 0, 1, [0, 1]),
        ("second", "Failed", 0, 1, [0, 1]),
        ("third", "Unknown", 0, 1, [0, 1]),
        ("fourth", "Succeeded", 0, 0, [1, 1]),
    ] {
        show_run(&telemetry, job, result);
        let shown = ["warmup_running", "warmup_failed", "warmups_total"].map(|name| values(&telemetry, name));
        assert_eq!(shown.concat(), [running, failed, ends[0], ends[1]].map(f64::from), "{job} {result}");
    }
    telemetry.clusters.retain_policies(&shop(), |_| false);
    assert!(values(&telemetry, "warmup").is_empty());
}

#[test]
fn generated_list_of_the_operators_metrics_is_current() {
    checks::assert_manual_lists("operator", &scrape(&leader()));
}
