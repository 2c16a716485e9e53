//! Which addresses may be called, and whose certificates are believed.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::OnceCell;
use tokio::task::spawn_blocking;
use tokio_rustls::TlsConnector;

use crate::FetchError;

/// Not link-local by its range, but it is where EC2 serves credentials over IPv6.
const EC2_METADATA: Ipv6Addr = Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254);

/// A connection, with or without TLS.
pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send + Sync {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync> Stream for T {}

/// By default it believes the system's authorities, or those in `SSL_CERT_FILE` and `SSL_CERT_DIR` if either is set.
#[derive(Clone)]
pub struct Dialer {
    look_up: fn(&str) -> io::Result<Vec<IpAddr>>,
    authorities: Arc<OnceCell<Arc<RootCertStore>>>,
}

impl Default for Dialer {
    fn default() -> Self {
        let look_up = |host: &str| Ok((host, 0).to_socket_addrs()?.map(|address| address.ip()).collect());
        Self { look_up, authorities: Arc::default() }
    }
}

impl Dialer {
    /// Believes only the authorities in `pem`. `None` if it has none.
    pub fn trusting(pem: &[u8]) -> Option<Self> {
        let authorities = store_of(CertificateDer::pem_slice_iter(pem).flatten());
        (!authorities.is_empty()).then(|| Self { authorities: Arc::new(authorities.into()), ..Self::default() })
    }

    pub(crate) async fn connect(&self, host: &str, port: u16, tls: bool) -> Result<Box<dyn Stream>, FetchError> {
        let stream = TcpStream::connect(&*self.resolve(host, port).await?).await.map_err(FetchError::connection)?;
        stream.set_nodelay(true).map_err(FetchError::connection)?;
        if !tls {
            return Ok(Box::new(stream));
        }
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned()).map_err(FetchError::connection)?;
        let connector = TlsConnector::from(Arc::new(self.tls().await?));
        Ok(Box::new(connector.connect(name, stream).await.map_err(FetchError::connection)?))
    }

    /// Callers connect to exactly these, so a name cannot change its answer between the check and the call.
    pub async fn resolve(&self, host: &str, port: u16) -> Result<Vec<SocketAddr>, FetchError> {
        let found = match literal(host) {
            Some(address) => vec![address],
            None => {
                let (look_up, host) = (self.look_up, host.to_owned());
                let found = spawn_blocking(move || look_up(&host)).await.map_err(FetchError::connection)?;
                found.map_err(FetchError::connection)?
            }
        };
        let (refused, allowed): (Vec<_>, Vec<_>) = found.into_iter().partition(|&address| is_link_local(address));
        match refused.first() {
            Some(&address) if allowed.is_empty() => Err(FetchError::LinkLocal(address)),
            _ => Ok(allowed.into_iter().map(|address| SocketAddr::new(address, port)).collect()),
        }
    }

    /// A system with no authorities is no error here, since plain HTTP needs none.
    pub(crate) async fn tls(&self) -> Result<ClientConfig, FetchError> {
        let load = || spawn_blocking(|| store_of(rustls_native_certs::load_native_certs().certs));
        let authorities = self.authorities.get_or_try_init(load).await.map_err(FetchError::connection)?;
        let builder = ClientConfig::builder_with_provider(Arc::new(epsilon_link::crypto_provider()));
        let builder = builder.with_safe_default_protocol_versions().map_err(FetchError::connection)?;
        Ok(builder.with_root_certificates(authorities.clone()).with_no_client_auth())
    }
}

impl reqwest::dns::Resolve for Dialer {
    fn resolve(&self, name: reqwest::dns::Name) -> reqwest::dns::Resolving {
        let dialer = self.clone();
        Box::pin(async move { Ok(Box::new(dialer.resolve(name.as_str(), 0).await?.into_iter()) as _) })
    }
}

fn store_of(certificates: impl IntoIterator<Item = CertificateDer<'static>>) -> Arc<RootCertStore> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(certificates);
    Arc::new(store)
}

/// An HTTP client asks no resolver about a host that is an address already.
pub(crate) fn check_literal(host: &str) -> Result<(), FetchError> {
    literal(host).filter(|&address| is_link_local(address)).map_or(Ok(()), |found| Err(FetchError::LinkLocal(found)))
}

fn literal(host: &str) -> Option<IpAddr> {
    host.trim_matches(['[', ']']).parse().ok()
}

fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => match address.segments() {
            // IPv4 inside IPv6: compatible, mapped, and through NAT64.
            [0, 0, 0, 0, 0, 0 | 0xffff, _, _] | [0x64, 0xff9b, 0, 0, 0, 0, _, _] => {
                Ipv4Addr::from_bits(address.to_bits() as u32).is_link_local()
            }
            _ => address.is_unicast_link_local() || address == EC2_METADATA,
        },
    }
}

#[cfg(test)]
mod tests {
    //! Nothing here connects, so a broken guard fails a test and reaches nobody.

    use super::*;

    #[test]
    fn link_local_addresses_are_refused_in_every_form_and_their_neighbours_are_not() {
        for host in ["169.254.0.1", "[fe80::1]", "[febf::1]", "[::ffff:169.254.7.7]", "[::a9fe:707]"] {
            assert!(check_literal(host).is_err(), "{host}");
        }
        for host in ["[64:ff9b::a9fe:707]", "[fd00:ec2::254]"] {
            assert!(check_literal(host).is_err(), "{host}");
        }
        for host in ["169.253.255.255", "169.255.0.0", "127.0.0.1", "[::1]", "[fec0::1]", "[fd00::1]", "shop"] {
            assert_eq!(check_literal(host), Ok(()), "{host}");
        }
    }

    #[tokio::test]
    async fn a_name_never_resolves_to_a_link_local_address() {
        let look_up = |host: &str| Ok(host.split('_').map(|address| address.parse().unwrap()).collect());
        let dialer = Dialer { look_up, ..Dialer::default() };
        assert_eq!(dialer.resolve("169.254.7.7_10.0.0.1", 80).await, Ok(vec![([10, 0, 0, 1], 80).into()]));

        let for_http = reqwest::dns::Resolve::resolve(&dialer, "169.254.7.7_169.254.7.8".parse().unwrap()).await;
        let refusal = for_http.err().unwrap().downcast::<FetchError>().unwrap();
        assert_eq!(*refusal, FetchError::LinkLocal([169, 254, 7, 7].into()));
    }
}
