//! Opening a stream: TCP, TLS, then a Hello frame that says what the stream is for.

use std::net::SocketAddr;
use std::time::Duration;

use epsilon_control::message::{Hello, PROTOCOL_VERSION, Purpose};
use serde::Deserialize;
use tokio::io::{AsyncRead, AsyncReadExt, BufReader};
use tokio::net::TcpStream;

use crate::credentials::bears_name;
use crate::{Credentials, LinkError, write_json};

/// The longest that [`Credentials::connect`] and [`Credentials::accept`] take.
pub const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(3);
const MAX_HELLO_BYTES: usize = 4096;
/// By itself, rustls asks the kernel for 4 KiB at a time.
const READ_BYTES: usize = 32 << 10;

/// An authenticated connection. What is written may wait in the TLS layer until it is flushed.
pub type Stream = tokio_rustls::TlsStream<BufReader<TcpStream>>;

impl Credentials {
    /// Reaches a node of this cluster. In TLS 1.3 the dialling side finishes first, so if the node refuses *us*,
    /// that shows at the first read and not here.
    pub async fn connect(&self, address: SocketAddr, purpose: Purpose) -> Result<Stream, LinkError> {
        within_deadline(async {
            let tcp = prepare(TcpStream::connect(address).await?)?;
            let mut stream = self.0.connector.connect(self.0.node_name.clone(), tcp).await?;
            write_json(&mut stream, &Hello { version: PROTOCOL_VERSION, purpose }).await?;
            Ok(stream.into())
        })
        .await
    }

    /// Admits this cluster's operator to a control stream, and its nodes to the others. The stream is left just
    /// after the Hello frame.
    pub async fn accept(&self, tcp: TcpStream) -> Result<(Stream, Purpose), LinkError> {
        within_deadline(async {
            let mut stream = self.0.acceptor.accept(prepare(tcp)?).await?;
            let purpose = read_hello(&mut stream).await?;
            let required_name = match purpose {
                Purpose::Control => &self.0.operator_name,
                Purpose::Replication { .. } | Purpose::Forwarding { .. } | Purpose::Bus { .. } => &self.0.node_name,
            };
            let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
            if !certificate.is_some_and(|certificate| bears_name(certificate, required_name)) {
                return Err(LinkError::Forbidden { purpose, required_name: required_name.to_str().into_owned() });
            }
            Ok((stream.into(), purpose))
        })
        .await
    }
}

fn prepare(tcp: TcpStream) -> std::io::Result<BufReader<TcpStream>> {
    tcp.set_nodelay(true)?;
    Ok(BufReader::with_capacity(READ_BYTES, tcp))
}

async fn within_deadline<T>(handshake: impl Future<Output = Result<T, LinkError>>) -> Result<T, LinkError> {
    tokio::time::timeout(HANDSHAKE_DEADLINE, handshake).await.map_err(|_| LinkError::TimedOut(HANDSHAKE_DEADLINE))?
}

/// Unbuffered, since the bytes that follow belong to whoever takes the stream.
async fn read_hello(stream: &mut (impl AsyncRead + Unpin)) -> Result<Purpose, LinkError> {
    /// Read by itself first, because another version may spell the rest differently.
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }

    let announced_bytes = stream.read_u32().await? as usize;
    if announced_bytes > MAX_HELLO_BYTES {
        return Err(LinkError::FrameTooLarge { announced_bytes, max_bytes: MAX_HELLO_BYTES });
    }
    let mut body = vec![0; announced_bytes];
    stream.read_exact(&mut body).await?;
    match serde_json::from_slice::<Versioned>(&body)?.version {
        PROTOCOL_VERSION => Ok(serde_json::from_slice::<Hello>(&body)?.purpose),
        other => Err(LinkError::Version(other)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::append_frame;

    #[tokio::test]
    async fn another_version_is_named_even_if_its_hello_is_unreadable() {
        let mut bytes = Vec::new();
        append_frame(&mut bytes, |body| body.extend(br#"{"version":99,"intent":[]}"#));
        assert!(matches!(read_hello(&mut &bytes[..]).await, Err(LinkError::Version(99))));
    }

    #[tokio::test]
    async fn an_oversized_hello_is_refused_by_its_length() {
        let length = 5000u32.to_be_bytes();
        assert!(matches!(read_hello(&mut &length[..]).await, Err(LinkError::FrameTooLarge { .. })));
    }
}
