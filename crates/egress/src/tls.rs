//! TLS with an endpoint or a proxy.

use crate::{Failure, dial::Stream};
use rustls::pki_types::ServerName;
use std::{net::IpAddr, sync::Arc};
use tallyhook_core::{Invalid, subscription::Tls};
use tallyhook_tls::{Check, Fault, Part, Terms};
use tokio_rustls::TlsConnector;
use url::Host;

#[derive(Clone)]
pub(crate) struct Trust(TlsConnector);

impl Trust {
    pub fn new(own: Option<&Tls>) -> Result<Self, Invalid> {
        let terms = Terms {
            check: Check::AuthorityAndName,
            authority: own.and_then(|tls| tls.ca.as_deref()),
            trusts_public_authorities: true,
            identity: own.and_then(|tls| Some((tls.client_cert.as_deref()?, tls.client_key.as_ref()?.expose()))),
        };
        let config = tallyhook_tls::client_config(&terms).map_err(|Fault(part, cause)| match part {
            Part::Authority => Invalid::new("tls.ca", cause),
            Part::Certificate => Invalid::new("tls.client_cert", cause),
            Part::Key => Invalid::new("tls.client_key", cause),
        })?;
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
