//! What this server shows of itself in a TLS handshake: a chain of certificates, and the key of the first.

use std::path::Path;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{Error, InconsistentKeys};
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::{AuthorityKeyIdentifier, SubjectKeyIdentifier};
use x509_cert::spki::ObjectIdentifier;
use x509_cert::{Certificate, TbsCertificate, Version};

use super::handshakes::KEY_KINDS;
use super::trust::check_dates;

const P_521: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.35");

/// `authorities` may supply the intermediate certificates that the chain's file lacks.
pub fn load(
    chain_file: &Path,
    key_file: &Path,
    authorities: &[CertificateDer<'static>],
    provider: &CryptoProvider,
) -> Result<Arc<SingleCertAndKey>, String> {
    let mut chain = read_certificates(chain_file)?;
    while let Some(issuer) = missing_issuer(&chain, authorities) {
        chain.push(issuer.clone());
    }
    let own = Certificate::from_der(&chain[0]).ok();
    let own = own.as_ref().map(Certificate::tbs_certificate);
    let key = PrivateKeyDer::from_pem_file(key_file).map_err(|error| match error {
        pem::Error::NoItemsFound => {
            unusable(key_file, "it holds no key, or an encrypted one, which `openssl pkey` can decrypt")
        }
        error => unusable(key_file, error),
    })?;
    let key = provider.key_provider.load_private_key(key).map_err(|_| {
        let fault = match own.is_some_and(is_on_p_521) {
            true => "keys on the curve P-521 are not supported",
            false => "the key is damaged, or of a kind that is not supported",
        };
        unusable(key_file, format_args!("{fault}; make a new key and certificate with {KEY_KINDS}"))
    })?;
    let identity = CertifiedKey::new(chain, key);
    let is_its_key = match (identity.keys_match(), own) {
        (Ok(()) | Err(Error::InconsistentKeys(InconsistentKeys::Unknown)), _) => true,
        (Err(Error::InconsistentKeys(_)), _) => false,
        // rustls cannot read such a certificate, but has no need to in order to send it.
        (Err(_), Some(own)) if own.version() == Version::V1 => {
            own.subject_public_key_info().to_der().ok().as_deref() == identity.key.public_key().as_deref()
        }
        (Err(error), _) => return Err(unusable(chain_file, error)),
    };
    if !is_its_key {
        let fault = format_args!("it is not the key of the first certificate in {}", chain_file.display());
        return Err(unusable(key_file, fault));
    }
    Ok(Arc::new(identity.into()))
}

fn is_on_p_521(certificate: &TbsCertificate) -> bool {
    let curve = certificate.subject_public_key_info().algorithm.parameters.as_ref();
    curve.is_some_and(|curve| curve.decode_as() == Ok(P_521))
}

/// The intermediate certificate that comes next in the chain. A root is of no use to a peer that lacks it.
fn missing_issuer<'a>(
    chain: &[CertificateDer<'_>],
    authorities: &'a [CertificateDer<'static>],
) -> Option<&'a CertificateDer<'static>> {
    let last = Certificate::from_der(chain.last()?).ok()?;
    let issuers = authorities.iter().filter(|der| !chain.contains(der)).filter_map(|der| {
        let candidate = Certificate::from_der(der).ok()?;
        let candidate = candidate.tbs_certificate();
        let is_root = candidate.subject() == candidate.issuer();
        // A file may hold both an expired certificate and its renewal.
        let is_current = check_dates(candidate, UnixTime::now()).is_ok();
        has_issued(candidate, last.tbs_certificate()).then_some(((is_current, is_root), der))
    });
    issuers.max_by_key(|(rank, _)| *rank).and_then(|((_, is_root), der)| (!is_root).then_some(der))
}

/// By names and key identifiers alone: the peer checks the signature.
fn has_issued(issuer: &TbsCertificate, certificate: &TbsCertificate) -> bool {
    let wanted = certificate.get_extension::<AuthorityKeyIdentifier>().ok().flatten();
    let offered = issuer.get_extension::<SubjectKeyIdentifier>().ok().flatten();
    let keys = wanted.and_then(|(_, wanted)| wanted.key_identifier).zip(offered);
    issuer.subject() == certificate.issuer() && keys.is_none_or(|(wanted, (_, offered))| wanted == offered.0)
}

/// There is at least one.
pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => Err(unusable(path, "it holds no certificate")),
        found => found.map_err(|error| unusable(path, error)),
    }
}

pub fn unusable(path: &Path, reason: impl std::fmt::Display) -> String {
    format!("cannot use {} for TLS: {reason}", path.display())
}
