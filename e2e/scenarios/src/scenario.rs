//! Runs one test: its turn, its namespace, its deadline, and cleaning up after it.

use std::env;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::json;
use tokio::runtime::Builder;
use tokio::sync::RwLock;
use tokio::time::timeout;

use crate::{Kind, Kubernetes, Namespace, diagnosis};

const DEADLINE: Duration = Duration::from_secs(300);

/// Tests that keep to their namespace share the cluster; the others have it to themselves.
static CLUSTER: RwLock<()> = RwLock::const_new(());

/// Runs a test that keeps to its namespace, beside others like it.
pub fn scenario<T>(test: impl AsyncFnOnce(&Namespace) -> Result<T>) -> Result<T> {
    let _turn = CLUSTER.blocking_read();
    block_on(async { in_new_namespace(Kubernetes::connect().await?, test).await })
}

/// Runs a test that disturbs the operator or a host, and then puts both right.
pub fn scenario_alone<T>(test: impl AsyncFnOnce(&Namespace) -> Result<T>) -> Result<T> {
    let _turn = CLUSTER.blocking_write();
    block_on(async {
        let kubernetes = Kubernetes::connect().await?;
        let outcome = in_new_namespace(kubernetes.clone(), test).await;
        let restored = kubernetes.restore().await.context("restoring the cluster after the test");
        outcome.and_then(|value| restored.map(|()| value))
    })
}

/// Spawned clients get a thread apart from the test's, so that its polling does not delay them.
fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    Builder::new_multi_thread().worker_threads(1).enable_all().build()?.block_on(work)
}

async fn in_new_namespace<T>(kubernetes: Kubernetes, test: impl AsyncFnOnce(&Namespace) -> Result<T>) -> Result<T> {
    let namespace = Namespace::create(kubernetes, json!([])).await?;
    let outcome = timeout(DEADLINE, test(&namespace)).await.context("the test ran out of time").flatten();
    if outcome.is_err() {
        eprintln!("{}", diagnosis::of(&namespace).await);
    }
    if outcome.is_ok() || env::var_os("E2E_KEEP").is_none() {
        let _deleted_by_the_test = namespace.kubernetes.objects(Kind::NAMESPACE).delete(&namespace.name).await;
    }
    outcome
}
