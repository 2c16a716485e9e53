//! Warm-ups, with the events, the audit trail and the NetworkPolicy of the cluster that they fill.

use anyhow::{Context, Result, ensure};
use epsilon_scenarios::wait::eventually;
use epsilon_scenarios::{Cache, Connection, Kind, Namespace, Policy, scenario};
use serde_json::{Value, json};

use crate::http::{SIGNING_KEY, send_event};

#[test]
#[ignore = "make e2e"]
fn warm_ups_run_once_for_each_change_and_on_schedule_and_say_why_they_fail() -> Result<()> {
    scenario(async |namespace| {
        namespace.objects(Kind::SECRET).create("signing", json!({"stringData": {"key": SIGNING_KEY}})).await?;
        let spec = json!({
            "replicas": 2,
            "events": [{"name": "catalog", "webhook": {"secretName": "signing"}}],
            "audit": {"level": "Writes"},
            "networkPolicy": {"from": [{"podSelector": {"matchLabels": {"app": "checkout"}}}]},
        });
        let cache = Cache::start(namespace, spec).await?;
        let (pods, table) = (cache.pods().await?, add_table(namespace).await?);
        let unscheduled = async {
            once_for_each_change(namespace, &cache, &table).await?;
            from_another_redis(namespace, &cache).await?;
            network_policy_admits_the_jobs_and_the_operator(namespace, &cache).await
        };
        tokio::try_join!(on_schedule(namespace, &cache, &table), unscheduled)?;

        let log = namespace.kubectl(&["logs", "--selector=cache.epsilon.dev/cluster=shop", "--tail=-1"]).await?;
        ensure!(log.lines().any(|line| line.contains(r#""audit":true"#) && line.contains("country:JP")), "{log}");
        ensure!(!log.contains("Japan") && !log.contains(SIGNING_KEY), "{log}");
        cache.ensure_pods_are(&pods).await
    })
}

/// Makes a ConfigMap with a table of two rows and a list of their keys, and returns the table as a policy names it.
pub async fn add_table(namespace: &Namespace) -> Result<Value> {
    let files = json!({"all.csv": "Code;Name\r\nJP;Japan\r\nPE;Peru\r\n", "keys.txt": "JP\nPE\n"});
    namespace.objects(Kind::CONFIG_MAP).create("countries", json!({"data": files})).await?;
    Ok(json!({"configMapName": "countries", "key": "all.csv", "keyColumn": "code", "valueColumn": "name"}))
}

/// After an edit outside the `warmup` block. The operator would make a Job before it calls the policy applied.
pub async fn ensure_not_run_again(namespace: &Namespace, policy: &Policy, run: &Value) -> Result<()> {
    policy.await_applied().await?;
    let jobs = namespace.kubectl(&["get", "jobs", "--output=name"]).await?;
    let shown = policy.await_warm_up("Succeeded", &Value::Null).await?;
    ensure!(!jobs.contains("countries") && shown == *run, "the status has {shown}, and the Jobs are {jobs}");
    Ok(())
}

pub fn job_of(run: &Value) -> &str {
    run["job"].as_str().unwrap_or_default()
}

async fn once_for_each_change(namespace: &Namespace, cache: &Cache<'_>, table: &Value) -> Result<()> {
    let policy = cache.add_policy("countries", "country:", json!({"warmup": {"source": {"file": table}}})).await?;
    let (first, mut client) = (policy.await_warm_up("Succeeded", &Value::Null).await?, cache.connect().await?);
    ensure!(first["loaded"] == 2 && first["completionTime"].is_string(), "{first}");
    ensure!(client.get("country:JP").await?.as_deref() == Some("Japan"));
    let row = namespace.kubectl(&["get", "cachepolicy", "countries"]).await?;
    ensure!(row.contains("WARM-UP") && row.contains("Succeeded"), "{row}");

    client.call::<()>(&["DEL", "country:JP"]).await?;
    client.set("country:PE", "newer").await?;
    namespace.objects(Kind::JOB).delete(job_of(&first)).await?;
    let synced = json!({
        "apiVersion": "cache.epsilon.dev/v1alpha1", "kind": "CachePolicy",
        "metadata": {"name": "countries", "labels": {"chart": "2"}},
        "spec": {"cluster": "shop", "prefixes": ["country:"], "ttl": {"max": "1h"}, "warmup": {"source": {"file": table}}},
    });
    namespace.apply(&synced).await?;
    ensure_not_run_again(namespace, &policy, &first).await?;

    policy.edit(json!({"warmup": {"batchSize": 1}})).await?;
    let second = policy.await_warm_up("Succeeded", &first).await?;
    ensure!(second["loaded"] == 1 && second["skipped"] == 1, "{second}");
    ensure!(client.call::<Vec<String>>(&["MGET", "country:JP", "country:PE"]).await? == ["Japan", "newer"]);

    policy.edit(json!({"warmup": {"source": {"file": {"keyColumn": "iso"}}}})).await?;
    let (failed, event) =
        (policy.await_warm_up("Failed", &second).await?, namespace.await_event("WarmUpFailed").await?);
    let cause = r#"all.csv, line 1: no column is named "iso""#;
    ensure!(event.contains(job_of(&failed)) && event.contains(cause), "{event}");
    ensure!(failed["message"].as_str().is_some_and(|message| message.contains(cause)), "{failed}");

    policy.edit(json!({"warmup": null})).await?;
    namespace.objects(Kind::JOB).await_gone(job_of(&failed)).await
}

/// The cache's own database 1 stands in for the other server.
async fn from_another_redis(namespace: &Namespace, cache: &Cache<'_>) -> Result<()> {
    let (mut source, login) = (cache.connect().await?, json!({"password": cache.service().await?.password}));
    source.call::<()>(&["SELECT", "1"]).await?;
    source.set("moved:1", "old").await?;
    namespace.objects(Kind::SECRET).create("login", json!({"stringData": login})).await?;

    let from = |secret| {
        let server = json!({"url": format!("redis://shop.{}.svc:6379/1", namespace.name), "secretName": secret});
        json!({"databases": [0], "warmup": {"source": {"redis": server}}})
    };
    let policy = Policy::create(namespace, "moved", "shop", "moved:", from("signing")).await?;
    let refusal = policy.await_held_back("SecretUnusable").await?;
    ensure!(refusal.contains("guards the cluster"), refusal);
    policy.edit(from("shop-connection")).await?;
    let refusal = policy.await_held_back("SecretUnusable").await?;
    ensure!(refusal.contains("the operator's own"), refusal);

    policy.edit(from("login")).await?;
    policy.await_warm_up("Succeeded", &Value::Null).await?;
    ensure!(cache.connect().await?.get("moved:1").await?.as_deref() == Some("old"));
    Ok(())
}

/// The local Kubernetes enforces none, so this shows only that its selectors find the right pods.
async fn network_policy_admits_the_jobs_and_the_operator(namespace: &Namespace, cache: &Cache<'_>) -> Result<()> {
    let policies = namespace.objects(Kind::NETWORK_POLICY);
    let rules = policies.get("shop").await?["spec"]["ingress"].take();
    ensure!(rules[0]["from"][1]["podSelector"]["matchLabels"]["app"] == "checkout", "{rules}");
    for (peer, wanted) in [(&rules[0]["from"][0], "moved-warmup"), (&rules[1]["from"][1], "epsilon-operator")] {
        let labels = peer["podSelector"]["matchLabels"].as_object().context("it selects no pods")?;
        let labels: Vec<_> =
            labels.iter().filter_map(|(key, value)| Some(format!("{key}={}", value.as_str()?))).collect();
        let home = peer["namespaceSelector"]["matchLabels"]["kubernetes.io/metadata.name"].as_str();
        let list = ["get", "pods", "--namespace", home.unwrap_or(&namespace.name), "--selector", &labels.join(",")];
        let pods = namespace.kubernetes.kubectl(&list).await?;
        ensure!(pods.contains(wanted), "{peer} selects {pods}");
    }
    cache.edit(json!({"networkPolicy": null})).await?;
    policies.await_gone("shop").await
}

/// Under the longest name that a policy can have.
async fn on_schedule(namespace: &Namespace, cache: &Cache<'_>, table: &Value) -> Result<()> {
    let name = format!("top.{}", "n".repeat(249));
    let keys = json!({"configMapName": "countries", "key": "keys.txt"});
    let rules = json!({
        "origin": {"file": table},
        "invalidation": {"rules": [{"source": "catalog", "prefix": "top:"}]},
        "warmup": {"source": {"keys": keys}, "schedule": "* * * * *", "timeZone": "Asia/Tokyo"},
    });
    let (policy, mut client) = (cache.add_policy(&name, "top:", rules).await?, cache.connect().await?);
    policy.await_warm_up("Succeeded", &Value::Null).await?;
    client.set("top:unlisted", "value").await?;
    ensure!(count_listed(&mut client).await? == 2);

    // A sender tries again if it is told that the invalidation is not confirmed yet.
    eventually("the event to be taken", async || send_event(&cache.pod(0).await?, "one", "{}").await).await?;
    ensure!(client.call::<u8>(&["EXISTS", "top:unlisted"]).await? == 0, "the event removed nothing");
    let schedule = eventually("a scheduled run to fill the cache again", async || {
        let run = namespace.objects(Kind::CACHE_POLICY).status(&name).await?["warmUp"].take();
        let owner = namespace.objects(Kind::JOB).get(job_of(&run)).await?["metadata"]["ownerReferences"][0].take();
        ensure!(owner["kind"] == "CronJob" && run["result"] == "Succeeded", "the latest is {run}");
        ensure!(count_listed(&mut client).await? == 2, "keys are missing after {run}");
        owner["name"].as_str().map(str::to_owned).context("the owner has no name")
    })
    .await?;
    let cron_jobs = namespace.objects(Kind::CRON_JOB);
    ensure!(cron_jobs.get(&schedule).await?["spec"]["timeZone"] == "Asia/Tokyo");
    policy.edit(json!({"mode": "Bypass"})).await?;
    cron_jobs.await_gone(&schedule).await
}

/// Unlike a `GET`, this does not load them.
async fn count_listed(client: &mut Connection) -> Result<u8> {
    Ok(client.call(&["EXISTS", "top:JP", "top:PE"]).await?)
}
