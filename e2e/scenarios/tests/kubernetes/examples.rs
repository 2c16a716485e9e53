//! The examples as they are shipped. The node's own `examples.rs` tests what each does with keys.

use anyhow::{Result, ensure};
use epsilon_scenarios::tools::Plugin;
use epsilon_scenarios::wait::eventually;
use epsilon_scenarios::{Cache, Kind, Namespace, manifest_path, scenario};
use redis::AsyncTypedCommands;
use serde_json::json;

/// One after another, since their 13 pods at once would starve the tests beside this one.
#[test]
#[ignore = "make e2e"]
fn the_examples_become_ready_warm_up_and_do_not_drift() -> Result<()> {
    scenario(async |namespace| {
        // No image of Redis can be pulled here, so a node with no password stands in for the old one.
        Cache::create(namespace, "old-redis", json!({"replicas": 1, "auth": {"required": false}})).await?;
        namespace.kubectl(&["apply", "--dry-run=server", "--recursive", "-f", &manifest_path("examples")]).await?;
        await_ready(namespace).await?;
        let (_door, mut old) = Plugin(namespace).connect().await?;
        old.hset("cart:1", "item", 2).await?;

        try_out(namespace, "move-from-redis", async {
            await_warmed(namespace, "from-redis", 1).await?;
            let mut successor = Cache::named(namespace, "successor").connect().await?;
            ensure!(successor.call::<u8>(&["HGET", "cart:1", "item"]).await? == 2);
            namespace.objects(Kind::CACHE_CLUSTER).delete("old-redis").await
        })
        .await?;
        try_out(namespace, "shop", async {
            await_warmed(namespace, "product-details", 0).await?;
            let times = namespace.kubectl(&["get", "cronjobs", "-o=jsonpath={.items[*].spec['schedule','timeZone']}"]);
            let times = times.await?;
            ensure!(times == "0 8 * * * Asia/Tokyo", "the warm-up runs at {times}");
            Ok(())
        })
        .await?;
        try_out(namespace, "lookup-table", async {
            await_warmed(namespace, "countries", 5).await?;
            Plugin(namespace).ensure_prints("warm countries --no-wait", &["Asked for a warm-up of countries"]).await
        })
        .await?;
        try_out(namespace, "dashboards", async {
            let mut client = Cache::named(namespace, "dashboards").connect().await?;
            Ok(client.call::<()>(&["AUTH", "sales", "replace-me-sales"]).await?)
        })
        .await?;
        try_out(namespace, "pipeline", Plugin(namespace).ensure_prints("status", &["DISK"])).await
    })
}

async fn try_out(namespace: &Namespace, example: &str, check: impl Future<Output = Result<()>>) -> Result<()> {
    let folder = format!("--filename={}", manifest_path(&format!("examples/{example}")));
    namespace.kubectl(&["apply", &folder]).await?;
    await_ready(namespace).await?;
    check.await?;
    let again = namespace.kubectl(&["apply", &folder]).await?;
    ensure!(again.lines().all(|line| line.ends_with(" unchanged")), "{again}");
    namespace.kubectl(&["diff", &folder]).await?;
    namespace.kubectl(&["delete", &folder]).await.map(drop)
}

/// Any other reason for being Ready is a warning.
async fn await_ready(namespace: &Namespace) -> Result<()> {
    eventually("every resource to be ready", async || {
        for (kind, reason) in [(Kind::CACHE_CLUSTER, "Running"), (Kind::CACHE_POLICY, "Applied")] {
            for resource in namespace.objects(kind).list("").await? {
                ensure!(resource["status"]["conditions"][0]["reason"] == reason, "{resource}");
            }
        }
        Ok(())
    })
    .await
}

async fn await_warmed(namespace: &Namespace, policy: &str, loaded: u64) -> Result<()> {
    eventually(&format!("{policy} to be warmed"), async || {
        let run = namespace.objects(Kind::CACHE_POLICY).status(policy).await?["warmUp"].take();
        ensure!(run["result"] == "Succeeded" && run["loaded"] == loaded, "{run}");
        Ok(())
    })
    .await
}
