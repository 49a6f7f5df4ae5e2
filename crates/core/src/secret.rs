use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

/// Text that does not print, and compares in constant time.
#[derive(Clone, Default, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(transparent)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }

    pub fn matches(&self, offered: &str) -> bool {
        same_bytes(self.0.as_bytes(), offered.as_bytes())
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.matches(&other.0)
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("[secret]")
    }
}

/// Compares digests, so that the time taken does not tell where or whether the lengths differ.
pub fn same_bytes(a: &[u8], b: &[u8]) -> bool {
    Sha256::digest(a).as_slice().ct_eq(Sha256::digest(b).as_slice()).into()
}

const SHORTEST_TOKEN: usize = 16;

/// The words of a text that look random. Chat and paging services put their tokens in a URL's path, or in the body.
pub fn likely_tokens(text: &str) -> impl Iterator<Item = &str> {
    let looks_random = |word: &&str| {
        let capitals = word.bytes().filter(u8::is_ascii_uppercase).count();
        let digits = word.bytes().filter(u8::is_ascii_digit).count();
        word.len() >= SHORTEST_TOKEN && (digits >= 2 || (capitals + digits) * 5 >= word.len())
    };
    text.split(|c: char| !c.is_ascii_alphanumeric() && c != '-' && c != '_').filter(looks_random)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn random_words_are_taken_for_tokens_and_names_are_not() {
        let tokens = ["qPzXwLrTbNcVkHsDfGjMyEua", "3f2b8c1e-9d4a-4e7b-8a21-6c5d0e9f1b37", "R015K9T3ZQ8W7XN2"];
        let text = format!("/v1/incoming-webhooks-v2/customerNotifications/{}", tokens.join("/"));
        assert_eq!(Vec::from_iter(likely_tokens(&text)), tokens);
    }
}
