//! TLS to a cache that is known by its very certificate. A user's certificate may be for a public name, or signed by
//! itself, so neither the Service's name nor an authority can be counted on.

use std::path::Path;
use std::sync::Arc;

use epsilon_link::crypto_provider;
use epsilon_origin::Stream;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, Error, SignatureScheme};
use tokio_rustls::TlsConnector;

use crate::failure::Failure;

#[derive(Debug)]
struct Pin {
    certificate: CertificateDer<'static>,
    algorithms: WebPkiSupportedAlgorithms,
}

/// The file is read for each connection. Around a renewal it and the nodes differ for a while, so that failure passes.
pub async fn secure(stream: Box<dyn Stream>, file: &Path) -> Result<Box<dyn Stream>, Failure> {
    let certificate = CertificateDer::from_pem_file(file)
        .map_err(|_| Failure::Lasting(format!("{} must be a file with a certificate in PEM", file.display())))?;
    let provider = Arc::new(crypto_provider());
    let pin = Arc::new(Pin { certificate, algorithms: provider.signature_verification_algorithms });
    let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let config = builder.map_err(Failure::lasting)?.dangerous().with_custom_certificate_verifier(pin);
    let name = ServerName::try_from("cache").map_err(Failure::lasting)?;
    let secured = TlsConnector::from(Arc::new(config.with_no_client_auth())).connect(name, stream).await;
    Ok(Box::new(secured.map_err(|error| Failure::Passing(format!("the cache: no TLS handshake: {error}")))?))
}

impl ServerCertVerifier for Pin {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        _chain: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if *shown != self.certificate {
            return Err(Error::General("it shows another certificate than the expected one".to_owned()));
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
