//! `manifests/monitoring` under a real Prometheus.

mod prometheus;

use anyhow::{Context, Result, ensure};
use epsilon_scenarios::monitoring::{alerts, dashboard_queries};
use epsilon_scenarios::wait::{during, eventually};
use epsilon_scenarios::{Cache, Connection, Kind, Namespace, Pod, Policy, manifest_path, scenario};
use prometheus::Prometheus;
use serde_json::json;

use crate::http::{SIGNING_KEY, send_event};

#[test]
#[ignore = "make e2e"]
fn prometheus_has_data_for_every_panel_and_every_alert() -> Result<()> {
    scenario(async |namespace| {
        let rendered = namespace.kubernetes.kubectl(&["kustomize", &manifest_path("monitoring")]).await?;
        ensure!(rendered.contains("kind: PrometheusRule") && rendered.contains("epsilon.json:"), "{rendered}");
        let cache = start_with_every_feature(namespace).await?;
        let prometheus = Prometheus::start(namespace).await?;
        let ours = format!(r#"namespace="{}", cache_cluster="shop""#, namespace.name);

        let mut queries = dashboard_queries()?;
        for alert in alerts()? {
            queries.extend(selectors(alert["expr"].as_str().context("an expression")?));
        }
        queries.extend([
            "count(up == 1) == 4".to_owned(),
            "sum(epsilon_operator_leader) == 1".to_owned(),
            format!(r#"epsilon_operator_warmup_loaded_keys{{{ours}, policy="countries"}} == 2"#),
            format!(r#"epsilon_operator_warmups_total{{{ours}, policy="countries", outcome="success"}} == 1"#),
            format!(r#"ALERTS{{{ours}, policy="countries", alertname="EpsilonShadowMismatches"}}"#),
        ]);
        let variables = [
            ("$namespace", &*namespace.name),
            ("$cache_cluster", "shop"),
            ("$policy", ".*"),
            ("$__rate_interval", "1m"),
        ];
        for (variable, value) in variables {
            queries.iter_mut().for_each(|query| *query = query.replace(variable, value));
        }

        let node = cache.pod(0).await?;
        let mut client = cache.connect_to(&node).await?;
        let all_answered = eventually("data for every query", async || {
            let mut empty = Vec::new();
            for query in &queries {
                if !prometheus.has_data(query).await? {
                    empty.push(query.clone());
                }
            }
            queries = empty;
            ensure!(queries.is_empty(), "there is none for {queries:#?}");
            Ok(())
        });
        during(all_answered, async || traffic(&mut client, &node).await).await?;
        prometheus.ensure_every_rule_evaluates().await?;

        namespace.objects(Kind::CACHE_CLUSTER).delete("shop").await?;
        eventually("the operator to drop the cluster's series", async || {
            let query = format!(r#"count({{__name__=~"epsilon_operator_.*", {ours}}})"#);
            ensure!(!prometheus.has_data(&query).await?, "some are left");
            Ok(())
        })
        .await
    })
}

async fn start_with_every_feature(namespace: &Namespace) -> Result<Cache<'_>> {
    let table = json!({"data": {"all.csv": "code,name\nJP,Japan\nPE,Peru\n"}});
    namespace.objects(Kind::CONFIG_MAP).create("countries", table).await?;
    namespace.objects(Kind::SECRET).create("signing", json!({"stringData": {"key": SIGNING_KEY}})).await?;
    let events = json!([{"name": "catalog", "webhook": {"secretName": "signing"}}]);
    let cache = Cache::start(namespace, json!({"replicas": 2, "l3": {"size": "1Gi"}, "events": events})).await?;

    let file = json!({"configMapName": "countries", "key": "all.csv", "keyColumn": "code", "valueColumn": "name"});
    let countries = json!({"mode": "Shadow", "origin": {"file": file}, "warmup": {"source": {"file": file}}});
    let rules = json!([{"source": "catalog", "key": "product:$(sku)"}]);
    let mut policies = Vec::new();
    for (name, prefix, rules) in [
        ("countries", "country:", countries),
        ("products", "product:", json!({"tiers": ["L1", "L2"], "invalidation": {"rules": rules, "timeout": "20s"}})),
        ("archive", "archive:", json!({"tiers": ["L3"]})),
        ("prices", "price:", json!({"mode": "Bypass"})),
    ] {
        policies.push(Policy::create(namespace, name, "shop", prefix, rules).await?);
    }
    for policy in policies {
        policy.await_applied().await?;
    }
    Ok(cache)
}

/// The origin has none of the countries that it writes, so each comparison is a mismatch.
async fn traffic(client: &mut Connection, node: &Pod) -> Result<()> {
    for prefix in ["country:", "product:", "archive:"] {
        let keys: Vec<_> = (0..40).map(|number| format!("{prefix}{number}")).collect();
        let pairs = keys.iter().flat_map(|key| [key.as_str(), "value"]);
        client.call::<()>(&["MSET"].into_iter().chain(pairs).collect::<Vec<_>>()).await?;
        for key in &keys {
            client.get(key).await?;
        }
    }
    let answer = send_event(node, &fastrand::u64(..).to_string(), r#"{"sku": 1}"#).await?;
    ensure!(answer["state"] == "applied", "{answer}");
    Ok(())
}

/// Each metric that an expression names, with its matchers.
fn selectors(expression: &str) -> impl Iterator<Item = String> {
    expression.match_indices("epsilon_").map(|(start, _)| {
        let rest = &expression[start..];
        let name_end = rest.find(|letter: char| !letter.is_alphanumeric() && letter != '_').unwrap_or(rest.len());
        let matchers_end = rest.find('}').filter(|_| rest[name_end..].starts_with('{'));
        rest[..matchers_end.map_or(name_end, |brace| brace + 1)].to_owned()
    })
}
