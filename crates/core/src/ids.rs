//! Names and random identifiers.

use crate::{Invalid, limits};
use rand::RngExt;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use std::sync::Arc;

/// Whose subscriptions an event goes to.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct TenantId(Arc<str>);

impl TenantId {
    /// The tenant that receives Tallyhook's own events.
    pub const SYSTEM: &str = "_system";
    /// The tenant of the events that name none.
    pub const DEFAULT: &str = "default";

    pub fn parse(name: &str) -> Result<Self, Invalid> {
        let length = name.chars().count();
        if length == 0 || length > limits::TENANT_CHARS {
            return Err(Invalid::new("tenant", format!("must have 1 to {} characters", limits::TENANT_CHARS)));
        }
        if name.chars().any(|c| c == '/' || c.is_control()) {
            return Err(Invalid::new("tenant", "must be printable and hold no `/`"));
        }
        Ok(Self(name.into()))
    }

    pub fn system() -> Self {
        Self(Self::SYSTEM.into())
    }

    /// It gets Tallyhook's own events, or those that name no tenant.
    pub fn is_reserved(&self) -> bool {
        [Self::SYSTEM, Self::DEFAULT].contains(&self.as_str())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Default for TenantId {
    fn default() -> Self {
        Self(Self::DEFAULT.into())
    }
}

impl TryFrom<String> for TenantId {
    type Error = Invalid;

    fn try_from(name: String) -> Result<Self, Invalid> {
        Self::parse(&name)
    }
}

impl std::fmt::Display for TenantId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

/// Letters and digits from a cryptographic generator: almost six bits each.
pub fn random_text(length: usize) -> String {
    rand::rng().sample_iter(rand::distr::Alphanumeric).take(length).map(char::from).collect()
}

pub fn random_bytes<const N: usize>() -> [u8; N] {
    rand::random()
}

/// A hash of several parts that no other split of the same bytes shares.
pub fn digest(parts: &[&[u8]]) -> [u8; 32] {
    let mut hash = Sha256::new();
    for part in parts {
        hash.update((part.len() as u32).to_be_bytes());
        hash.update(part);
    }
    hash.finalize().into()
}

/// 120 bits that stand for a tenant and an event's id.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct EventHash(pub [u8; 15]);

impl EventHash {
    pub fn of(tenant: &str, id: &str) -> Self {
        let hash = digest(&[tenant.as_bytes(), id.as_bytes()]);
        Self(std::array::from_fn(|index| hash[index]))
    }
}

/// Which of `count` places a name belongs to. Stored data depends on this never changing.
pub fn place(name: &str, count: u16) -> u16 {
    let hash = Sha256::digest(name);
    (u32::from_be_bytes([hash[0], hash[1], hash[2], hash[3]]) % u32::from(count)) as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tenants_are_printable_and_short() {
        for good in ["a", "Ünï cödé {x}:*", &"é".repeat(128)] {
            assert!(TenantId::parse(good).is_ok(), "{good}");
        }
        for bad in ["", "a/b", "a\nb", "a\0", &"a".repeat(129)] {
            assert_eq!(TenantId::parse(bad).unwrap_err().field, "tenant");
        }
    }

    #[test]
    fn places_are_stable() {
        // SHA-256 of "abc" starts ba7816bf.
        assert_eq!(place("abc", 16), 0xf);
        assert_eq!(place("abc", 256), 0xbf);
    }
}
