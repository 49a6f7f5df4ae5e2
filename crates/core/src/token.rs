//! Named tokens, for those who work across tenants.

use crate::Timestamp;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// Everything.
    Admin,
    /// Read every tenant, without secrets; replay, recover, pause and resume a subscription; make read-only portal
    /// links.
    Support,
    /// Publish for any tenant, and nothing else.
    Publish,
}

impl Role {
    pub fn name(self) -> &'static str {
        ["admin", "support", "publish"][self as usize]
    }
}

/// Stored as JSON: a new field needs a default.
#[derive(Clone, Serialize, Deserialize)]
pub struct Token {
    pub id: String,
    pub name: String,
    pub role: Role,
    /// The secret is long and random, so a plain hash of it gives nothing away.
    pub secret_hash: String,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
}
