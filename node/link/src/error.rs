//! What can go wrong with a connection, and with the certificates behind it.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use epsilon_control::message::{PROTOCOL_VERSION, Purpose};

#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    /// Includes TLS failures, such as a certificate of another cluster.
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the handshake did not finish within {0:?}")]
    TimedOut(Duration),
    #[error("the peer speaks version {0} of the internal protocol; this program speaks version {PROTOCOL_VERSION}")]
    Version(u32),
    #[error("a {purpose:?} stream needs a certificate for {required_name}, and the peer's is for another name")]
    Forbidden { purpose: Purpose, required_name: String },
    #[error("a frame announces {announced_bytes} bytes; the most allowed is {max_bytes}")]
    FrameTooLarge { announced_bytes: usize, max_bytes: usize },
    #[error("a frame does not hold the expected JSON: {0}")]
    Json(#[from] serde_json::Error),
}

impl LinkError {
    /// Nothing listens at the address. Unlike silence, this shows that the process which was there has gone.
    pub fn is_refused(&self) -> bool {
        matches!(self, Self::Io(error) if error.kind() == io::ErrorKind::ConnectionRefused)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum CredentialsError {
    #[error("cannot read {path}: {error}")]
    Read { path: PathBuf, error: io::Error },
    #[error("the cluster UID {0:?} is not usable: it must be letters, digits and hyphens, 63 at most")]
    ClusterUid(String),
    #[error("{file} must hold {expected} in PEM form: {reason}")]
    Pem { file: &'static str, expected: &'static str, reason: String },
    #[error("the certificate, its key and its authorities do not work together: {0}")]
    Tls(#[from] rustls::Error),
}
