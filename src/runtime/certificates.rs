//! Reads the certificates and the key, and makes the TLS settings of both ends from them.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use rustls::crypto::CryptoProvider;
use rustls::{
    CipherSuiteCommon, ClientConfig, ServerConfig, SupportedCipherSuite, SupportedProtocolVersion,
    Tls12CipherSuite, version,
};

use super::identity::{self, read_certificates, unusable};
use super::trust::{Authorities, Clients};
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
    let provider = Arc::new(provider());
    Ok(Some(Arc::new(Settings {
        server: (config.tls_port != 0).then(|| server(config, &provider, &versions)).transpose()?,
        client: config.tls_replication.then(|| client(config, &provider, &versions)).transpose()?,
    })))
}

fn provider() -> CryptoProvider {
    /// rustls closes a TLS 1.2 connection after 2^24 records under AES, as that version cannot change its keys. The
    /// figure is a wide margin for records of 16 KiB, but a busy client sends as many small ones within minutes.
    /// So, like OpenSSL, this sets no limit.
    fn without_record_limit(suite: SupportedCipherSuite) -> SupportedCipherSuite {
        let SupportedCipherSuite::Tls12(suite) = suite else { return suite };
        let common = CipherSuiteCommon { confidentiality_limit: u64::MAX, ..suite.common };
        SupportedCipherSuite::Tls12(Box::leak(Box::new(Tls12CipherSuite { common, ..*suite })))
    }
    #[allow(
        deprecated,
        reason = "it lacks post-quantum key exchange, but the alternative takes minutes to build"
    )]
    let ring = rustls::crypto::ring::default_provider();
    static SUITES: OnceLock<Vec<SupportedCipherSuite>> = OnceLock::new();
    let suites =
        SUITES.get_or_init(|| ring.cipher_suites.iter().copied().map(without_record_limit).collect());
    CryptoProvider { cipher_suites: suites.clone(), ..ring }
}

type Versions = [&'static SupportedProtocolVersion];

fn server(
    config: &Config,
    provider: &Arc<CryptoProvider>,
    versions: &Versions,
) -> Result<Arc<ServerConfig>, String> {
    let required = |path: &Option<PathBuf>, name| path.clone().ok_or(format!("tls-port needs {name}"));
    let chain_file = required(&config.tls_cert_file, "tls-cert-file")?;
    let key_file = required(&config.tls_key_file, "tls-key-file")?;
    let builder = ServerConfig::builder_with_provider(provider.clone()).with_protocol_versions(versions);
    let builder = builder.map_err(|error| format!("tls-protocols: {error}"))?;
    let (builder, authorities) = if config.tls_auth_clients == ClientCertificates::No {
        // The file can only complete the chain, so the server can do without it.
        let read =
            |path| read_certificates(path).inspect_err(|error| tracing::warn!("Going on, but {error}")).ok();
        (builder.with_no_client_auth(), config.tls_ca_cert_file.as_deref().and_then(read).unwrap_or_default())
    } else {
        let ca_file = required(&config.tls_ca_cert_file, "tls-ca-cert-file, or tls-auth-clients no")?;
        let authorities = read_certificates(&ca_file)?;
        let is_mandatory = config.tls_auth_clients != ClientCertificates::Optional;
        let verifier =
            Clients::new(Authorities::new(authorities.clone(), provider), is_mandatory, provider.clone());
        let verifier = verifier.map_err(|error| unusable(&ca_file, error))?;
        (builder.with_client_cert_verifier(Arc::new(verifier)), authorities)
    };
    Ok(builder.with_cert_resolver(identity::load(&chain_file, &key_file, &authorities, provider)?).into())
}

fn client(
    config: &Config,
    provider: &Arc<CryptoProvider>,
    versions: &Versions,
) -> Result<Arc<ClientConfig>, String> {
    let ca_file = config.tls_ca_cert_file.as_ref().ok_or("tls-replication needs tls-ca-cert-file")?;
    let authorities = read_certificates(ca_file)?;
    let verifier = Authorities::new(authorities.clone(), provider);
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
            let identity = identity::load(chain_file, key_file, &authorities, provider)?;
            Ok(builder.with_client_cert_resolver(identity).into())
        }
        Some(_) => Err("tls-replication needs a certificate and its key, or neither".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_version_that_can_change_its_keys_has_a_limit_on_records() {
        let is_limited = |suite: &SupportedCipherSuite| match suite {
            SupportedCipherSuite::Tls12(suite) => suite.common.confidentiality_limit < u64::MAX,
            SupportedCipherSuite::Tls13(suite) => suite.common.confidentiality_limit < u64::MAX,
        };
        let suites = provider().cipher_suites;
        let limited: Vec<_> = suites.iter().filter(|it| is_limited(it)).map(|it| it.version()).collect();
        assert_eq!(limited, [&version::TLS13; 2]);
    }
}
