//! Certificates for the client ports, made by `openssl` as a user's would be: a root, an intermediate and a leaf.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use epsilon_link::{CERTIFICATE_FILE, KEY_FILE, crypto_provider};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned, SupportedProtocolVersion};
use tempfile::TempDir;

use super::PATIENCE;

const NEW_AUTHORITY: &str = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc";

pub struct Certificates(TempDir);

/// The `openssl` command that writes a key to `leaf.key`.
#[derive(Clone, Copy, Debug)]
pub struct KeyForm(&'static str);

impl KeyForm {
    pub const ECDSA_SEC1: Self = Self("ecparam -genkey -name prime256v1 -out leaf.key");
    pub const ECDSA_PKCS8: Self = Self("genpkey -algorithm ec -pkeyopt ec_paramgen_curve:P-384 -out leaf.key");
    pub const RSA_PKCS1: Self = Self("genrsa -traditional -out leaf.key 2048");
    pub const RSA_PKCS8: Self = Self("genrsa -out leaf.key 2048");
    pub const ED25519: Self = Self("genpkey -algorithm ed25519 -out leaf.key");
}

impl Certificates {
    pub fn new(form: KeyForm) -> Self {
        let made = Self(tempfile::tempdir().unwrap());
        made.openssl(&format!("{NEW_AUTHORITY} -subj /CN=root -keyout root.key -out root.crt"));
        made.openssl(&format!(
            "{NEW_AUTHORITY} -subj /CN=middle -keyout middle.key -out middle.crt -CA root.crt -CAkey root.key"
        ));
        made.issue(form);
        made.install_certificate();
        made.install_key();
        made
    }

    /// For `--tls-dir`.
    pub fn directory(&self) -> &str {
        self.0.path().to_str().unwrap()
    }

    /// Makes a new leaf and returns it. The node sees nothing of it until it is installed.
    pub fn issue(&self, form: KeyForm) -> CertificateDer<'static> {
        self.openssl(form.0);
        self.openssl(
            "req -x509 -key leaf.key -subj /CN=leaf -out leaf.crt -CA middle.crt -CAkey middle.key \
             -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE",
        );
        CertificateDer::from_pem_slice(&self.read("leaf.crt")).unwrap()
    }

    pub fn install_certificate(&self) {
        self.replace(CERTIFICATE_FILE, &[self.read("leaf.crt"), self.read("middle.crt")].concat());
    }

    pub fn install_key(&self) {
        self.replace(KEY_FILE, &self.read("leaf.key"));
    }

    pub fn replace(&self, file: &str, content: &[u8]) {
        fs::write(self.0.path().join("next"), content).unwrap();
        fs::rename(self.0.path().join("next"), self.0.path().join(file)).unwrap();
    }

    /// Trusts the root alone. The handshake happens with the first read or write.
    pub fn connect(
        &self,
        address: SocketAddr,
        version: &'static SupportedProtocolVersion,
    ) -> StreamOwned<ClientConnection, TcpStream> {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_slice(&self.read("root.crt")).unwrap()).unwrap();
        let config =
            ClientConfig::builder_with_provider(Arc::new(crypto_provider())).with_protocol_versions(&[version]);
        let config = Arc::new(config.unwrap().with_root_certificates(roots).with_no_client_auth());
        let socket = TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        StreamOwned::new(ClientConnection::new(config, "localhost".try_into().unwrap()).unwrap(), socket)
    }

    fn read(&self, file: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.0.path().join(file)).unwrap()
    }

    fn openssl(&self, arguments: &str) {
        let output = Command::new("openssl").args(arguments.split(' ')).current_dir(&self.0).output().unwrap();
        assert!(output.status.success(), "openssl {arguments}: {}", String::from_utf8_lossy(&output.stderr));
    }
}
