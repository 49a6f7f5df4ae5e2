//! Whom to trust, and which certificate to show: the same rules for Redis, RabbitMQ, PostgreSQL and endpoints.

mod server;
mod verifier;

pub use rustls::ClientConfig;
pub use server::{Parameters, for_server};

use rustls::{
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::{CertifiedKey, SingleCertAndKey},
};
use std::sync::Arc;
use verifier::Verifier;
use x509_cert::der::{Decode, Encode};

/// How much of a server's certificate is verified.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Check {
    Nothing,
    /// A public authority vouches for anyone, so for its certificates the name still counts.
    Authority,
    AuthorityAndName,
}

/// Certificates and keys are in PEM.
pub struct Terms<'a> {
    pub check: Check,
    pub authority: Option<&'a str>,
    pub trusts_public_authorities: bool,
    /// The chain to show, and its key.
    pub identity: Option<(&'a str, &'a str)>,
}

#[derive(Debug, Clone, Copy)]
pub enum Part {
    Authority,
    Certificate,
    Key,
}

/// What is wrong with a part, worded to follow its name.
#[derive(Debug)]
pub struct Fault(pub Part, pub &'static str);

const UNREADABLE: &str = "holds a certificate that cannot be read";

fn bytes(pem: &str) -> &[u8] {
    pem.trim_start_matches('\u{feff}').as_bytes()
}

fn certificates(pem: &str, part: Part) -> Result<Vec<CertificateDer<'static>>, Fault> {
    let found = CertificateDer::pem_slice_iter(bytes(pem)).collect::<Result<Vec<_>, _>>();
    found.ok().filter(|all| !all.is_empty()).ok_or(Fault(part, "must hold certificates in PEM"))
}

/// rustls would compare the two itself, but cannot read the version 1 certificates that `openssl x509 -req` makes.
fn identity(provider: &CryptoProvider, chain: &str, key: &str) -> Result<CertifiedKey, Fault> {
    let chain = certificates(chain, Part::Certificate)?;
    let key = PrivateKeyDer::from_pem_slice(bytes(key))
        .map_err(|_| Fault(Part::Key, "must be a private key in PEM, without a passphrase"))?;
    let key = provider
        .key_provider
        .load_private_key(key)
        .map_err(|_| Fault(Part::Key, "must be RSA of at least 2048 bits, ECDSA on a NIST curve, or Ed25519"))?;
    let own = x509_cert::Certificate::from_der(&chain[0])
        .and_then(|own| own.tbs_certificate.subject_public_key_info.to_der())
        .map_err(|_| Fault(Part::Certificate, UNREADABLE))?;
    if key.public_key().is_some_and(|public| *public != *own) {
        return Err(Fault(Part::Key, "does not go with the first certificate in its chain"));
    }
    Ok(CertifiedKey::new(chain, key))
}

pub fn client_config(terms: &Terms<'_>) -> Result<ClientConfig, Fault> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let given = terms.authority.map(|pem| certificates(pem, Part::Authority)).transpose()?.unwrap_or_default();
    let verifier = Verifier::new(terms, given, &provider).ok_or(Fault(Part::Authority, UNREADABLE))?;
    let builder = ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()
        .expect("the provider has the usual versions")
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    Ok(match terms.identity {
        Some((chain, key)) => {
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity(&provider, chain, key)?)))
        }
        None => builder.with_no_client_auth(),
    })
}
