//! A `CachePolicy`.

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use crate::wait::eventually;
use crate::{Kind, Namespace, Objects};

pub struct Policy {
    name: String,
    policies: Objects,
}

impl Policy {
    /// A policy of `cluster` for one prefix. `rules` is the rest of its spec.
    pub async fn create(
        namespace: &Namespace,
        name: &str,
        cluster: &str,
        prefix: &str,
        mut rules: Value,
    ) -> Result<Self> {
        rules["cluster"] = json!(cluster);
        rules["prefixes"] = json!([prefix]);
        let policies = namespace.objects(Kind::CACHE_POLICY);
        policies.create(name, json!({"spec": rules})).await?;
        Ok(Self { name: name.to_owned(), policies })
    }

    pub async fn edit(&self, spec: Value) -> Result<()> {
        self.policies.patch(&self.name, json!({"spec": spec})).await
    }

    pub async fn delete(self) -> Result<()> {
        self.policies.delete(&self.name).await
    }

    pub async fn await_applied(&self) -> Result<()> {
        self.await_ready_condition(true, "Applied").await.map(drop)
    }

    /// Waits until the status shows a warm-up with this result whose Job is not that of `earlier`, and returns it.
    pub async fn await_warm_up(&self, result: &str, earlier: &Value) -> Result<Value> {
        eventually(&format!("a warm-up of {} to end as {result}", self.name), async || {
            let run = self.policies.status(&self.name).await?["warmUp"].take();
            ensure!(run["result"] == result && run["job"] != earlier["job"], "the latest is {run}");
            Ok(run)
        })
        .await
    }

    /// Waits until it is not Ready for this reason, and returns the message.
    pub async fn await_held_back(&self, reason: &str) -> Result<String> {
        self.await_ready_condition(false, reason).await
    }

    async fn await_ready_condition(&self, holds: bool, reason: &str) -> Result<String> {
        eventually(&format!("the policy {} to report {reason}", self.name), async || {
            let ready = self.policies.condition(&self.name, "Ready").await?;
            ensure!(ready.holds == holds && ready.reason == reason, "Ready is {ready:?}");
            Ok(ready.message)
        })
        .await
    }
}
