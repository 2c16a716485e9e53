//! `epsilon-operator`: runs the controller for as long as it leads, and stands by otherwise, until it is told to stop.

use std::sync::Arc;

use anyhow::{Context as _, Result};
use clap::Parser;
use epsilon_operator::controller::{self, Context};
use epsilon_operator::events::Events;
use epsilon_operator::leader::Leadership;
use epsilon_operator::options::Options;
use epsilon_operator::platform::Platform;
use epsilon_operator::telemetry::{self, Telemetry};
use epsilon_operator::watch::Caches;
use kube::Client;
use tokio::signal::unix::{SignalKind, signal};
use tracing::info;

#[tokio::main(worker_threads = 2)]
async fn main() -> Result<()> {
    _ = epsilon_link::crypto_provider().install_default();
    let options = Options::parse();
    telemetry::init_logs();
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut leadership = None;
    tokio::select! {
        result = run(&options, &mut leadership) => result?,
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    if let Some(leadership) = leadership {
        leadership.release().await;
    }
    info!("stopped");
    Ok(())
}

async fn run(options: &Options, leadership: &mut Option<Leadership>) -> Result<()> {
    let telemetry = Arc::new(Telemetry::default());
    let listener = telemetry::listen(options.http_port).await.context("cannot listen for health checks")?;
    tokio::spawn(telemetry.clone().serve(listener));
    let client = Client::try_default().await.context("cannot find a Kubernetes cluster")?;
    let node_image = options.node_image(&client).await?;
    let platform = Platform::discover(&client, node_image, options.pod_namespace.clone())
        .await
        .context("cannot list the API groups")?;
    let (caches, mut triggers) = Caches::start(&client, &options.namespaces());
    caches.synced().await;
    telemetry.set_ready();

    let events = Events::spawn(client.clone(), options.pod_name.clone());
    let context = Arc::new(Context { client, caches, events, telemetry, platform });
    let mut controller = controller::Controller::new(context.clone());
    loop {
        let lease = Leadership::acquire(context.client.clone(), &options.pod_namespace, &options.pod_name).await;
        let lease = leadership.insert(lease);
        context.telemetry.set_leader(true);
        tokio::select! {
            () = controller.run(&mut triggers) => return Ok(()),
            () = lease.lost() => {}
        }
        context.telemetry.set_leader(false);
        *leadership = None;
    }
}
