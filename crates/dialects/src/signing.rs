//! HMAC, keyed once.

use base64::{Engine, engine::general_purpose::STANDARD};
use hmac::{Hmac, KeyInit, Mac};

#[derive(Clone)]
pub enum Key {
    Sha1(Hmac<sha1::Sha1>),
    Sha256(Hmac<sha2::Sha256>),
    Sha512(Hmac<sha2::Sha512>),
}

fn keyed<M: KeyInit>(secret: impl AsRef<[u8]>) -> M {
    M::new_from_slice(secret.as_ref()).expect("HMAC takes a key of any length")
}

impl Key {
    pub fn sha1(secret: impl AsRef<[u8]>) -> Self {
        Self::Sha1(keyed(secret))
    }

    pub fn sha256(secret: impl AsRef<[u8]>) -> Self {
        Self::Sha256(keyed(secret))
    }

    pub fn sha512(secret: impl AsRef<[u8]>) -> Self {
        Self::Sha512(keyed(secret))
    }

    /// Signs the parts as if they were joined.
    fn sign(&self, parts: &[&str]) -> Vec<u8> {
        fn run<M: Mac + Clone>(mac: &M, parts: &[&str]) -> Vec<u8> {
            parts.iter().fold(mac.clone(), |mac, part| mac.chain_update(part)).finalize().into_bytes().to_vec()
        }
        match self {
            Self::Sha1(mac) => run(mac, parts),
            Self::Sha256(mac) => run(mac, parts),
            Self::Sha512(mac) => run(mac, parts),
        }
    }

    pub fn base64(&self, parts: &[&str]) -> String {
        STANDARD.encode(self.sign(parts))
    }

    pub fn hex(&self, parts: &[&str]) -> String {
        hex::encode(self.sign(parts))
    }
}
