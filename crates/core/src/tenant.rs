//! What may be said about a tenant. One needs no record to have subscriptions and events.

use crate::{Invalid, TenantId, Timestamp, ksuid, limits};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// Tells one tenant from the next that has its name. It only ever rises, with each deletion of that name.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Generation(pub u64);

impl Generation {
    /// That of a tenant whose name was last deleted at this time, or at 0 if it never was.
    pub fn after(deleted_at: Timestamp) -> Self {
        Self(deleted_at.0 + 1)
    }
}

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
    /// Where it is told of its endpoints' outages. Read it through `alert_address`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub alert_email: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unconfirmed_email: Option<UnconfirmedEmail>,
    /// When requests to confirm were lately mailed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub confirmations_sent_at: Vec<Timestamp>,
}

/// An address that a customer has typed.
#[derive(Clone, Serialize, Deserialize)]
pub struct UnconfirmedEmail {
    pub email: String,
    /// Of the code that was mailed to it.
    pub code_hash: String,
    pub expires_at: Timestamp,
}

/// Where Svix's programs keep that address in an application's metadata.
pub const SVIX_EMAIL: &str = "svix.email";

/// One bare address, with nothing that a header or an SMTP command would read as more.
pub fn check_email(field: &str, address: &str) -> Result<(), Invalid> {
    let is_made_of = |text: &str, signs: &str| {
        text.split('.')
            .all(|part| !part.is_empty() && part.chars().all(|c| c.is_ascii_alphanumeric() || signs.contains(c)))
    };
    let fits = address.split_once('@').is_some_and(|(local, domain)| {
        address.len() <= 254 && local.len() <= 64 && is_made_of(local, "#$&'*+-/=?^_{|}~") && is_made_of(domain, "-")
    });
    Invalid::unless(fits, field, "must be one mail address in ASCII, like ops@example.com")
}

impl Tenant {
    pub fn new(id: TenantId) -> Self {
        let now = Timestamp::now();
        Self { application_id: ksuid::random("app_"), created_at: now, updated_at: now, ..Self::unrecorded(id) }
    }

    /// What there is to say of a tenant that has no record. Its name stands in for an application's id.
    pub fn unrecorded(id: TenantId) -> Self {
        Self {
            name: id.to_string(),
            metadata: Metadata::new(),
            application_id: id.to_string(),
            uid: can_be_uid(&id).then(|| id.to_string()),
            created_at: Timestamp(0),
            updated_at: Timestamp(0),
            alert_email: None,
            unconfirmed_email: None,
            confirmations_sent_at: Vec::new(),
            id,
        }
    }

    pub fn alert_address(&self) -> Option<&str> {
        let from_svix = self.metadata.get(SVIX_EMAIL).filter(|address| check_email("", address).is_ok());
        self.alert_email.as_ref().or(from_svix).map(String::as_str)
    }

    /// Whether Svix's programs may call it by this name. Its own name counts if it cannot be a uid, which may change.
    pub fn answers_to(&self, name: &str) -> bool {
        let is_own_name = self.id.as_str() == name && check_uid(name, "app_").is_err();
        is_own_name || self.application_id == name || self.uid.as_deref() == Some(name)
    }

    /// Its other names that fit in a message's `tenant` header.
    pub fn aliases(&self) -> Vec<TenantId> {
        let names = self.uid.iter().chain([&self.application_id]).filter_map(|name| TenantId::parse(name).ok());
        names.filter(|name| *name != self.id && !name.is_reserved()).collect()
    }

    pub fn check(&self) -> Result<(), Invalid> {
        let length = self.name.chars().count();
        let most = limits::DESCRIPTION_CHARS;
        Invalid::unless((1..=most).contains(&length), "name", format!("must have 1 to {most} characters"))?;
        self.uid.iter().try_for_each(|uid| check_uid(uid, "app_"))?;
        Invalid::unless(self.uid.as_deref() != Some(TenantId::SYSTEM), "uid", "is kept for Tallyhook's own events")?;
        self.alert_email.iter().try_for_each(|address| check_email("alert_email", address))?;
        check_metadata(&self.metadata)
    }
}

fn can_be_uid(id: &TenantId) -> bool {
    !id.is_reserved() && check_uid(id.as_str(), "app_").is_ok()
}

/// What a record is found by for its uid. The uid `default` is not the tenant of that name, and no name holds a slash.
pub fn uid_handle(uid: &str) -> String {
    if uid == TenantId::DEFAULT { format!("/{uid}") } else { uid.into() }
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
