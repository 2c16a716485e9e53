//! The objects that a cluster owns: kept as they should be, left alone otherwise, and gone when it is.

use std::time::Duration;

use anyhow::{Result, ensure};
use epsilon_scenarios::wait::{during, eventually, throughout};
use epsilon_scenarios::{Cache, Dataset, Kind, Namespace, Operator, scenario};
use serde_json::{Value, json};

async fn delete_and_await_return(namespace: &Namespace, kind: Kind, name: &str) -> Result<()> {
    let objects = namespace.objects(kind);
    let old = objects.get(name).await?;
    objects.delete(name).await?;
    eventually(&format!("{kind:?} {name} to be put back"), async || {
        ensure!(objects.get(name).await?["metadata"]["uid"] != old["metadata"]["uid"], "the old one is still there");
        Ok(())
    })
    .await
}

/// The same field of every child of `shop`.
async fn of_children(namespace: &Namespace, pointer: &str) -> Result<Vec<Option<Value>>> {
    Ok(namespace.children_of("shop").await?.iter().map(|child| child.pointer(pointer).cloned()).collect())
}

#[test]
#[ignore = "make e2e"]
fn a_deleted_child_is_put_back() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({"replicas": 2})).await?;
        let data = Dataset::small().store_in(&cache).await?;

        for (kind, name) in [
            (Kind::SERVICE, "shop"),
            (Kind::SERVICE, "shop-nodes"),
            (Kind::DISRUPTION_BUDGET, "shop"),
            (Kind::CONFIG_MAP, "shop-map"),
            (Kind::SECRET, "shop-connection"),
            (Kind::SECRET, "shop-internal-tls"),
        ] {
            delete_and_await_return(namespace, kind, name).await?;
        }
        cache.await_settled().await?;
        data.ensure_intact(&cache).await?;

        // The pods go with their StatefulSet, and the keys with the pods.
        let pods = cache.pods().await?;
        delete_and_await_return(namespace, Kind::SECRET, "shop-internal-ca").await?;
        delete_and_await_return(namespace, Kind::STATEFUL_SET, "shop").await?;
        for pod in &pods {
            cache.await_successor_of(pod).await?;
        }
        cache.await_settled().await?;
        Dataset::new("later:", 1000, 100).store_in(&cache).await?.ensure_intact(&cache).await
    })
}

#[test]
#[ignore = "make e2e"]
fn an_edited_child_is_put_back() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({"replicas": 2})).await?;
        let data = Dataset::small().store_in(&cache).await?;

        for (kind, name, edit) in [
            (Kind::SERVICE, "shop", json!({"spec": {"selector": {"cache.epsilon.dev/cluster": "other"}}})),
            (Kind::DISRUPTION_BUDGET, "shop", json!({"spec": {"selector": {"matchLabels": {"app": "other"}}}})),
            (Kind::STATEFUL_SET, "shop", json!({"spec": {"replicas": 3}})),
            (Kind::STATEFUL_SET, "shop", json!({"spec": {"template": {"spec": {"terminationGracePeriodSeconds": 1}}}})),
            (Kind::SECRET, "shop-connection", json!({"stringData": {"port": "1"}})),
        ] {
            let objects = namespace.objects(kind);
            let before = objects.get(name).await?;
            objects.patch(name, edit.clone()).await?;
            eventually(&format!("{edit} to be undone"), async || {
                let now = objects.get(name).await?;
                ensure!(now["spec"] == before["spec"] && now["data"] == before["data"], "{now}");
                Ok(())
            })
            .await?;
        }
        cache.await_settled().await?;
        data.ensure_intact(&cache).await
    })
}

#[test]
#[ignore = "make e2e"]
fn a_cluster_named_after_the_service_of_another_waits_until_that_is_gone() -> Result<()> {
    scenario(async |namespace| {
        Cache::start(namespace, json!({"replicas": 1})).await?;
        let later = Cache::create(namespace, "shop-nodes", json!({"replicas": 1})).await?;
        let message = later.await_stalled("NameTaken").await?;
        ensure!(message.contains("CacheCluster shop needs the Service shop-nodes"), "{message}");
        ensure!(later.pods().await?.is_empty());

        namespace.objects(Kind::CACHE_CLUSTER).delete("shop").await?;
        later.await_settled().await
    })
}

#[test]
#[ignore = "make e2e"]
fn deleting_a_cluster_leaves_nothing_behind() -> Result<()> {
    scenario(async |namespace| {
        Cache::start(namespace, json!({})).await?;
        namespace.kubectl(&["delete", "cachecluster", "shop", "--timeout=30s"]).await?;
        eventually("the namespace to be empty", async || namespace.ensure_empty().await).await
    })
}

#[test]
#[ignore = "make e2e"]
fn a_foreground_deletion_ends_and_no_child_is_made_again() -> Result<()> {
    scenario(async |namespace| {
        Cache::start(namespace, json!({})).await?;
        let uids = async || {
            let kinds = "statefulsets,services,pdb,secrets,configmaps";
            namespace.kubectl(&["get", kinds, "--output=jsonpath={.items[*].metadata.uid}"]).await
        };
        let before = uids().await?;

        let delete = ["delete", "cachecluster", "shop", "--cascade=foreground", "--timeout=60s"];
        during(namespace.kubectl(&delete), async || {
            ensure!(uids().await?.split_whitespace().all(|uid| before.contains(uid)), "a child was made again");
            Ok(())
        })
        .await?;
        eventually("the namespace to be empty", async || namespace.ensure_empty().await).await
    })
}

#[test]
#[ignore = "make e2e"]
fn labels_on_the_cluster_touch_no_child() -> Result<()> {
    scenario(async |namespace| {
        let cache = Cache::start(namespace, json!({"replicas": 2})).await?;
        let pods = cache.pods().await?;
        let (labels, specs) =
            (of_children(namespace, "/metadata/labels").await?, of_children(namespace, "/spec").await?);

        for (version, delay) in [("1.0.0", "2m"), ("1.0.1", "3m")] {
            let chart = json!({"helm.sh/chart": format!("shop-{version}"), "app.kubernetes.io/version": version});
            namespace.objects(Kind::CACHE_CLUSTER).patch("shop", json!({"metadata": {"labels": chart}})).await?;
            // Labels do not count as a generation. This edit does, so its being observed shows that they were too.
            cache.change(json!({"failover": {"replaceAfter": delay}})).await?;
        }
        ensure!(of_children(namespace, "/metadata/labels").await? == labels);
        ensure!(of_children(namespace, "/spec").await? == specs);
        cache.ensure_pods_are(&pods).await
    })
}

#[test]
#[ignore = "make e2e"]
fn a_cluster_at_rest_gets_no_write_and_keeps_foreign_fields() -> Result<()> {
    scenario(async |namespace| {
        let writes = OperatorWrites::count_in(namespace).await?;
        let cache = Cache::start(namespace, json!({"replicas": 2})).await?;
        cache.add_policy("products", "product:", json!({})).await?;
        eventually("the first live figures", async || {
            let policy = namespace.objects(Kind::CACHE_POLICY).status("products").await?;
            ensure!(cache.status().await?["memory"] != "" && policy["entries"] != "");
            Ok(())
        })
        .await?;

        let (services, before) = (namespace.objects(Kind::SERVICE), writes.so_far().await?);
        ensure!(before > 0, "the operator's writes are not being counted");
        let foreign = json!({"annotations": {"example.com/balancer": "7"}, "finalizers": ["example.com/balancer"]});
        services.patch("shop", json!({"metadata": foreign})).await?;
        let at_rest = services.get("shop").await?;
        throughout(Duration::from_secs(120), "the Service to stay as it is", async || {
            ensure!(services.get("shop").await? == at_rest);
            Ok(())
        })
        .await?;
        let written = writes.so_far().await? - before;
        ensure!(written == 0, "the operator wrote {written} times");

        cache.change(json!({"service": {"labels": {"team": "checkout"}}})).await?;
        let metadata = &services.get("shop").await?["metadata"];
        services.patch("shop", json!({"metadata": {"finalizers": null}})).await?;
        ensure!(metadata["labels"]["team"] == "checkout", "{metadata}");
        ensure!(metadata["annotations"]["example.com/balancer"] == "7", "{metadata}");
        ensure!(metadata["finalizers"] == foreign["finalizers"], "{metadata}");
        Ok(())
    })
}

/// Counts the operator's writes in a namespace, even those that change nothing and so leave no new `resourceVersion`:
/// an admission policy audits each, and the API server has a metric of the audits.
struct OperatorWrites<'a>(&'a Namespace);

impl<'a> OperatorWrites<'a> {
    async fn count_in(namespace: &'a Namespace) -> Result<Self> {
        let any = json!({"apiGroups": ["*"], "apiVersions": ["*"], "resources": ["*/*"], "operations": ["*"]});
        let by_operator = format!("request.userInfo.username == '{}'", Operator::USER);
        let policy = json!({
            "matchConstraints": {"resourceRules": [any]},
            "matchConditions": [{"name": "by-operator", "expression": by_operator}],
            "validations": [{"expression": "false"}],
        });
        namespace.police(policy, "Audit").await?;
        Ok(Self(namespace))
    }

    async fn so_far(&self) -> Result<u64> {
        let metrics = self.0.kubectl(&["get", "--raw", "/metrics"]).await?;
        let counters = metrics.lines().filter(|line| {
            line.starts_with("apiserver_validating_admission_policy_check_total") && line.contains(&self.0.name)
        });
        Ok(counters.filter_map(|line| line.rsplit(' ').next()?.parse::<u64>().ok()).sum())
    }
}
