//! Mutual TLS and framing on the internal port.
//!
//! - [`Credentials`] are one side's certificate and the authorities that it trusts. [`Credentials::connect`] and
//!   [`Credentials::accept`] turn TCP into a [`Stream`] whose other end is known to belong to the same cluster.
//! - [`FrameReader`], [`append_frame`] and [`write_json`] divide a stream into messages.
//! - `issue`, behind the feature of that name, makes the certificates.
//!
//! A certificate names a role in a cluster, [`node_name`] or [`operator_name`], and never an address: a pod of
//! another cluster that takes over a dead peer's address fails the handshake.

mod credentials;
mod error;
mod frame;
mod handshake;
#[cfg(feature = "issue")]
pub mod issue;
mod json;

pub use credentials::{
    AUTHORITIES_FILE, CERTIFICATE_FILE, Credentials, KEY_FILE, crypto_provider, node_name, operator_name,
};
pub use error::{CredentialsError, LinkError};
pub use frame::{FrameReader, MAX_FRAME_BYTES, append_frame};
pub use handshake::{HANDSHAKE_DEADLINE, Stream};
pub use json::write_json;
