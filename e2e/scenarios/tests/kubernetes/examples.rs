//! The examples as they are shipped. The node's own `examples.rs` tests what each does with keys.

use anyhow::{Result, ensure};
use epsilon_scenarios::tools::Plugin;
use epsilon_scenarios::wait::eventually;
use epsilon_scenarios::{Cache, Kind, manifest_path, scenario};
use redis::AsyncTypedCommands;
use serde_json::json;

const EXAMPLES: [&str; 5] = ["shop", "pipeline", "dashboards", "lookup-table", "move-from-redis"];

#[test]
#[ignore = "make e2e"]
fn the_examples_become_ready_warm_up_and_do_not_drift() -> Result<()> {
    scenario(async |namespace| {
        namespace.kubectl(&["apply", "--dry-run=server", "--recursive", "-f", &manifest_path("examples")]).await?;
        let files = EXAMPLES.map(|name| format!("--filename={}", manifest_path(&format!("examples/{name}"))));
        let kubectl =
            async |words: &[&str]| namespace.kubectl(&[words, &files.each_ref().map(String::as_str)].concat()).await;
        // No image of Redis can be pulled here, so a node with no password stands in for the old one.
        Cache::create(namespace, "old-redis", json!({"replicas": 1, "auth": {"required": false}})).await?;
        let all_ready = ["wait", "--for=condition=Ready", "--timeout=90s", "epsilon", "--all"];
        namespace.kubectl(&all_ready).await?;
        let (_door, mut old) = Plugin(namespace).connect().await?;
        old.hset("cart:1", "item", 2).await?;

        kubectl(&["apply"]).await?;
        namespace.kubectl(&all_ready).await?;
        let policies = namespace.objects(Kind::CACHE_POLICY);
        for (policy, loaded) in [("product-details", 0), ("countries", 5), ("from-redis", 1)] {
            eventually(&format!("{policy} to be warmed"), async || {
                let run = policies.status(policy).await?["warmUp"].take();
                ensure!(run["result"] == "Succeeded" && run["loaded"] == loaded, "{run}");
                Ok(())
            })
            .await?;
        }
        for policy in policies.list("").await? {
            ensure!(policy["status"]["conditions"][0]["reason"] == "Applied", "{policy}");
        }
        let mut successor = Cache::named(namespace, "successor").connect().await?;
        ensure!(successor.call::<u8>(&["HGET", "cart:1", "item"]).await? == 2);
        let morning = namespace.kubectl(&["get", "cronjobs", "-o=jsonpath={..spec['schedule','timeZone']}"]).await?;
        ensure!(morning == "0 8 * * * Asia/Tokyo", "the warm-up runs at {morning}");

        Plugin(namespace).ensure_prints("warm countries --no-wait", &["Asked for a warm-up of countries"]).await?;
        let again = kubectl(&["apply"]).await?;
        ensure!(again.lines().all(|line| line.ends_with(" unchanged")), "{again}");
        kubectl(&["diff"]).await.map(drop)
    })
}
