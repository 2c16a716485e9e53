//! Which replica of the operator works: the one that holds the Lease.
//!
//! `kube-lease-manager` writes the Lease. It neither bounds its calls nor says when renewals are failing, so it runs
//! here in short rounds, and the leader believes only the renewals that it reads back from the API server.
//!
//! The Lease saves wasted work; safety does not rest on it. Two leaders cannot store the same epoch of a map.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::coordination::v1::Lease;
use kube::{Api, Client};
use kube_lease_manager::{LeaseManager, LeaseManagerBuilder, LeaseManagerError};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};
use tracing::{info, warn};

pub const LEASE_NAME: &str = "epsilon-operator";
/// How long a standby waits after the last renewal.
const LEASE_DURATION: Duration = Duration::from_secs(9);
const RENEW_EVERY: Duration = Duration::from_secs(2);
/// How long a leader goes on after the last renewal: short of the Lease's duration by what clocks may differ.
const GIVE_UP_AFTER: Duration = Duration::from_secs(7);
const CALL_DEADLINE: Duration = Duration::from_secs(2);
/// The pause between a leader's readings of the Lease, and before anything is tried again.
const PAUSE: Duration = Duration::from_secs(1);

/// Keeps the Lease renewed in the background until it is lost, released or dropped.
pub struct Leadership {
    manager: Arc<LeaseManager>,
    keeper: JoinHandle<()>,
    /// Nothing is sent: the channel closes when the keeper ends.
    keeper_alive: watch::Receiver<()>,
}

impl Leadership {
    /// Waits, through any error, until this process leads. `identity` is the pod's name.
    pub async fn acquire(client: Client, namespace: &str, identity: &str) -> Self {
        // A restarted container has the same pod name, and must not take its predecessor's Lease for its own.
        let holder = format!("{identity}_{:08x}", fastrand::u32(..));
        let manager = loop {
            // A manager sleeps until the Lease expires; only a fresh one notices that it was released early.
            match timeout(CALL_DEADLINE, contend(client.clone(), namespace, &holder)).await {
                Ok(Ok(manager)) => break Arc::new(manager),
                Ok(Err(error)) => {
                    warn!(%error, "cannot contend for the Lease");
                    sleep(PAUSE).await;
                }
                Err(_still_held) => {}
            }
        };
        info!(holder, "leading");

        let (alive, keeper_alive) = watch::channel(());
        let (leases, renewer) = (Api::namespaced(client, namespace), manager.clone());
        let keeper = tokio::spawn(async move {
            tokio::select! {
                reason = await_loss(&leases, &holder) => warn!(holder, reason, "no longer leading"),
                never = renew(&renewer) => match never {},
            }
            drop(alive);
        });
        Self { manager, keeper, keeper_alive }
    }

    /// Resolves when this process must stop acting as leader. Cancel-safe.
    pub async fn lost(&self) {
        let _closed = self.keeper_alive.clone().changed().await;
    }

    /// Lets a standby take over without waiting for the Lease to run out. Stop all work first.
    pub async fn release(self) {
        // The manager clears the holder without looking, and a lost Lease may be another's by now.
        if self.keeper_alive.has_changed().is_err() {
            return;
        }
        self.keeper.abort();
        self.lost().await;
        match timeout(CALL_DEADLINE, self.manager.release()).await {
            Ok(Ok(())) => info!("released the Lease"),
            Ok(Err(error)) => warn!(%error, "cannot release the Lease; it will run out"),
            Err(_) => warn!("releasing the Lease timed out; it will run out"),
        }
    }
}

impl Drop for Leadership {
    fn drop(&mut self) {
        self.keeper.abort();
    }
}

async fn contend(client: Client, namespace: &str, holder: &str) -> Result<LeaseManager, LeaseManagerError> {
    let manager = LeaseManagerBuilder::new(client, LEASE_NAME)
        .with_namespace(namespace)
        .with_identity(holder)
        .with_duration(LEASE_DURATION.as_secs())
        .with_grace((LEASE_DURATION - RENEW_EVERY).as_secs())
        .build()
        .await?;
    while !manager.changed().await? {}
    Ok(manager)
}

/// The manager renews for as long as it is asked for a change. Each round cuts short a call that hangs.
async fn renew(manager: &LeaseManager) -> Infallible {
    loop {
        if let Ok(Err(error)) = timeout(CALL_DEADLINE, manager.changed()).await {
            warn!(%error, "cannot renew the Lease");
            sleep(PAUSE).await;
        }
    }
}

/// Returns why the Lease can no longer be counted on.
async fn await_loss(leases: &Api<Lease>, holder: &str) -> &'static str {
    // The claim was made within the round that has just ended.
    let mut give_up_at = Instant::now() + GIVE_UP_AFTER - CALL_DEADLINE;
    while Instant::now() < give_up_at {
        if let Ok(Ok(lease)) =
            timeout_at(give_up_at.min(Instant::now() + CALL_DEADLINE), leases.get_opt(LEASE_NAME)).await
        {
            let ours =
                lease.and_then(|lease| lease.spec).filter(|spec| spec.holder_identity.as_deref() == Some(holder));
            let Some(renewed) = ours.and_then(|spec| spec.renew_time) else {
                return "the Lease was taken or deleted";
            };
            // This process wrote that time, so no other host's clock is involved.
            let age = Duration::try_from(Timestamp::now().duration_since(renewed.0)).unwrap_or_default();
            give_up_at = Instant::now() + GIVE_UP_AFTER.saturating_sub(age);
        }
        sleep_until(give_up_at.min(Instant::now() + PAUSE)).await;
    }
    "the Lease could not be renewed in time"
}
