//! From two manifests to a working cache.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use epsilon_scenarios::wait::eventually;
use epsilon_scenarios::{Cache, Dataset, Kind, Namespace, manifest_path, scenario};
use serde_json::json;

#[test]
#[ignore = "make e2e"]
fn the_quickstart_is_ready_within_thirty_seconds() -> Result<()> {
    scenario(async |namespace| {
        let example = manifest_path("examples/quickstart");
        namespace.kubectl(&["apply", "-f", &example]).await?;
        namespace.kubectl(&["wait", "--for=condition=Ready", "--timeout=30s", "-f", &example]).await?;

        let cache = Cache::named(namespace, "shop");
        ensure!(cache.pods().await?.len() == 3);
        Dataset::small().store_in(&cache).await?.ensure_intact(&cache).await
    })
}

#[test]
#[ignore = "make e2e"]
fn each_key_is_on_two_nodes_and_can_be_read_through_any() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({})).await?;
        let data = Dataset::new("key:", 100_000, 32).store_in(&cache).await?;

        for pod in cache.pods().await? {
            data.ensure_intact_through(&mut cache.connect_to(&pod).await?).await?;
        }
        data.ensure_copies(&cache, 2).await?;
        let mut primaries: Vec<_> = cache.nodes().await?.iter().map(|node| node.primary_partitions).collect();
        primaries.sort();
        ensure!(primaries == [85, 85, 86], "the nodes lead {primaries:?} partitions");
        Ok(())
    })
}

#[test]
#[ignore = "make e2e"]
fn kubectl_get_shows_true_figures() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({})).await?;
        cache.add_policy("products", "product:", json!({"ttl": {"default": "5m"}})).await?;
        Dataset::new("product:", 20_000, 1000).store_in(&cache).await?;
        let (present, absent) = (Dataset::new("product:", 75, 1000), Dataset::new("product:absent:", 25, 1000));
        let mut connection = cache.connect().await?;

        let (cluster, policy) = eventually("the live figures", async || {
            present.ensure_intact_through(&mut connection).await?;
            absent.missing(&mut connection).await?;
            let cluster = row(namespace, "ccl", "NAME READY COPIES MEMORY HIT-RATIO STATUS AGE").await?;
            let columns = "NAME CLUSTER PREFIXES TTL TIERS ENTRIES HIT-RATIO WARM-UP READY AGE";
            let policy = row(namespace, "cpol", columns).await?;
            // Two copies of 20 MB are 13% of three budgets of 101 MiB, before each entry's overhead.
            ensure!((10..=20).contains(&percent(&cluster["MEMORY"])?), "{cluster:?}");
            for row in [&cluster, &policy] {
                ensure!((73..=77).contains(&percent(&row["HIT-RATIO"])?), "{row:?}");
            }
            ensure!(policy["ENTRIES"] == "20k", "{policy:?}");
            Ok((cluster, policy))
        })
        .await?;

        ensure!(["NAME", "READY", "COPIES"].map(|name| &cluster[name]) == ["shop", "3/3", "2"], "{cluster:?}");
        ensure!(!cluster["STATUS"].is_empty(), "{cluster:?}");
        let shown = ["NAME", "CLUSTER", "PREFIXES", "TTL", "TIERS", "READY"].map(|name| &policy[name]);
        ensure!(shown == ["products", "shop", "product:", "5m", "L2", "True"], "{policy:?}");
        let category = namespace.kubectl(&["get", "epsilon", "--output=name"]).await?;
        ensure!(category.lines().count() == 2, "the category epsilon lists {category}");
        Ok(())
    })
}

#[test]
#[ignore = "make e2e"]
fn pods_run_restricted_under_an_arbitrary_uid() -> Result<()> {
    scenario(async |namespace| {
        const UID: u32 = 1_000_680_000;
        let template = json!({"spec": {"securityContext": {"runAsUser": UID, "runAsGroup": 0, "fsGroup": UID}}});
        let cache = Cache::start(namespace, json!({"replicas": 2, "podTemplate": template})).await?;

        let pod = &namespace.objects(Kind::POD).get("shop-0").await?["spec"];
        let container = &pod["containers"][0]["securityContext"];
        ensure!(pod["securityContext"]["runAsUser"] == UID && container["runAsUser"].is_null(), "{pod}");
        ensure!(container["readOnlyRootFilesystem"] == true && pod["automountServiceAccountToken"] == false, "{pod}");
        Dataset::small().store_in(&cache).await?.ensure_intact(&cache).await
    })
}

/// The first row of `kubectl get`, by heading. Cells may be empty or hold spaces, so they are cut by position.
async fn row(namespace: &Namespace, kind: &str, headings: &str) -> Result<BTreeMap<String, String>> {
    let table = namespace.kubectl(&["get", kind]).await?;
    let (header, mut line) = table.trim_end().split_once('\n').context("the table has no row")?;
    ensure!(header.split_whitespace().eq(headings.split(' ')), "the columns are {header}");
    let mut cells = BTreeMap::new();
    for heading in headings.rsplit(' ') {
        let (rest, cell) = line.split_at(header.find(heading).context("the headings were checked")?);
        cells.insert(heading.to_owned(), cell.trim().to_owned());
        line = rest;
    }
    Ok(cells)
}

fn percent(cell: &str) -> Result<u32> {
    cell.strip_suffix('%').and_then(|number| number.parse().ok()).with_context(|| format!("{cell:?} is no percentage"))
}
