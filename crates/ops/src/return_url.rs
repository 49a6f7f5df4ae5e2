//! A portal token carries its `return_url`, signed, so that the way back is known after all else about it is gone.

use crate::{Backend, Ops, PORTAL_SESSION_PREFIX};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use tallyhook_core::{ids, same_bytes};

const RANDOM_CHARS: usize = 40;
const SIGNATURE_CHARS: usize = 16;
/// A token has to fit in a cookie.
const LONGEST_URL: usize = 1000;

impl Backend {
    fn sign_return_url(&self, url: &str) -> String {
        self.store.grant_id("return URL", url).abridged().into()
    }

    pub(crate) fn new_portal_token(&self, return_url: Option<&str>) -> String {
        let url = return_url.filter(|url| url.len() <= LONGEST_URL);
        let tail = url.map(|url| self.sign_return_url(url) + &URL_SAFE_NO_PAD.encode(url));
        ids::random_text(RANDOM_CHARS) + &tail.unwrap_or_default()
    }
}

impl Ops {
    /// Of a link's token or a visit's, whether or not that still holds.
    pub fn return_url_in(&self, token: &str) -> Option<String> {
        let token = token.strip_prefix(PORTAL_SESSION_PREFIX).unwrap_or(token);
        let (signature, encoded) = token.get(RANDOM_CHARS..)?.split_at_checked(SIGNATURE_CHARS)?;
        let url = String::from_utf8(URL_SAFE_NO_PAD.decode(encoded).ok()?).ok()?;
        same_bytes(self.backend.sign_return_url(&url).as_bytes(), signature.as_bytes()).then_some(url)
    }
}
