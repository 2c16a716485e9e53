//! `connect`: a local port. Each connection finds a node anew, so the port outlives any pod.

use std::net::Ipv4Addr;
use std::sync::Arc;

use anyhow::{Context, Result};
use kube::ResourceExt;
use serde::Serialize;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

use super::Which;
use crate::namespace::Namespace;
use crate::screen::{self, Line, Screen, Tone, View};
use crate::tunnel::Access;

/// Each is a connection to the API server too. Further clients wait their turn.
const MAX_CLIENTS: usize = 100;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    which: Which,
    /// The port on 127.0.0.1 [default: any free one]
    #[arg(short, long)]
    port: Option<u16>,
}

#[derive(Serialize)]
struct Door {
    uri: String,
    host: String,
    port: u16,
    password: Option<String>,
}

pub async fn run(options: Options, namespace: &Namespace, screen: &mut Screen) -> Result<()> {
    let cache = options.which.find(namespace).await?;
    let access = Access::read(namespace, &cache).await?;
    // A missing right or node is better told now than to the first client.
    access.open(namespace, &cache).await?;

    let port = options.port.unwrap_or_default();
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await;
    let listener = listener.with_context(|| format!("cannot listen on port {port}"))?;
    let (name, address) = (cache.name_any(), listener.local_addr()?);
    let manner = if access.has_tls() { ", with TLS added on the way" } else { "" };
    let forwarding = Line::from(format!("Forwarding {address} to ")).and(Tone::Strong, &name).and(Tone::Plain, manner);
    screen::remark(&forwarding.and(Tone::Faint, ". Ctrl-C stops it."));
    let uri = format!("redis://{}{address}", access.credentials);
    screen.show_frame(&Door {
        uri,
        host: address.ip().to_string(),
        port: address.port(),
        password: access.password,
    })?;

    let seats = Arc::new(Semaphore::new(MAX_CLIENTS));
    loop {
        let seat = seats.clone().acquire_owned().await?;
        let (client, _) = listener.accept().await.context("cannot accept a connection")?;
        let (namespace, name) = (namespace.clone(), name.clone());
        tokio::spawn(async move {
            if let Err(error) = forward(client, &namespace, &name).await {
                screen::complain("a client was turned away", &error);
            }
            drop(seat);
        });
    }
}

async fn forward(mut client: TcpStream, namespace: &Namespace, name: &str) -> Result<()> {
    let cache = namespace.get(name).await?;
    let (mut node, _) = Access::read(namespace, &cache).await?.open(namespace, &cache).await?;
    client.set_nodelay(true)?;
    // However it ends, the client has seen that for itself.
    _ = tokio::io::copy_bidirectional(&mut client, &mut node).await;
    Ok(())
}

impl View for Door {
    fn lines(&self) -> Vec<Line> {
        vec![Line::of(Tone::Accent, &self.uri)]
    }
}
