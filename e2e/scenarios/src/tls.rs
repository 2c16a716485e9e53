//! TLS to a node, checked as an application checks it: by the host and the authorities in the connection Secret.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use epsilon_link::crypto_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

#[derive(Clone)]
pub(crate) struct Trust {
    host: ServerName<'static>,
    connector: TlsConnector,
}

impl Trust {
    pub fn new(host: &str, authorities_pem: &str) -> Result<Self> {
        let mut authorities = RootCertStore::empty();
        for authority in CertificateDer::pem_slice_iter(authorities_pem.as_bytes()) {
            authorities.add(authority?)?;
        }
        let builder = ClientConfig::builder_with_provider(Arc::new(crypto_provider()));
        let builder = builder.with_safe_default_protocol_versions()?.with_root_certificates(authorities);
        let mut config = builder.with_no_client_auth();
        // A resumed session would show the certificate that it began with.
        config.resumption = rustls::client::Resumption::disabled();
        Ok(Self { host: host.to_owned().try_into()?, connector: Arc::new(config).into() })
    }

    /// Also returns the node's certificate.
    pub async fn connect(&self, address: SocketAddr) -> io::Result<(TlsStream<TcpStream>, Vec<u8>)> {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        let stream = self.connector.connect(self.host.clone(), socket).await?;
        let shown = stream.get_ref().1.peer_certificates().and_then(<[_]>::first).map(|own| own.to_vec());
        Ok((stream, shown.unwrap_or_default()))
    }
}
