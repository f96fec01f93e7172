//! Reads the certificates and the key, and makes the TLS settings of both ends from them.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    ClientConfig, DigitallySignedStruct, Error, RootCertStore, ServerConfig, SignatureScheme,
    SupportedProtocolVersion, version,
};

use crate::config::{ClientCertificates, Config};

pub type TlsSettings = Arc<Settings>;

pub struct Settings {
    /// Present if `tls-port` is on.
    pub server: Option<Arc<ServerConfig>>,
    /// Present if `tls-replication` is on.
    pub client: Option<Arc<ClientConfig>>,
}

/// `None` if TLS is off.
pub fn settings(config: &Config) -> Result<Option<TlsSettings>, String> {
    if config.tls_port == 0 && !config.tls_replication {
        return Ok(None);
    }
    let versions = config.tls_protocols.as_deref().unwrap_or("TLSv1.2 TLSv1.3").split_ascii_whitespace();
    let versions = versions.map(|name| match &name.to_ascii_lowercase()[..] {
        "tlsv1.2" => Ok(&version::TLS12),
        "tlsv1.3" => Ok(&version::TLS13),
        _ => Err(format!("tls-protocols takes TLSv1.2 and TLSv1.3, not {name:?}")),
    });
    let versions = versions.collect::<Result<Vec<_>, _>>()?;
    #[allow(
        deprecated,
        reason = "it lacks post-quantum key exchange, but the alternative takes minutes to build"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    Ok(Some(Arc::new(Settings {
        server: (config.tls_port != 0).then(|| server(config, &provider, &versions)).transpose()?,
        client: config.tls_replication.then(|| client(config, &provider, &versions)).transpose()?,
    })))
}

type Versions = [&'static SupportedProtocolVersion];

fn server(
    config: &Config,
    provider: &Arc<CryptoProvider>,
    versions: &Versions,
) -> Result<Arc<ServerConfig>, String> {
    let required = |path: &Option<PathBuf>, name| path.clone().ok_or(format!("tls-port needs {name}"));
    let chain = certificates(&required(&config.tls_cert_file, "tls-cert-file")?)?;
    let key_file = required(&config.tls_key_file, "tls-key-file")?;
    let builder = ServerConfig::builder_with_provider(provider.clone()).with_protocol_versions(versions);
    let builder = builder.map_err(|error| format!("tls-protocols: {error}"))?;
    let builder = if config.tls_auth_clients == ClientCertificates::No {
        builder.with_no_client_auth()
    } else {
        let ca_file = required(&config.tls_ca_cert_file, "tls-ca-cert-file, or tls-auth-clients no")?;
        let verifier = WebPkiClientVerifier::builder_with_provider(roots(&ca_file)?.into(), provider.clone());
        let is_optional = config.tls_auth_clients == ClientCertificates::Optional;
        let verifier = if is_optional { verifier.allow_unauthenticated() } else { verifier };
        builder.with_client_cert_verifier(verifier.build().map_err(|error| unusable(&ca_file, error))?)
    };
    Ok(builder.with_single_cert(chain, key(&key_file)?).map_err(|error| unusable(&key_file, error))?.into())
}

fn client(
    config: &Config,
    provider: &Arc<CryptoProvider>,
    versions: &Versions,
) -> Result<Arc<ClientConfig>, String> {
    let ca_file = config.tls_ca_cert_file.as_ref().ok_or("tls-replication needs tls-ca-cert-file")?;
    let verifier = AnyName { roots: roots(ca_file)?, algorithms: provider.signature_verification_algorithms };
    let builder = ClientConfig::builder_with_provider(provider.clone()).with_protocol_versions(versions);
    let builder = builder.map_err(|error| format!("tls-protocols: {error}"))?;
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    let own = [
        (&config.tls_client_cert_file, &config.tls_client_key_file),
        (&config.tls_cert_file, &config.tls_key_file),
    ];
    match own.into_iter().find(|(chain_file, key_file)| chain_file.is_some() || key_file.is_some()) {
        None => Ok(builder.with_no_client_auth().into()),
        Some((Some(chain_file), Some(key_file))) => {
            let settings = builder.with_client_auth_cert(certificates(chain_file)?, key(key_file)?);
            Ok(settings.map_err(|error| unusable(key_file, error))?.into())
        }
        Some(_) => Err("tls-replication needs a certificate and its key, or neither".into()),
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => Err(unusable(path, "it holds no certificate")),
        found => found.map_err(|error| unusable(path, error)),
    }
}

fn key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    PrivateKeyDer::from_pem_file(path).map_err(|error| unusable(path, error))
}

fn roots(path: &Path) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates(path)?);
    Ok(roots)
}

fn unusable(path: &Path, reason: impl std::fmt::Display) -> String {
    format!("cannot use {} for TLS: {reason}", path.display())
}

/// Trusts any primary that the authority has signed, as Redis does: Sentinel names primaries by address.
#[derive(Debug)]
struct AnyName {
    roots: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for AnyName {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let own = ParsedCertificate::try_from(own)?;
        verify_server_cert_signed_by_trust_anchor(
            &own,
            &self.roots,
            intermediates,
            now,
            self.algorithms.all,
        )?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
