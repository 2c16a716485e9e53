//! Each command of `kubectl epsilon`, on one cache that asks for TLS. `gitops.rs` has `status --watch` in a rebalance.

use anyhow::{Result, ensure};
use epsilon_scenarios::tools::Plugin;
use epsilon_scenarios::wait::{during, eventually};
use epsilon_scenarios::{Cache, Kind, Namespace, Policy, scenario};
use redis::AsyncTypedCommands;
use redis::aio::MultiplexedConnection;
use serde_json::json;

/// It would clear the screen.
const HOT_KEY: &str = "product:\x1b[2J";
const PRODUCTS: u64 = 200;

#[test]
#[ignore = "make e2e"]
fn every_command_works_through_a_port_forward() -> Result<()> {
    scenario(async |namespace| {
        let plugin = Plugin(namespace);
        plugin.ensure_fails("status", "has no CacheCluster").await?;
        let cache = Cache::create(namespace, "shop", json!({"replicas": 2, "tls": {}})).await?;
        cache.add_policy("products", "product:", json!({"ttl": {"default": "1h"}})).await?;
        namespace.kubectl(&["wait", "--for=condition=Ready", "cachecluster/shop", "--timeout=90s"]).await?;

        let (_door, mut client) = plugin.connect().await?;
        client.set(HOT_KEY, "hot").await?;
        for id in 1..PRODUCTS {
            client.set(format!("product:{id}"), "value").await?;
        }

        let looks = async {
            status(&plugin).await?;
            explain(&plugin).await?;
            top_and_advise(&plugin, client.clone()).await
        };
        tokio::try_join!(looks, warm(&plugin, client.clone()))?;
        invalidate(&plugin, &mut client).await?;
        mistakes(namespace).await
    })
}

async fn status(plugin: &Plugin<'_>) -> Result<()> {
    eventually("status to count the keys", async || {
        let status = plugin.json("status").await?;
        let sum = |field: &str| (0..2).map(|node| status["nodes"][node][field].as_u64()).sum::<Option<u64>>();
        ensure!(status["state"] == "Ready" && sum("primaries") == Some(256), "{status}");
        ensure!(sum("keys") >= Some(PRODUCTS) && sum("usedBytes") > Some(0), "{status}");
        ensure!(sum("replicationLagBytes") == Some(0) && status["nodes"][0]["zone"].is_string(), "{status}");
        Ok(())
    })
    .await?;
    for (settings, has_colour) in [("", true), ("NO_COLOR=1", false)] {
        let shown = plugin.on_terminal(settings, "status").await?;
        ensure!(shown.contains("\x1b[32m") == has_colour, "{settings}: {shown:?}");
    }
    plugin.ensure_prints("status shop", &["● Running", "2/2 nodes ready", "shop-1", "MEMORY", "LAG"]).await
}

async fn explain(plugin: &Plugin<'_>) -> Result<()> {
    let key = plugin.json("explain product:1").await?;
    ensure!(key["policy"] == "products" && key["type"] == "string" && key["held"] == json!(["L2"]), "{key}");
    ensure!(key["ttlMs"].as_u64().is_some_and(|ttl_ms| (3_000_000..=3_600_000).contains(&ttl_ms)), "{key}");
    let mut owners = [key["primary"]["pod"].as_str(), key["replicas"][0]["pod"].as_str()];
    owners.sort();
    ensure!(owners == [Some("shop-0"), Some("shop-1")], "{key}");
    plugin.ensure_prints(&format!("explain shop {HOT_KEY}"), &[r"product:\x1b[2J  ● a string", "● L2"]).await?;
    plugin.ensure_prints("explain product:1 --database 1", &["not in the cache", "products"]).await
}

async fn top_and_advise(plugin: &Plugin<'_>, mut client: MultiplexedConnection) -> Result<()> {
    let mut reads = redis::pipe();
    for id in 1..PRODUCTS {
        reads.get(HOT_KEY).get(format!("product:{id}"));
    }
    let looks = async {
        eventually("top to see the reads", async || {
            let top = plugin.json("top --interval 1s").await?;
            let busiest = &top["policies"][0];
            ensure!(busiest["policy"] == "products" && busiest["hitsPerSecond"].as_f64() > Some(0.0), "{top}");
            ensure!(top["hotKeys"][0]["key"] == HOT_KEY && top["hotKeys"][0]["policy"] == "products", "{top}");
            Ok(())
        })
        .await?;
        let mut live = plugin.start("top --watch --interval 1s")?;
        for _frame in 0..2 {
            live.line_with(r"product:\x1b[2J").await?;
        }
        // The keys are few, so the least memory does as well as any.
        let advice = ["← now", "memory: 64Mi would serve these reads about as well"];
        eventually("advice", async || plugin.ensure_prints("advise", &advice).await).await?;
        let advice = plugin.json("advise").await?;
        ensure!(advice["estimates"][0]["hitRatio"].as_f64() > Some(0.5), "{advice}");
        Ok(())
    };
    during(looks, async || Ok(reads.exec_async(&mut client).await?)).await
}

async fn warm(plugin: &Plugin<'_>, mut client: MultiplexedConnection) -> Result<()> {
    let (namespace, table) = (plugin.0, "code,name\nJP,Japan\nPE,Peru\n");
    namespace.objects(Kind::CONFIG_MAP).create("countries", json!({"data": {"all.csv": table}})).await?;
    let file = json!({"configMapName": "countries", "key": "all.csv", "keyColumn": "code", "valueColumn": "name"});
    Policy::create(namespace, "countries", "shop", "country:", json!({"warmup": {"source": {"file": file}}})).await?;
    eventually("the warm-up that a new policy gets", async || {
        let status = namespace.objects(Kind::CACHE_POLICY).status("countries").await?;
        ensure!(status["warmUp"]["result"] == "Succeeded", "{status}");
        Ok(())
    })
    .await?;
    ensure!(client.del("country:JP").await? == 1);
    plugin.ensure_prints("warm countries", &["Warmed countries", "1 loaded", "1 skipped"]).await?;
    ensure!(client.get("country:JP").await?.as_deref() == Some("Japan"));
    Ok(())
}

async fn invalidate(plugin: &Plugin<'_>, client: &mut MultiplexedConnection) -> Result<()> {
    for (key, tag) in [("page:1", "sale"), ("page:2", "other")] {
        redis::cmd("EPSILON.SET").arg((key, "value", "TAG", tag)).exec_async(client).await?;
    }
    let cases = [
        ("--key product:7", 1, "product:7"),
        ("--tag sale", 1, "page:1"),
        ("--pattern product:8?", 10, "product:80"),
        ("--prefix product:9", 11, "product:9"),
        ("--policy products", PRODUCTS - 22, "product:1"),
    ];
    for (selector, count, gone) in cases {
        let result = plugin.json(&format!("invalidate {selector} --count --reason test")).await?;
        ensure!(result["state"] == "confirmed" && result["count"] == count, "{selector}: {result}");
        ensure!(client.get(gone).await?.is_none(), "{gone} has outlived {selector}");
    }
    plugin.ensure_fails("invalidate --prefix=", "--prefix is empty").await?;
    plugin.ensure_prints("invalidate --key page:2 --database 1", &["0 keys"]).await?;
    ensure!(client.get("page:2").await?.is_some());
    plugin.ensure_prints("invalidate shop --all", &["Invalidated every key", "confirmed"]).await?;
    ensure!(client.get("page:2").await?.is_none());
    Ok(())
}

async fn mistakes(namespace: &Namespace) -> Result<()> {
    let plugin = Plugin(namespace);
    plugin.ensure_fails("top shpo", "has no CacheCluster \"shpo\", only shop").await?;
    plugin.ensure_fails("invalidate --policy product", "only countries, products").await?;
    plugin.ensure_fails("warm products", "has no warmup block").await?;
    plugin.ensure_fails("status --as nobody", "\"nobody\" cannot list").await?;

    // Whoever may not read the password still gets what the operator says.
    namespace.kubectl(&["create", "rolebinding", "viewer", "--clusterrole=epsilon-view", "--user=viewer"]).await?;
    let partial = ["shop-1", "No live figures", "shop-connection"];
    eventually("a viewer's status", async || plugin.ensure_prints("status --as viewer", &partial).await).await?;

    Cache::create(namespace, "idle", json!({"replicas": 0})).await?;
    plugin.ensure_fails("advise", "name one of the CacheClusters").await?;
    let tab = ["__complete", "epsilon", "status", "--namespace", &namespace.name, ""];
    let offered = namespace.kubernetes.kubectl(&tab).await?;
    ensure!(offered.starts_with("idle\nshop\n"), "kubectl completes with {offered}");
    plugin.ensure_prints("completion bash", &["kubectl-epsilon", "--watch"]).await
}
