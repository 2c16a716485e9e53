//! Sending an event to a node.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use epsilon_events::signature::sign;

use crate::server::PATIENCE;

const RETRY_PAUSE: Duration = Duration::from_millis(10);

/// Returns once the event has been applied. Like any sender, it tries again when told to.
pub fn deliver(node: SocketAddr, source: &str, secret: &str, body: &str) -> Result<()> {
    let (id, timestamp) = (fastrand::u64(..).to_string(), SystemTime::UNIX_EPOCH.elapsed()?.as_secs().to_string());
    let signature = sign(secret, &id, &timestamp, body.as_bytes()).context("the secret is no key")?;
    let request = format!(
        "POST /api/events/{source} HTTP/1.0\r\nwebhook-id: {id}\r\nwebhook-timestamp: {timestamp}\r\n\
         webhook-signature: {signature}\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
    let deadline = Instant::now() + PATIENCE;
    loop {
        let (mut socket, mut response) = (TcpStream::connect(node)?, String::new());
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.write_all(request.as_bytes())?;
        socket.read_to_string(&mut response)?;
        if response.ends_with(r#"{"state":"applied"}"#) {
            return Ok(());
        }
        ensure!(
            response.contains("retry-after") && Instant::now() < deadline,
            "a webhook was answered with {response}"
        );
        sleep(RETRY_PAUSE);
    }
}
