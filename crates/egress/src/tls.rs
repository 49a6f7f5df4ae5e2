//! Whom to trust, and which certificate to show.

use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use std::sync::Arc;
use tallyhook_core::{Invalid, subscription::Tls};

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

pub(crate) fn config(system: &Arc<RootCertStore>, own: Option<&Tls>) -> Result<ClientConfig, Invalid> {
    let mut roots = system.clone();
    if let Some(pem) = own.and_then(|tls| tls.ca.as_deref()) {
        for certificate in certificates(pem, "tls.ca")? {
            let added = Arc::make_mut(&mut roots).add(certificate);
            added.map_err(|_| Invalid::new("tls.ca", "holds a certificate that cannot be read"))?;
        }
    }
    let builder = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()))
        .with_safe_default_protocol_versions()
        .map_err(|error| Invalid::new("tls", error.to_string()))?
        .with_root_certificates(roots);
    let Some(Tls { client_cert: Some(chain), client_key: Some(key), .. }) = own else {
        return Ok(builder.with_no_client_auth());
    };
    let chain = certificates(chain, "tls.client_cert")?;
    let key = PrivateKeyDer::from_pem_slice(bytes(key.expose()))
        .map_err(|_| Invalid::new("tls.client_key", "must be a private key in PEM, without a passphrase"))?;
    builder
        .with_client_auth_cert(chain, key)
        .map_err(|error| Invalid::new("tls.client_key", format!("does not go with client_cert: {error}")))
}
