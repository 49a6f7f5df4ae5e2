//! Verifies a server's certificate. Public authorities are held to the usual rules. Private ones are mostly made with
//! `openssl`, whose certificates may be their own authority, be of version 1, or name the host only as their common
//! name, and the usual rules refuse all three.

use crate::{Check, Terms};
use rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, ServerName, SignatureVerificationAlgorithm, UnixTime},
    server::ParsedCertificate,
};
use std::sync::LazyLock;
use x509_cert::{
    Certificate, Version,
    der::{
        Decode, Encode,
        oid::db::{rfc4519::COMMON_NAME, rfc5280::ID_CE_SUBJECT_ALT_NAME},
    },
};

/// Read once, since that is slow.
static PUBLIC_ROOTS: LazyLock<RootCertStore> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
});

#[derive(Debug)]
pub(crate) struct Verifier {
    check: Check,
    given: Vec<CertificateDer<'static>>,
    given_roots: RootCertStore,
    public_roots: Option<&'static RootCertStore>,
    algorithms: WebPkiSupportedAlgorithms,
}

fn read(certificate: &CertificateDer<'_>) -> Result<Certificate, Error> {
    Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding.into())
}

fn is_version_1(certificate: &Certificate) -> bool {
    certificate.tbs_certificate.version == Version::V1
}

fn has_signed(
    signer: &Certificate,
    algorithms: &[&dyn SignatureVerificationAlgorithm],
    message: &[u8],
    signature: &[u8],
) -> bool {
    let key = signer.tbs_certificate.subject_public_key_info.subject_public_key.raw_bytes();
    algorithms.iter().any(|algorithm| algorithm.verify_signature(key, message, signature).is_ok())
}

fn check_dates(certificate: &Certificate, now: UnixTime) -> Result<(), Error> {
    let validity = certificate.tbs_certificate.validity;
    if now.as_secs() < validity.not_before.to_unix_duration().as_secs() {
        return Err(CertificateError::NotValidYet.into());
    }
    if now.as_secs() > validity.not_after.to_unix_duration().as_secs() {
        return Err(CertificateError::Expired.into());
    }
    Ok(())
}

fn check_name(certificate: &CertificateDer<'_>, name: &ServerName<'_>) -> Result<(), Error> {
    let read = read(certificate)?.tbs_certificate;
    if read.extensions.iter().flatten().any(|extension| extension.extn_id == ID_CE_SUBJECT_ALT_NAME) {
        return verify_server_name(&ParsedCertificate::try_from(certificate)?, name);
    }
    let host = name.to_str();
    let wildcard = host.split_once('.').map(|(_, parent)| format!("*.{parent}")).unwrap_or_default();
    let mut common_names = read.subject.0.iter().flat_map(|part| part.0.iter()).filter(|part| part.oid == COMMON_NAME);
    let is_named = common_names
        .any(|common| [&*host, &wildcard].iter().any(|one| one.as_bytes().eq_ignore_ascii_case(common.value.value())));
    if is_named { Ok(()) } else { Err(CertificateError::NotValidForName.into()) }
}

impl Verifier {
    /// `None` if one of the `given` authorities cannot be read.
    pub fn new(terms: &Terms<'_>, given: Vec<CertificateDer<'static>>, provider: &CryptoProvider) -> Option<Self> {
        let mut given_roots = RootCertStore::empty();
        given.iter().try_for_each(|one| given_roots.add(one.clone())).ok()?;
        let needs_public_roots = terms.trusts_public_authorities && terms.check != Check::Nothing;
        Some(Self {
            check: terms.check,
            given,
            given_roots,
            public_roots: needs_public_roots.then(|| &*PUBLIC_ROOTS),
            algorithms: provider.signature_verification_algorithms,
        })
    }

    fn check_given(&self, own: &CertificateDer<'_>, chain: &[CertificateDer<'_>], now: UnixTime) -> Result<(), Error> {
        let certificate = read(own)?;
        if self.given.contains(own) {
            return check_dates(&certificate, now);
        }
        if !is_version_1(&certificate) {
            let own = ParsedCertificate::try_from(own)?;
            return verify_server_cert_signed_by_trust_anchor(&own, &self.given_roots, chain, now, self.algorithms.all);
        }
        let signed = certificate.tbs_certificate.to_der().map_err(|_| CertificateError::BadEncoding)?;
        let is_issuer = |authority: Certificate| {
            authority.tbs_certificate.subject == certificate.tbs_certificate.issuer
                && has_signed(&authority, self.algorithms.all, &signed, certificate.signature.raw_bytes())
        };
        match self.given.iter().flat_map(read).any(is_issuer) {
            true => check_dates(&certificate, now),
            false => Err(CertificateError::UnknownIssuer.into()),
        }
    }

    /// `None` for a certificate that rustls can read itself.
    fn check_old_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Option<Result<HandshakeSignatureValid, Error>> {
        let certificate = read(own).ok().filter(is_version_1)?;
        let mut of_scheme = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        Some(match of_scheme.any(|(_, algorithms)| has_signed(&certificate, algorithms, message, signed.signature())) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        })
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let by_public_roots = |roots| {
            let own = ParsedCertificate::try_from(own)?;
            verify_server_cert_signed_by_trust_anchor(&own, roots, chain, now, self.algorithms.all)?;
            verify_server_name(&own, name)
        };
        match self.public_roots {
            _ if self.check == Check::Nothing => {}
            Some(roots) if self.given.is_empty() => by_public_roots(roots)?,
            Some(roots) if by_public_roots(roots).is_ok() => {}
            _ => {
                self.check_given(own, chain, now)?;
                if self.check == Check::AuthorityAndName {
                    check_name(own, name)?;
                }
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.check_old_signature(message, own, signed)
            .unwrap_or_else(|| verify_tls12_signature(message, own, signed, &self.algorithms))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.check_old_signature(message, own, signed)
            .unwrap_or_else(|| verify_tls13_signature(message, own, signed, &self.algorithms))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
