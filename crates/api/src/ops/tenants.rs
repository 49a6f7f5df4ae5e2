//! Tenants, their keys and their portal links.

use super::paged;
use crate::{
    App,
    fault::{Fault, Result},
};
use tallyhook_core::{Invalid, Secret, Span, TenantId, Timestamp, ids, limits};
use tallyhook_store::{AddedKey, Key};

pub(crate) const PORTAL_LINK: &str = "portal link";
const LONGEST_LINK: Span = Span::hours(7 * 24);

#[derive(serde::Serialize, utoipa::ToSchema)]
pub(crate) struct PortalLink {
    url: String,
    /// When the link, and any visit that it began, ends.
    expires_at: Timestamp,
}

#[derive(Default, serde::Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct NewKey {
    /// An id of your own, for a client that demands a certain form: 8 to 128 letters, digits, `-`, `_` or `.`.
    pub id: Option<String>,
    /// A secret of your own, given with `id`: 16 to 256 printable ASCII characters, without a space or `:`.
    pub secret: Option<Secret>,
}

impl NewKey {
    fn own(&self) -> Result<Option<(String, Secret)>, Invalid> {
        let (id, secret) = match (&self.id, &self.secret) {
            (Some(id), Some(secret)) => (id, secret),
            (None, None) => return Ok(None),
            (None, _) => return Err(Invalid::new("id", "is required with secret")),
            (_, None) => return Err(Invalid::new("secret", "is required with id")),
        };
        let id_fits = (8..=128).contains(&id.len())
            && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        Invalid::unless(id_fits, "id", "must be 8 to 128 letters, digits, `-`, `_` or `.`")?;
        let text = secret.expose();
        let secret_fits =
            (16..=256).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic() && byte != b':');
        Invalid::unless(secret_fits, "secret", "must be 16 to 256 printable ASCII characters, without a space or `:`")?;
        for (field, text) in [("id", id.as_str()), ("secret", text)] {
            let ours = Key::PREFIXES
                .into_iter()
                .chain([crate::auth::FEED_TOKEN_PREFIX])
                .find(|prefix| text.starts_with(prefix));
            Invalid::unless(ours.is_none(), field, format!("must not start with {}", ours.unwrap_or_default()))?;
        }
        Ok(Some((id.clone(), secret.clone())))
    }
}

impl App {
    pub async fn portal_link(&self, tenant: &TenantId, lifetime: Option<Span>) -> Result<PortalLink> {
        let (lifetime, token) = (lifetime.unwrap_or(Span::hours(1)), ids::random_text(40));
        if !(Span::seconds(1)..=LONGEST_LINK).contains(&lifetime) {
            return Err(Fault::invalid("expires_in", format!("must be from 1s to {LONGEST_LINK}")));
        }
        let expires_at = self.store.grant(PORTAL_LINK, &token, tenant.as_str(), lifetime).await?;
        Ok(PortalLink { url: format!("{}/portal/{token}", self.config.public_url), expires_at })
    }

    pub async fn tenants(&self, after: Option<&str>, limit: usize) -> Result<(Vec<String>, Option<String>)> {
        Ok(paged(self.store.tenants(after.unwrap_or_default(), limit + 1).await?, limit, String::clone))
    }

    pub async fn create_key(&self, tenant: &TenantId, new: NewKey) -> Result<Key> {
        match self.store.add_key(tenant, new.own()?).await? {
            AddedKey::Done(key) => Ok(key),
            AddedKey::Taken => Err(Fault::conflict("another key has this id or this secret")),
            AddedKey::TooMany => {
                Err(Fault::invalid("tenant", format!("has {} keys, which is the limit", limits::KEYS_PER_TENANT)))
            }
        }
    }

    pub async fn delete_key(&self, tenant: &TenantId, id: &str) -> Result<()> {
        if self.store.remove_key(tenant, id).await? { Ok(()) } else { Err(Fault::not_found("key")) }
    }
}
