//! A web server whose answer depends on the last segment of the path.

use std::sync::Arc;

use parking_lot::Mutex;
use rcgen::CertifiedKey;
use rustls::ServerConfig;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

use crate::MAX_BYTES;

type Requests = Arc<Mutex<Vec<String>>>;

pub struct WebServer {
    pub url: String,
    /// The head of each.
    pub requests: Requests,
}

pub fn certificate() -> CertifiedKey<rcgen::KeyPair> {
    rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap()
}

impl WebServer {
    /// `/away` redirects to `away`.
    pub async fn start(certificate: Option<&CertifiedKey<rcgen::KeyPair>>, away: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let scheme = if certificate.is_some() { "https" } else { "http" };
        let url = format!("{scheme}://localhost:{}", listener.local_addr().unwrap().port());
        let (acceptor, away, requests) = (certificate.map(acceptor), away.to_owned(), Requests::default());
        let server = Self { url, requests: requests.clone() };
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let (acceptor, away, requests) = (acceptor.clone(), away.clone(), requests.clone());
                tokio::spawn(async move {
                    match acceptor {
                        Some(acceptor) => serve(acceptor.accept(stream).await?, &away, &requests).await,
                        None => serve(stream, &away, &requests).await,
                    }
                });
            }
        });
        server
    }
}

fn acceptor(certified: &CertifiedKey<rcgen::KeyPair>) -> TlsAcceptor {
    let builder = ServerConfig::builder_with_provider(Arc::new(epsilon_link::crypto_provider()));
    let builder = builder.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let key = certified.signing_key.serialize_der().try_into().unwrap();
    Arc::new(builder.with_single_cert(vec![certified.cert.der().clone()], key).unwrap()).into()
}

async fn serve(stream: impl epsilon_origin::Stream, away: &str, requests: &Requests) -> std::io::Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if stream.read_line(&mut head).await? == 0 {
                return Ok(());
            }
        }
        requests.lock().push(head.clone());
        let path = head.split(' ').nth(1).unwrap();
        let whole = |status: &str, header: &str, body: &str| {
            format!("HTTP/1.1 {status} X\r\n{header}\r\nContent-Length: {}\r\n\r\n{body}", body.len())
        };
        let chunk = |bytes| format!("HTTP/1.1 200 X\r\nTransfer-Encoding: chunked\r\n\r\n{bytes:x}\r\n{:bytes$}", "");
        let name = path.rsplit('/').next().unwrap();
        let reply = match name {
            "silent" => continue,
            "announced" => "HTTP/1.1 200 X\r\nContent-Length: 1000000000000\r\n\r\n".to_owned(),
            "endless" => chunk(60_000) + &format!("\r\nffffff\r\n{:60000}", ""),
            "cut" => return stream.write_all(b"HTTP/1.1 200 X\r\nContent-Length: 9\r\n\r\nhalf").await,
            "largest" => whole("200", "Server: test", &"x".repeat(MAX_BYTES)),
            "moved" => whole("301", "Location: ../new/place", ""),
            "loop" => whole("302", "Location: loop", ""),
            "away" => whole("307", &format!("Location: {away}/arrived"), ""),
            status if status.parse::<u16>().is_ok() => whole(status, "Server: test", ""),
            _ => whole("200", "Content-Type: text/x-path", path),
        };
        stream.write_all(reply.as_bytes()).await?;
        stream.flush().await?;
    }
}
