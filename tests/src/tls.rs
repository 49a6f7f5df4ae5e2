//! A private certificate authority.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::{
    RootCertStore, ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};
use std::sync::Arc;
use tokio_rustls::TlsAcceptor;

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

/// A certificate and its key, in PEM.
pub struct Credentials {
    pub cert: String,
    pub key: String,
}

impl Authority {
    pub fn generate() -> Self {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.distinguished_name.push(DnType::CommonName, "The tests' authority");
        Self(CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// For `name`, a host name or an address, until the start of `year`.
    pub fn issue(&self, name: &str, year: i32) -> Credentials {
        let mut parameters = CertificateParams::new([name.to_owned()]).unwrap();
        let key = KeyPair::generate().unwrap();
        parameters.not_after = rcgen::date_time_ymd(year, 1, 1);
        Credentials { cert: parameters.signed_by(&key, &self.0).unwrap().pem(), key: key.serialize_pem() }
    }

    pub fn for_loopback(&self) -> Credentials {
        self.issue("127.0.0.1", 2999)
    }

    /// With `mutual`, it takes only clients that this authority vouches for.
    pub fn acceptor(&self, own: &Credentials, mutual: bool) -> TlsAcceptor {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let clients = if mutual {
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build().unwrap()
        } else {
            WebPkiClientVerifier::no_client_auth()
        };
        let cert = CertificateDer::from_pem_slice(own.cert.as_bytes());
        let key = PrivateKeyDer::from_pem_slice(own.key.as_bytes());
        let server = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
        Arc::new(server.with_client_cert_verifier(clients).with_single_cert(vec![cert.unwrap()], key.unwrap()).unwrap())
            .into()
    }
}
