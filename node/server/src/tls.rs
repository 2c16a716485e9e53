//! TLS on the client ports. A connection keeps the certificate that it began with, so a renewal drops none.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use epsilon_link::{CERTIFICATE_FILE, KEY_FILE, crypto_provider};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::seats::{Seat, Seats};

const RELOAD_INTERVAL: Duration = Duration::from_secs(1);
const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(10);
const MAX_HANDSHAKES: usize = 512;
/// Time enough for an honest handshake in a crowd.
const HANDSHAKE_GRACE: Duration = Duration::from_secs(2);
/// The first byte of every TLS connection, and of no RESP or HTTP request.
const HANDSHAKE_RECORD: u8 = 0x16;
const PLAINTEXT_REFUSAL: &[u8] = b"-ERR this port speaks TLS: connect with rediss:// or redis-cli --tls\r\n";

pub struct Tls {
    config: ArcSwap<ServerConfig>,
    /// Those of the Redis ports. The HTTP port bounds its connections as a whole.
    pub handshakes: Seats,
}

pub enum Greeted {
    Secure(Box<TlsStream<TcpStream>>),
    /// Nothing has been read from it.
    Plain(TcpStream),
}

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("cannot read {path}: {error}")]
    Read { path: PathBuf, error: io::Error },
    #[error("{CERTIFICATE_FILE} must hold whole certificates in PEM form, the server's own first")]
    Certificates,
    #[error("{KEY_FILE} must hold a private key in PEM form (PKCS#1, SEC1 or PKCS#8) with no passphrase")]
    Key,
    #[error("{KEY_FILE} is not the key of the first certificate in {CERTIFICATE_FILE}")]
    Mismatch,
    #[error(
        "{CERTIFICATE_FILE} and {KEY_FILE} must be an X.509 v3 certificate and its key (RSA of 2048 to 4096 bits, \
         ECDSA on P-256 or P-384, or Ed25519): {0}"
    )]
    Unusable(rustls::Error),
    #[error("cannot start the thread that reloads certificates: {0}")]
    Thread(io::Error),
}

/// What the files hold.
#[derive(PartialEq)]
struct Pair {
    certificates_pem: Vec<u8>,
    key_pem: Vec<u8>,
}

impl Tls {
    /// Reads the files, and follows them until the process ends.
    pub fn start(directory: PathBuf) -> Result<Arc<Self>, TlsError> {
        let pair = Pair::read(&directory)?;
        let handshakes = Seats::new(MAX_HANDSHAKES, HANDSHAKE_GRACE);
        let tls = Arc::new(Self { config: ArcSwap::from_pointee(pair.config()?), handshakes });
        let (thread, follower) = (std::thread::Builder::new().name("certificates".to_owned()), tls.clone());
        thread.spawn(move || follower.follow(&directory, pair)).map_err(TlsError::Thread)?;
        Ok(tls)
    }

    /// A fault is logged once for as long as it lasts.
    fn follow(&self, directory: &Path, mut in_force: Pair) {
        let mut logged = None;
        loop {
            std::thread::sleep(RELOAD_INTERVAL);
            let reloaded = Pair::read(directory).and_then(|pair| {
                if pair != in_force {
                    self.config.store(Arc::new(pair.config()?));
                    in_force = pair;
                    tracing::info!("reloaded the certificate of the client ports");
                }
                Ok(())
            });
            let fault = reloaded.err().map(|error| error.to_string());
            if let Some(error) = fault.as_ref().filter(|_| fault != logged) {
                tracing::warn!(error, "keeping the earlier certificate of the client ports");
            }
            logged = fault;
        }
    }

    /// Shakes hands if the client begins to. `None` if that fails or takes too long.
    pub async fn greet(&self, socket: TcpStream) -> Option<Greeted> {
        let greeting = async {
            socket.set_nodelay(true)?;
            let mut first = [0];
            if socket.peek(&mut first).await? == 0 || first != [HANDSHAKE_RECORD] {
                return Ok(Greeted::Plain(socket));
            }
            let stream = TlsAcceptor::from(self.config.load_full()).accept(socket).await?;
            Ok(Greeted::Secure(Box::new(stream)))
        };
        let greeted: io::Result<_> =
            timeout(HANDSHAKE_PATIENCE, greeting).await.unwrap_or_else(|late| Err(late.into()));
        greeted.inspect_err(|error| tracing::debug!(%error, "a TLS handshake failed")).ok()
    }

    /// Tells a client that speaks plain RESP what is wrong.
    pub async fn greet_redis_client(&self, socket: TcpStream, seat: Seat) -> Option<Box<TlsStream<TcpStream>>> {
        let mut socket = match seat.occupy(self.greet(socket)).await?? {
            Greeted::Secure(stream) => return Some(stream),
            Greeted::Plain(socket) => socket,
        };
        let refusal = async {
            socket.write_all(PLAINTEXT_REFUSAL).await?;
            socket.shutdown().await?;
            // Closing with input unread would reset the connection, and might take the message with it.
            tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
        };
        seat.occupy(timeout(HANDSHAKE_GRACE, refusal)).await;
        None
    }
}

impl Pair {
    fn read(directory: &Path) -> Result<Self, TlsError> {
        let read = |path: PathBuf| std::fs::read(&path).map_err(|error| TlsError::Read { path, error });
        Ok(Self { certificates_pem: read(directory.join(CERTIFICATE_FILE))?, key_pem: read(directory.join(KEY_FILE))? })
    }

    /// The PEM parser's own messages are dropped, since they may quote the key.
    fn config(&self) -> Result<ServerConfig, TlsError> {
        let chain = CertificateDer::pem_slice_iter(&self.certificates_pem).collect::<Result<Vec<_>, _>>();
        let chain = chain.ok().filter(|chain| !chain.is_empty()).ok_or(TlsError::Certificates)?;
        let key = PrivateKeyDer::from_pem_slice(&self.key_pem).map_err(|_| TlsError::Key)?;
        ServerConfig::builder_with_provider(Arc::new(crypto_provider()))
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map_err(|error| match error {
                rustls::Error::InconsistentKeys(_) => TlsError::Mismatch,
                other => TlsError::Unusable(other),
            })
    }
}
