//! RSA PKCS#1 v1.5 signatures, straight from AWS-LC.
//!
//! SNS's first signature version needs SHA-1, with which aws-lc-rs will not sign. The `rsa` crate would,
//! but has an open timing advisory, and here any customer can time signatures of text that they choose.
//! So this file, the only unsafe code in the project, calls the C library that rustls already brings.
#![allow(unsafe_code)]

use aws_lc_sys as lc;
use std::ptr::{NonNull, null_mut};

pub(super) struct PrivateKey(NonNull<lc::EVP_PKEY>);

// SAFETY: the key is never changed after parsing, and AWS-LC allows such a key to be used from any
// number of threads at once.
unsafe impl Send for PrivateKey {}
unsafe impl Sync for PrivateKey {}

impl PrivateKey {
    pub fn from_pkcs8(der: &[u8]) -> Option<Self> {
        let mut input = lc::CBS { data: der.as_ptr(), len: der.len() };
        // SAFETY: `input` describes `der`, which outlives the call. The key, or null, is ours to free.
        NonNull::new(unsafe { lc::EVP_parse_private_key(&mut input) }).map(Self)
    }

    /// With SHA-256, or else SHA-1.
    pub fn sign(&self, sha256: bool, message: &[u8]) -> Option<Vec<u8>> {
        // Room for a key of 8192 bits; for a larger one, signing fails.
        let mut signature = vec![0; 1024];
        let mut length = 1024;
        // SAFETY: the context is checked before use and freed once; each pointer is passed with the
        // length of its buffer; the key lives as long as `self`.
        let signed = unsafe {
            let context = NonNull::new(lc::EVP_MD_CTX_new())?.as_ptr();
            let digest = if sha256 { lc::EVP_sha256() } else { lc::EVP_sha1() };
            let signed = lc::EVP_DigestSignInit(context, null_mut(), digest, null_mut(), self.0.as_ptr()) == 1
                && lc::EVP_DigestSign(context, signature.as_mut_ptr(), &mut length, message.as_ptr(), message.len())
                    == 1;
            lc::EVP_MD_CTX_free(context);
            signed
        };
        signature.truncate(length);
        signed.then_some(signature)
    }
}

impl Drop for PrivateKey {
    fn drop(&mut self) {
        // SAFETY: this is the only owner of the key.
        unsafe { lc::EVP_PKEY_free(self.0.as_ptr()) }
    }
}
