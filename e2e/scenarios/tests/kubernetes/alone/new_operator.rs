//! What an operator that has just started does not do.

use anyhow::{Result, ensure};
use epsilon_scenarios::wait::eventually;
use epsilon_scenarios::{Cache, Kind, scenario_alone};
use serde_json::{Value, json};

use crate::warm_up::{add_table, ensure_not_run_again, job_of};

const BALLAST_SECRETS: u64 = 32;
const BALLAST_BYTES: u64 = 1_000_000;

#[test]
#[ignore = "make e2e"]
fn a_new_operator_repeats_no_warm_up_and_holds_no_secret_that_is_not_named() -> Result<()> {
    scenario_alone(async |namespace| {
        let (operator, secrets) = (namespace.kubernetes.operator(), namespace.objects(Kind::SECRET));
        secrets.create("reader", json!({"stringData": {"password": "first"}})).await?;
        let spec = json!({"replicas": 1, "auth": {"users": [{"name": "reader", "secretName": "reader"}]}});
        let (cache, table) = (Cache::start(namespace, spec).await?, add_table(namespace).await?);
        let policy = cache.add_policy("countries", "country:", json!({"warmup": {"source": {"file": table}}})).await?;
        let run = policy.await_warm_up("Succeeded", &Value::Null).await?;
        let mut reader = cache.service().await?.with_login("reader", "first").connect().await?;

        operator.stop().await?;
        namespace.objects(Kind::JOB).delete(job_of(&run)).await?;
        policy.edit(json!({"ttl": {"max": "1h"}})).await?;
        operator.start().await?;
        ensure_not_run_again(namespace, &policy, &run).await?;
        ensure!(reader.get("country:JP").await?.is_some());

        let leader = operator.leader().await?;
        let (bytes_before, ballast) = (leader.peak_resident_bytes()?, "x".repeat(BALLAST_BYTES as usize));
        for index in 0..BALLAST_SECRETS {
            secrets.create(&format!("ballast-{index}"), json!({"stringData": {"ballast": ballast}})).await?;
        }
        // The operator hears of this change after those.
        secrets.patch("reader", json!({"stringData": {"password": "second"}})).await?;
        let renewed = cache.service().await?.with_login("reader", "second");
        eventually("the new password", async || Ok(renewed.connect().await?)).await?;
        let growth_bytes = leader.peak_resident_bytes()? - bytes_before;
        ensure!(growth_bytes < BALLAST_SECRETS * BALLAST_BYTES / 2, "the operator grew by {growth_bytes} bytes");
        Ok(())
    })
}
