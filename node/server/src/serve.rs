//! `epsilon-node serve`: start, and stop. The main thread accepts connections on the `ports`, and does the
//! administration.

mod ports;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use epsilon_control::NodeId;
use epsilon_link::Credentials;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::client::{Port, serve_client};
use crate::disk::{self, DiskTier};
use crate::node::{Addresses, Blueprint, Node};
use crate::options::{Membership, Serve};
use crate::peers::{Cluster, beat, pace_copies, serve_internal};
use crate::tls::Tls;
use crate::workers::Workers;
use crate::{alone, events, health, http, memory, upkeep, warming};
use ports::{accept, accept_http, accept_tls, allow_open_files, listen};

const CREDENTIALS_INTERVAL: Duration = Duration::from_secs(10);
/// Kubernetes takes a pod out of its Service while it sends SIGTERM, not before.
const SERVICE_LAG: Duration = Duration::from_millis(1500);
/// Lettuce reads the slots at most every five seconds, and comes back to be redirected until it has.
const REDIRECT_PATIENCE: Duration = Duration::from_secs(7);
const REDIRECT_LULL: Duration = Duration::from_secs(1);
const DRAIN_PATIENCE: Duration = Duration::from_secs(5);

pub async fn serve(options: Serve) -> Result<()> {
    if options.data_dir.is_some() {
        disk::restrain_malloc();
    }
    let mut stop = StopSignals::new()?;
    let ip = bind_address(&options)?;
    let tls = options.tls_dir.clone().map(Tls::start).transpose().context("cannot use --tls-dir")?;
    allow_open_files();
    let plain = listen(ip, options.port, "--port")?;
    let clustered = listen(ip, options.cluster_port, "--cluster-port")?;
    let web = listen(ip, options.http_port, "--http-port")?;
    let internal =
        options.membership.as_ref().map(|_| listen(ip, options.internal_port, "--internal-port")).transpose()?;
    let mut announced = options.membership.as_ref().map(|membership| membership.announce);
    if let Some((address, listener)) =
        announced.as_mut().zip(internal.as_ref()).filter(|(address, _)| address.port() == 0)
    {
        address.set_port(listener.local_addr()?.port());
    }
    let addresses = Addresses { plain: plain.local_addr()?, cluster: clustered.local_addr()?, internal: announced };
    let node = Node::new(blueprint(&options, addresses)?);
    node.disk.iter().try_for_each(|disk| disk.start(&node))?;
    let workers = Arc::new(Workers::start(options.threads.into()).context("cannot start the data threads")?);
    for first in 0..options.threads.into() {
        let shards = (first..node.shards.len()).step_by(options.threads.into()).collect();
        workers.spawn(|_| upkeep::tend(node.clone(), shards));
    }
    workers.spawn(|_| memory::govern(node.clone(), workers.clone()));
    memory::start_releasing().context("cannot start the thread that releases memory")?;

    tokio::spawn(warming::at_start(node.clone()));
    tokio::spawn(health::watch(node.clone()));

    let cluster = match options.membership.zip(internal) {
        Some((membership, listener)) => Some(join(&node, &workers, membership, listener)?),
        None => alone::start(&node, options.policies, options.password).map(|()| None)?,
    };
    tokio::spawn(events::tend(node.clone(), workers.clone()));
    let acceptors = [(plain, Port::Plain), (clustered, Port::Cluster)].map(|(listener, port)| {
        let (node, workers) = (node.clone(), workers.clone());
        match tls.clone() {
            Some(tls) => tokio::spawn(accept_tls(listener, workers, node, port, tls)),
            None => accept(listener, workers, move |socket, worker| {
                let served = serve_client(node.clone(), socket, worker, port);
                async { _ = served.await }
            }),
        }
    });
    let http_address = web.local_addr()?;
    let router = http::router(http::Subject { node: node.clone(), workers, cluster: cluster.clone() });
    tokio::spawn(accept_http(web, http::Server::new(router, tls)));
    let Addresses { plain, cluster: cluster_address, internal } = addresses;
    let internal = internal.map(tracing::field::display);
    tracing::info!(id = %node.id, %plain, cluster = %cluster_address, http = %http_address, internal, "listening");
    memory::unmap_start_up();

    stop.next().await;
    tracing::info!("stopping");
    tokio::select! {
        () = wind_down(&node, cluster.as_deref(), &acceptors) => tracing::info!("stopped"),
        () = stop.next() => tracing::warn!("told again to stop; not waiting any longer"),
    }
    let flush = tokio::task::spawn_blocking(move || node.audit.flush());
    if timeout(DRAIN_PATIENCE, flush).await.is_err() {
        // The runtime would wait for the write for ever.
        std::process::exit(0);
    }
    Ok(())
}

/// Hands every partition off, lets the clients' requests finish, and lets the replicas have the last writes.
async fn wind_down(node: &Node, cluster: Option<&Cluster>, acceptors: &[JoinHandle<()>]) {
    if let Some(cluster) = cluster {
        let mut directions = node.directions.load(Relaxed);
        tokio::join!(cluster.control.leave(node), sleep(SERVICE_LAG));
        let clients_have_left = async {
            while std::mem::replace(&mut directions, node.directions.load(Relaxed)) != directions {
                sleep(REDIRECT_LULL).await;
            }
        };
        _ = timeout(REDIRECT_PATIENCE, clients_have_left).await;
    }
    acceptors.iter().for_each(JoinHandle::abort);
    node.clients.close_all();
    let drained = async {
        while node.clients.count() > 0
            || node.each_shard().any(|shard| !shard.replicator.is_drained() || shard.store.is_sweeping())
        {
            sleep(Duration::from_millis(5)).await;
        }
    };
    _ = timeout(DRAIN_PATIENCE, drained).await;
    if let Some(disk) = &node.disk {
        disk.flush(node).await;
    }
}

fn join(
    node: &Arc<Node>,
    workers: &Arc<Workers>,
    membership: Membership,
    listener: TcpListener,
) -> Result<Arc<Cluster>> {
    let load = move || Credentials::load(&membership.cluster_uid, &membership.internal_tls_dir).map(Arc::new);
    node.peers.credentials.store(Some(load()?));
    let cluster = Arc::new(Cluster::new(node.clone(), workers.clone()));
    workers.spawn(|_| beat(cluster.clone()));
    workers.spawn(|_| pace_copies(cluster.clone()));
    let (served, node) = (cluster.clone(), node.clone());
    accept(listener, workers.clone(), move |socket, _| serve_internal(served.clone(), socket));
    // The kubelet swaps renewed certificates in under the running process.
    tokio::spawn(async move {
        loop {
            sleep(CREDENTIALS_INTERVAL).await;
            match load() {
                Ok(credentials) => node.peers.credentials.store(Some(credentials)),
                Err(error) => tracing::warn!(%error, "keeping the earlier internal certificate"),
            }
        }
    });
    Ok(cluster)
}

fn blueprint(options: &Serve, addresses: Addresses) -> Result<Blueprint> {
    let membership = options.membership.as_ref();
    let random = || std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0);
    let open = |directory| DiskTier::open(directory, options);
    Ok(Blueprint {
        id: NodeId { ordinal: membership.map_or(0, |membership| membership.ordinal), incarnation: random() },
        addresses,
        partitioning: options.partitions,
        hash_seed: membership.map_or_else(random, |member| xxhash_rust::xxh3::xxh3_64(member.cluster_uid.as_bytes())),
        memory_bytes: options.memory,
        threads: options.threads.into(),
        disk: options.data_dir.as_deref().map(open).transpose()?,
    })
}

fn bind_address(options: &Serve) -> Result<IpAddr> {
    Ok(match (options.bind, &options.membership) {
        (Some(ip), None) if !ip.is_loopback() && options.password.is_none() && !options.allow_no_password => {
            bail!("--bind {ip} would let anyone on the network in: set CACHE_PASSWORD, or pass --allow-no-password")
        }
        (Some(ip), _) => ip,
        (None, None) => Ipv4Addr::LOCALHOST.into(),
        (None, Some(membership)) if membership.announce.is_ipv6() => Ipv6Addr::UNSPECIFIED.into(),
        (None, Some(_)) => Ipv4Addr::UNSPECIFIED.into(),
    })
}

struct StopSignals([tokio::signal::unix::Signal; 2]);

impl StopSignals {
    fn new() -> Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}
