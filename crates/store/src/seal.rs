//! Secrets at rest. Records are sealed under a data key, and the data key under the master key, so the
//! master key can change in one step while everything runs.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use base64::{Engine, engine::general_purpose::STANDARD};
use tallyhook_core::ids;

#[derive(Clone)]
pub struct MasterKey(pub(crate) [u8; 32]);

impl MasterKey {
    pub fn parse(text: &str) -> Result<Self, String> {
        let bytes = STANDARD.decode(text.trim()).ok().and_then(|bytes| bytes.try_into().ok());
        bytes.map(Self).ok_or_else(|| "must be base64 of 32 bytes; make one with `openssl rand -base64 32`".into())
    }

    /// A new key, as the setting takes it.
    pub fn generate() -> String {
        STANDARD.encode(ids::random_bytes::<32>())
    }
}

pub(crate) struct Cipher {
    key: LessSafeKey,
    pepper: [u8; 32],
}

impl Cipher {
    pub fn new(key: &[u8; 32]) -> Self {
        let unbound = UnboundKey::new(&AES_256_GCM, key).expect("AES-256 takes 32 bytes");
        Self { key: LessSafeKey::new(unbound), pepper: ids::digest(&[b"fingerprint", key]) }
    }

    /// `owner` is bound in, so that a sealed value cannot be moved to another record.
    pub fn seal(&self, owner: &str, plain: &[u8]) -> String {
        let nonce = ids::random_bytes::<NONCE_LEN>();
        let mut sealed = plain.to_vec();
        self.key
            .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(owner), &mut sealed)
            .expect("records are far below AES-GCM's size limit");
        STANDARD.encode([&nonce[..], &sealed].concat())
    }

    pub fn open(&self, owner: &str, sealed: &str) -> Option<Vec<u8>> {
        let mut bytes = STANDARD.decode(sealed).ok()?;
        let (nonce, rest) = bytes.split_first_chunk_mut::<NONCE_LEN>()?;
        Some(self.key.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(owner), rest).ok()?.to_vec())
    }

    /// A name for secret text that cannot be guessed from a copy of Redis.
    pub fn fingerprint(&self, scope: &str, text: &str) -> String {
        hex::encode(&self.keyed_hash(scope, text.as_bytes())[..20])
    }

    pub fn keyed_hash(&self, scope: &str, bytes: &[u8]) -> [u8; 32] {
        ids::digest(&[&self.pepper, scope.as_bytes(), bytes])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn opens_only_for_its_owner_and_key() {
        let cipher = Cipher::new(&[1; 32]);
        let sealed = cipher.seal("a", b"hush");
        assert_eq!(cipher.open("a", &sealed).unwrap(), b"hush");
        assert_ne!(sealed, cipher.seal("a", b"hush"));
        assert_eq!(cipher.open("b", &sealed), None);
        assert_eq!(Cipher::new(&[2; 32]).open("a", &sealed), None);
    }
}
