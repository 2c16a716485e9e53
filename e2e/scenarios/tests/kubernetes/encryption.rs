//! An encrypted volume and an issued certificate, on a cluster with the longest name that one can have.

use anyhow::{Result, ensure};
use epsilon_scenarios::wait::eventually;
use epsilon_scenarios::{Cache, Dataset, Kind, scenario};
use serde_json::{Value, json};

#[test]
#[ignore = "make e2e"]
fn disk_keys_rotate_by_id_and_a_missing_one_is_named_and_destroys_nothing() -> Result<()> {
    scenario(async |namespace| {
        let (secrets, [first, second]) = (namespace.objects(Kind::SECRET), ["1", "2"].map(|digit| digit.repeat(64)));
        let spec = json!({"replicas": 1, "tls": {}, "l3": {"size": "1Gi", "encryption": {"secretName": "keys"}}});
        let cache = Cache::create(namespace, &"n".repeat(52), spec).await?;
        let stall = cache.await_stalled("SecretNotFound").await?;
        ensure!(stall.contains("spec.l3.encryption.secretName") && cache.pods().await?.is_empty(), stall);

        secrets.create("keys", json!({"stringData": {"first": first}})).await?;
        cache.await_settled().await?;
        let rules = json!({"tiers": ["L2", "L3"], "write": {"mode": "Around"}});
        let (policy, data) = (cache.add_policy("durable", "", rules).await?, Dataset::new("kept:", 100, 100));
        let (pods, mut client) = (cache.pods().await?, cache.connect().await?);
        data.write(&mut client).await?;
        policy.edit(json!({"warmup": {"source": {"l3": {}}}})).await?;
        let run = policy.await_warm_up("Succeeded", &Value::Null).await?;
        ensure!(run["loaded"] == 100, "{run}");

        secrets.patch("keys", json!({"stringData": {"second": second, "current": "second"}})).await?;
        secrets.delete(&format!("{}-issued-tls", cache.name)).await?;
        eventually("the new key and a new certificate", async || {
            let tiers: String = client.call(&["INFO", "tiers"]).await?;
            ensure!(tiers.contains("disk_key_id:second"), tiers);
            ensure!(cache.connect().await?.certificate != client.certificate, "the certificate is the old one");
            Ok(())
        })
        .await?;
        cache.ensure_pods_are(&pods).await?;

        cache.change(json!({"replicas": 0})).await?;
        secrets.patch("keys", json!({"data": {"second": null, "current": null}})).await?;
        cache.edit(json!({"replicas": 1})).await?;
        let stall = cache.await_stalled("PodFailing").await?;
        ensure!(stall.contains(r#"encrypted with key "second", which is not among ["first"]"#), stall);

        secrets.patch("keys", json!({"data": {"first": null}, "stringData": {"second": second}})).await?;
        // This spares the wait for the kubelet's next try.
        namespace.objects(Kind::POD).delete(&pods[0].name).await?;
        cache.await_settled().await?;
        data.ensure_intact(&cache).await
    })
}
