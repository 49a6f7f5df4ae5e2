//! Whom to trust, and which certificate to show.

use crate::{Failure, dial::Stream, pinned::Pinned};
use rustls::{
    ClientConfig, RootCertStore,
    client::WebPkiServerVerifier,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, pem::PemObject},
    sign::{CertifiedKey, SingleCertAndKey},
};
use std::{net::IpAddr, sync::Arc};
use tallyhook_core::{Invalid, subscription::Tls};
use tokio_rustls::TlsConnector;
use url::Host;
use x509_cert::der::{Decode, Encode};

#[derive(Clone)]
pub(crate) struct Trust(TlsConnector);

/// Read once: reading them for each client is slow.
pub(crate) fn system_roots() -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(roots)
}

fn bytes(pem: &str) -> &[u8] {
    pem.trim_start_matches('\u{feff}').as_bytes()
}

fn certificates(pem: &str, field: &str) -> Result<Vec<CertificateDer<'static>>, Invalid> {
    let found = CertificateDer::pem_slice_iter(bytes(pem)).collect::<Result<Vec<_>, _>>();
    found.ok().filter(|all| !all.is_empty()).ok_or_else(|| Invalid::new(field, "must hold certificates in PEM"))
}

/// rustls would compare the two itself, but cannot read the version 1 certificates that `openssl x509 -req` makes.
fn identity(provider: &CryptoProvider, chain: &str, key: &str) -> Result<CertifiedKey, Invalid> {
    let chain = certificates(chain, "tls.client_cert")?;
    let key = PrivateKeyDer::from_pem_slice(bytes(key))
        .map_err(|_| Invalid::new("tls.client_key", "must be a private key in PEM, without a passphrase"))?;
    let key = provider.key_provider.load_private_key(key).map_err(|_| {
        Invalid::new("tls.client_key", "must be RSA of at least 2048 bits, ECDSA on a NIST curve, or Ed25519")
    })?;
    let own = x509_cert::Certificate::from_der(&chain[0])
        .and_then(|own| own.tbs_certificate.subject_public_key_info.to_der());
    let own = own.map_err(|_| Invalid::new("tls.client_cert", "holds a certificate that cannot be read"))?;
    let fits = key.public_key().is_none_or(|public| *public == *own);
    Invalid::unless(fits, "tls.client_key", "does not go with the first certificate in client_cert")?;
    Ok(CertifiedKey::new(chain, key))
}

impl Trust {
    pub fn new(system: &Arc<RootCertStore>, own: Option<&Tls>) -> Result<Self, Invalid> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let mut roots = system.clone();
        let builder = ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
        let builder = builder.map_err(|error| Invalid::new("tls", error.to_string()))?;
        let builder = match own.and_then(|tls| tls.ca.as_deref()) {
            None => builder.with_root_certificates(roots),
            Some(pem) => {
                let given = certificates(pem, "tls.ca")?;
                let unreadable = || Invalid::new("tls.ca", "holds a certificate that cannot be read");
                given
                    .iter()
                    .try_for_each(|one| Arc::make_mut(&mut roots).add(one.clone()))
                    .map_err(|_| unreadable())?;
                let usual = WebPkiServerVerifier::builder_with_provider(roots, provider.clone())
                    .build()
                    .map_err(|_| unreadable())?;
                builder.dangerous().with_custom_certificate_verifier(Arc::new(Pinned { given, usual }))
            }
        };
        let config = match own {
            Some(Tls { client_cert: Some(chain), client_key: Some(key), .. }) => builder
                .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity(&provider, chain, key.expose())?))),
            _ => builder.with_no_client_auth(),
        };
        Ok(Self(Arc::new(config).into()))
    }

    pub async fn secure(&self, host: &Host, stream: Box<dyn Stream>) -> Result<Box<dyn Stream>, Failure> {
        let name = match host {
            Host::Domain(name) => ServerName::try_from(name.trim_end_matches('.').to_owned())
                .map_err(|_| Failure::Unreachable("no certificate can be for this host name".into()))?,
            Host::Ipv4(ip) => IpAddr::from(*ip).into(),
            Host::Ipv6(ip) => IpAddr::from(*ip).into(),
        };
        Ok(Box::new(self.0.connect(name, stream).await.map_err(Failure::in_handshake)?))
    }
}
