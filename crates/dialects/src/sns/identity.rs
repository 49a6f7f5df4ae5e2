//! The installation's RSA key and certificate, and the links that only it can make.

use super::rsa::PrivateKey;
use crate::signing::Key;
use base64::{Engine, engine::general_purpose::STANDARD};
use rcgen::{CertificateParams, DistinguishedName, DnType, KeyPair, PKCS_RSA_SHA256};
use tallyhook_core::{Subscription, Timestamp, ids, same_bytes};

const MAC_DIGITS: usize = 64;
const TIME_DIGITS: usize = 12;

#[derive(Debug, Clone, Copy)]
pub enum Link {
    Confirm,
    Unsubscribe,
}

pub struct Identity {
    key: PrivateKey,
    /// Not a subscription's secret: its owner must not be able to confirm for the receiver.
    link_key: Key,
    /// In PEM.
    pub certificate: String,
    /// Changes with the certificate, which validators cache by its URL.
    pub certificate_name: String,
    base: String,
}

impl Identity {
    /// The name under which all instances share it.
    pub const NAME: &str = "sns identity";

    /// A new one, to store: the key in base64, a line break, and the certificate. Slow.
    pub fn generate() -> Result<Vec<u8>, String> {
        let make = || {
            let pair = KeyPair::generate_for(&PKCS_RSA_SHA256)?;
            let mut parameters = CertificateParams::default();
            parameters.distinguished_name = DistinguishedName::new();
            parameters.distinguished_name.push(DnType::CommonName, "Tallyhook");
            let certificate = parameters.self_signed(&pair)?.pem();
            Ok(format!("{}\n{certificate}", STANDARD.encode(pair.serialize_der())).into_bytes())
        };
        make().map_err(|error: rcgen::Error| error.to_string())
    }

    pub fn load(stored: &[u8], public_url: &str) -> Option<Self> {
        let (key, certificate) = std::str::from_utf8(stored).ok()?.split_once('\n')?;
        let fingerprint = hex::encode(&ids::digest(&[certificate.as_bytes()])[..16]);
        Some(Self {
            key: PrivateKey::from_pkcs8(&STANDARD.decode(key).ok()?)?,
            link_key: Key::sha256(ids::digest(&[b"links", key.as_bytes()])),
            certificate: certificate.into(),
            certificate_name: format!("SimpleNotificationService-{fingerprint}.pem"),
            base: format!("{public_url}/compat/sns"),
        })
    }

    pub(super) fn sign(&self, sha256: bool, text: &str) -> Result<String, String> {
        Ok(STANDARD.encode(self.key.sign(sha256, text.as_bytes()).ok_or("the RSA signature failed")?))
    }

    pub(super) fn certificate_url(&self) -> String {
        format!("{}/{}", self.base, self.certificate_name)
    }

    /// In hex: the subscription's id, the time, and a MAC that also covers its URL.
    pub(super) fn token(&self, link: Link, id: &str, url: &str, issued: Timestamp) -> String {
        let claim = format!("{}{:0TIME_DIGITS$x}", hex::encode(id), issued.0);
        let mac = self.link_key.hex(&[link.names().0, " ", &claim, " ", url]);
        claim + &mac
    }

    pub(super) fn link(&self, link: Link, subject: (&str, &str), token: &str) -> String {
        let (path, action) = link.names();
        let mut query = form_urlencoded::Serializer::new(String::new());
        format!("{}/{path}?{}", self.base, query.extend_pairs([("Action", action), subject, ("Token", token)]).finish())
    }

    /// The subscription that a token names, and when it was issued. Not yet verified.
    pub fn claim_of(token: &str) -> Option<(String, Timestamp)> {
        let (id, rest) = token.split_at_checked(token.len().checked_sub(TIME_DIGITS + MAC_DIGITS)?)?;
        let issued = u64::from_str_radix(rest.get(..TIME_DIGITS)?, 16).ok()?;
        Some((String::from_utf8(hex::decode(id).ok()?).ok()?, Timestamp(issued)))
    }

    pub fn made(&self, link: Link, subscription: &Subscription, issued: Timestamp, token: &str) -> bool {
        same_bytes(self.token(link, &subscription.id, &subscription.spec.url, issued).as_bytes(), token.as_bytes())
    }
}

impl Link {
    /// Its path, and SNS's name for it.
    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Confirm => ("confirm", "ConfirmSubscription"),
            Self::Unsubscribe => ("unsubscribe", "Unsubscribe"),
        }
    }
}
