//! What may be said about a tenant. One needs no record to have subscriptions and events.

use crate::{Invalid, TenantId, Timestamp, ksuid, limits};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

pub type Metadata = BTreeMap<String, String>;

/// Stored as JSON: a new field needs a default.
#[derive(Clone, Serialize, Deserialize)]
pub struct Tenant {
    pub id: TenantId,
    /// For people.
    pub name: String,
    pub metadata: Metadata,
    /// What Svix's programs call it: an id that sorts by age, and one that its owner chose and may change.
    pub application_id: String,
    pub uid: Option<String>,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
}

impl Tenant {
    pub fn new(id: TenantId) -> Self {
        let (name, now) = (id.to_string(), Timestamp::now());
        let uid = Some(name.clone()).filter(|name| check_uid(name, "app_").is_ok() && name != TenantId::SYSTEM);
        Self {
            id,
            name,
            metadata: Metadata::new(),
            application_id: ksuid::random("app_"),
            uid,
            created_at: now,
            updated_at: now,
        }
    }

    /// Its other names that fit in a message's `tenant` header.
    pub fn aliases(&self) -> Vec<TenantId> {
        let names = self.uid.iter().chain([&self.application_id]).filter_map(|name| TenantId::parse(name).ok());
        names.filter(|name| *name != self.id).collect()
    }

    pub fn check(&self) -> Result<(), Invalid> {
        let (length, most) = (self.name.chars().count(), limits::DESCRIPTION_CHARS);
        Invalid::unless((1..=most).contains(&length), "name", format!("must have 1 to {most} characters"))?;
        self.uid.iter().try_for_each(|uid| check_uid(uid, "app_"))?;
        Invalid::unless(self.uid.as_deref() != Some(TenantId::SYSTEM), "uid", "is kept for Tallyhook's own events")?;
        check_metadata(&self.metadata)
    }
}

pub fn check_metadata(metadata: &Metadata) -> Result<(), Invalid> {
    let bytes: usize = metadata.iter().map(|(name, value)| name.len() + value.len() + 1).sum();
    Invalid::unless(
        bytes <= limits::METADATA_BYTES,
        "metadata",
        format!("may hold up to {} bytes", limits::METADATA_BYTES),
    )
}

/// A second name, which must not be taken for an id with this `prefix`.
pub fn check_uid(uid: &str, prefix: &str) -> Result<(), Invalid> {
    let fits = (1..=256).contains(&uid.len())
        && uid.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    let rule = format!("must be 1 to 256 letters, digits, `-`, `_` or `.`, and not start with {prefix}");
    Invalid::unless(fits && !uid.starts_with(prefix), "uid", rule)
}

/// What a tenant's key may do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    /// See everything but secrets.
    Read,
    /// Change things, and see secrets.
    Manage,
    Publish,
}

impl Scope {
    pub fn all() -> Vec<Self> {
        vec![Self::Read, Self::Manage, Self::Publish]
    }

    pub fn name(self) -> &'static str {
        ["read", "manage", "publish"][self as usize]
    }
}
