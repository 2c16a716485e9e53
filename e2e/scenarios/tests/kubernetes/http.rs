//! Requests to a node's HTTP port and to Prometheus.

use std::net::SocketAddr;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use epsilon_scenarios::Pod;
use k8s_openapi::ByteString;
use ring::hmac;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

/// Of the event source `catalog`.
pub const SIGNING_KEY: &str = "a signing key";
const NODE_PORT: u16 = 8080;

/// Returns the answer's body, and fails unless its status is 200. Each of `headers` ends its own line.
pub async fn request(address: SocketAddr, line: &str, headers: &str, body: &str) -> Result<Value> {
    let (mut stream, mut answer) = (TcpStream::connect(address).await?, String::new());
    let request = format!("{line} HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len());
    stream.write_all(request.as_bytes()).await?;
    stream.read_to_string(&mut answer).await?;
    ensure!(answer.split(' ').nth(1) == Some("200"), answer);
    serde_json::from_str(answer.split_once("\r\n\r\n").unwrap_or_default().1).with_context(|| answer.clone())
}

/// Posts a signed event to the source `catalog`, and returns the node's answer.
pub async fn send_event(node: &Pod, id: &str, body: &str) -> Result<Value> {
    let now = SystemTime::UNIX_EPOCH.elapsed()?.as_secs();
    let key = hmac::Key::new(hmac::HMAC_SHA256, SIGNING_KEY.as_bytes());
    let signature = json!(ByteString(hmac::sign(&key, format!("{id}.{now}.{body}").as_bytes()).as_ref().to_vec()));
    let signature = signature.as_str().context("bytes are written in Base64")?;
    let headers = format!("webhook-id: {id}\r\nwebhook-timestamp: {now}\r\nwebhook-signature: v1,{signature}\r\n");
    let address = node.address.with_context(|| format!("{} has no address", node.name))?;
    request((address, NODE_PORT).into(), "POST /api/events/catalog", &headers, body).await
}
