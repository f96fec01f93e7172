//! Why a TLS handshake failed, in words that an operator can act on.

use rustls::{AlertDescription as Alert, CertificateError as Fault, Error, InvalidMessage, PeerIncompatible};

pub const KEY_KINDS: &str = "RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519";

/// The text is the same for the same fault, whenever it happens, so that repeats can be told.
pub fn explain(error: &Error) -> String {
    let (cause, may_be_the_key) = match error {
        Error::InvalidCertificate(fault) => {
            return format!("invalid peer certificate: {}", explain_fault(fault));
        }
        Error::NoCertificatesPresented => (
            "the client showed no certificate, which tls-auth-clients requires; one with a P-521 key is never shown",
            true,
        ),
        Error::PeerIncompatible(PeerIncompatible::NoSignatureSchemesInCommon) => {
            ("the peer does not take this server's kind of key", false)
        }
        Error::PeerIncompatible(_) | Error::AlertReceived(Alert::ProtocolVersion) => {
            ("the two ends have no version or cipher in common: see tls-protocols", false)
        }
        Error::InvalidMessage(
            InvalidMessage::InvalidContentType | InvalidMessage::UnknownProtocolVersion,
        ) => ("the peer does not speak TLS on this connection", false),
        Error::AlertReceived(Alert::UnknownCA) => {
            ("the peer does not trust the authority of this server's certificate", false)
        }
        Error::AlertReceived(Alert::CertificateRequired) => {
            ("the peer wants a certificate: set tls-client-cert-file or tls-cert-file", false)
        }
        Error::AlertReceived(
            Alert::BadCertificate
            | Alert::UnsupportedCertificate
            | Alert::CertificateExpired
            | Alert::CertificateUnknown,
        ) => ("the peer refused this server's certificate", false),
        Error::AlertReceived(Alert::HandshakeFailure) => (
            "the peer gave up, as it does if it misses a certificate, shares no cipher or has a P-521 key",
            true,
        ),
        _ => return error.to_string(),
    };
    match may_be_the_key {
        true => format!("{cause}; keys must be {KEY_KINDS} ({error})"),
        false => format!("{cause} ({error})"),
    }
}

fn explain_fault(fault: &Fault) -> String {
    let detail = match fault {
        Fault::Other(other) => other.0.downcast_ref::<webpki::Error>(),
        _ => None,
    };
    let cause = match (fault, detail) {
        (Fault::UnknownIssuer | Fault::BadSignature, _) => "no authority in tls-ca-cert-file has signed it",
        (Fault::Expired | Fault::ExpiredContext { .. }, _) => "it has expired, or one in its chain has",
        (Fault::NotValidYet | Fault::NotValidYetContext { .. }, _) => "it is not valid yet: check the clocks",
        (Fault::InvalidPurpose | Fault::InvalidPurposeContext { .. }, _) => {
            "its extendedKeyUsage lacks the peer's role, which is clientAuth or serverAuth"
        }
        (
            Fault::UnsupportedSignatureAlgorithmContext { .. }
            | Fault::UnsupportedSignatureAlgorithmForPublicKeyContext { .. },
            _,
        ) => {
            return format!(
                "it relies on an algorithm that is not supported, such as P-521 or SHA-1; issue it and its \
                 authority again with SHA-256 and {KEY_KINDS}"
            );
        }
        (_, Some(webpki::Error::UnsupportedCertVersion)) => {
            "it is X.509 version 1; issue it again as version 3, by giving `openssl x509 -req` an -extfile \
             that holds basicConstraints=CA:FALSE"
        }
        (_, Some(webpki::Error::CaUsedAsEndEntity)) => {
            "it is marked as an authority; add it to tls-ca-cert-file if it is self-signed, or else issue it \
             again with basicConstraints=CA:FALSE"
        }
        _ => return fault.to_string(),
    };
    cause.to_owned()
}
