//! Standard Webhooks signatures.

use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};
use hmac::{Hmac, KeyInit, Mac};
use http::HeaderMap;
use std::time::{Duration, SystemTime};

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);
/// A rotation sends two. More would only make a forged request costly to check.
const MOST_SIGNATURES: usize = 8;

#[derive(Debug, thiserror::Error)]
#[error("the secret must be `whsec_` or `whpk_` followed by base64")]
pub struct BadSecret;

/// Why a request is not to be trusted. Answer it with 401.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    #[error("the {0} header is missing or malformed")]
    Header(&'static str),
    #[error("the request's time is too far from this machine's")]
    Time,
    #[error("no signature matches")]
    Signature,
    #[error("the body is not a standard envelope")]
    Body,
}

#[derive(Clone)]
enum Key {
    Hmac(Box<Hmac<sha2::Sha256>>),
    #[cfg(feature = "ed25519")]
    Ed25519(Vec<u8>),
}

#[derive(Clone)]
pub struct Verifier {
    key: Key,
    tolerance: Duration,
}

impl Verifier {
    /// Takes a `whsec_` secret or a `whpk_` public key. Requests may be five minutes off.
    pub fn new(secret: &str) -> Result<Self, BadSecret> {
        let (prefix, encoded) = secret.trim().split_once('_').ok_or(BadSecret)?;
        let bytes = BASE64.decode(encoded).ok().filter(|bytes| !bytes.is_empty()).ok_or(BadSecret)?;
        let key = match prefix {
            "whsec" => Key::Hmac(Box::new(Hmac::new_from_slice(&bytes).map_err(|_| BadSecret)?)),
            #[cfg(feature = "ed25519")]
            "whpk" if bytes.len() == 32 => Key::Ed25519(bytes),
            _ => return Err(BadSecret),
        };
        Ok(Self { key, tolerance: Duration::from_secs(300) })
    }

    pub fn with_tolerance(self, tolerance: Duration) -> Self {
        Self { tolerance, ..self }
    }

    /// `body` must be the bytes as received. Signatures are compared in constant time.
    pub fn verify(&self, headers: &HeaderMap, body: &[u8]) -> Result<(), Refusal> {
        self.verify_at(headers, body, SystemTime::now())
    }

    /// The same, for a request that arrived at another time.
    pub fn verify_at(&self, headers: &HeaderMap, body: &[u8], arrived: SystemTime) -> Result<(), Refusal> {
        let header = |name| headers.get(name).and_then(|value| value.to_str().ok()).ok_or(Refusal::Header(name));
        let id = header("webhook-id")?;
        let time = header("webhook-timestamp")?;
        let sent: u64 = time.parse().map_err(|_| Refusal::Header("webhook-timestamp"))?;
        let now = arrived.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
        if now.abs_diff(sent) > self.tolerance.as_secs() {
            return Err(Refusal::Time);
        }
        let signed = [id.as_bytes(), b".", time.as_bytes(), b".", body].concat();
        let mut offered =
            header("webhook-signature")?.split(' ').take(MOST_SIGNATURES).filter_map(|one| one.split_once(','));
        let matches = |(version, encoded): (&str, &str)| {
            BASE64.decode(encoded).is_ok_and(|signature| self.key.made(version, &signed, &signature))
        };
        if offered.any(matches) { Ok(()) } else { Err(Refusal::Signature) }
    }
}

impl Key {
    fn made(&self, version: &str, signed: &[u8], signature: &[u8]) -> bool {
        match self {
            Self::Hmac(mac) => version == "v1" && mac.clone().chain_update(signed).verify_slice(signature).is_ok(),
            #[cfg(feature = "ed25519")]
            Self::Ed25519(key) => {
                use aws_lc_rs::signature::{ED25519, UnparsedPublicKey};
                version == "v1a" && UnparsedPublicKey::new(&ED25519, key).verify(signed, signature).is_ok()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECRET: &str = "whsec_dGhpcnR5LXR3byBieXRlcyBvZiB0ZXN0IHNlY3JldCE=";

    /// Signed by the official library, `age` seconds ago.
    fn signed(body: &[u8], age: i64) -> HeaderMap {
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64 - age;
        let signature = standardwebhooks::Webhook::new(SECRET).unwrap().sign("msg_1", time, body).unwrap();
        let headers = [
            ("webhook-id", "msg_1".into()),
            ("webhook-timestamp", time.to_string()),
            ("webhook-signature", format!("v1,AAAA {signature}")),
        ];
        headers.into_iter().map(|(name, value): (_, String)| (name.parse().unwrap(), value.parse().unwrap())).collect()
    }

    #[test]
    fn accepts_only_the_signed_bytes_within_the_tolerance() {
        let verifier = Verifier::new(SECRET).unwrap();
        assert_eq!(verifier.verify(&signed(b"{}", 200), b"{}"), Ok(()));
        assert_eq!(verifier.verify(&signed(b"{}", 0), b"{ }"), Err(Refusal::Signature));
        assert_eq!(verifier.verify(&signed(b"{}", 400), b"{}"), Err(Refusal::Time));
        assert_eq!(verifier.verify(&signed(b"{}", -400), b"{}"), Err(Refusal::Time));
        assert_eq!(verifier.verify(&HeaderMap::new(), b"{}"), Err(Refusal::Header("webhook-id")));
        assert!(Verifier::new("whsec_").is_err());
    }
}
