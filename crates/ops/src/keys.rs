//! Tenants' keys.

use crate::{Error, FEED_TOKEN_PREFIX, Operator, Result, Staff};
use tallyhook_core::{Invalid, Secret, Span, TenantId, Timestamp, limits, tenant::Scope};
use tallyhook_store::{AddedKey, Key, KeyTerms};

const LONGEST_LIFE: Span = Span::hours(3650 * 24);

#[derive(Default, serde::Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct NewKey {
    /// An id of your own, for a client that demands a certain form: 8 to 128 letters, digits, `-`, `_` or `.`.
    pub id: Option<String>,
    /// A secret of your own, given with `id`: 16 to 256 printable ASCII characters, without a space or `:`.
    pub secret: Option<Secret>,
    /// A note for people.
    pub name: Option<String>,
    /// How long it works: for ever unless given.
    pub expires_in: Option<Span>,
    /// All three unless given.
    pub scopes: Option<Vec<Scope>>,
}

pub(crate) fn check_lifetime(lifetime: Option<Span>) -> Result<(), Invalid> {
    let fits = lifetime.is_none_or(|life| (Span::seconds(1)..=LONGEST_LIFE).contains(&life));
    Invalid::unless(fits, "expires_in", "must be from one second to ten years")
}

impl NewKey {
    fn terms(self) -> Result<KeyTerms, Invalid> {
        let own = self.own()?;
        let name = self.name.unwrap_or_default();
        let given = self.scopes.unwrap_or_else(Scope::all);
        let most = limits::DESCRIPTION_CHARS;
        Invalid::unless(name.chars().count() <= most, "name", format!("may have up to {most} characters"))?;
        check_lifetime(self.expires_in)?;
        Invalid::unless(!given.is_empty(), "scopes", "must list at least one of read, manage and publish")?;
        let scopes = Scope::all().into_iter().filter(|scope| given.contains(scope)).collect();
        Ok(KeyTerms { own, name, lifetime: self.expires_in, scopes })
    }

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
            let ours = Key::PREFIXES.into_iter().chain([FEED_TOKEN_PREFIX]).find(|prefix| text.starts_with(prefix));
            Invalid::unless(ours.is_none(), field, format!("must not start with {}", ours.unwrap_or_default()))?;
        }
        Ok(Some((id.clone(), secret.clone())))
    }
}

#[derive(serde::Serialize, utoipa::ToSchema)]
#[schema(as = Key)]
pub struct KeyDetails {
    id: String,
    name: String,
    /// Shown once, when the key is made.
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<Secret>,
    scopes: Vec<Scope>,
    created_at: Timestamp,
    expires_at: Option<Timestamp>,
}

fn without_secret(Key { id, name, scopes, created_at, expires_at, .. }: Key) -> KeyDetails {
    KeyDetails { id, name, secret: None, scopes, created_at, expires_at }
}

impl Staff {
    /// Oldest first, with those that have expired.
    pub async fn keys(&self, tenant: &TenantId) -> Result<Vec<KeyDetails>> {
        Ok(self.backend().store.keys(tenant).await?.into_iter().map(without_secret).collect())
    }
}

impl Operator {
    pub async fn create_key(&self, tenant: &TenantId, new: NewKey) -> Result<KeyDetails> {
        self.backend().refuse_alias(tenant).await?;
        match self.backend().store.add_key(tenant, new.terms()?).await? {
            AddedKey::Done(key) => {
                self.actor().audit("key.created", Some(tenant), &key.id).await;
                Ok(KeyDetails { secret: Some(key.secret.clone()), ..without_secret(key) })
            }
            AddedKey::Taken => Err(Error::conflict("another key has this id or this secret")),
            AddedKey::TooMany => {
                Err(Error::invalid("tenant", format!("has {} keys, which is the limit", limits::KEYS_PER_TENANT)))
            }
        }
    }

    pub async fn delete_key(&self, tenant: &TenantId, id: &str) -> Result<()> {
        if !self.backend().store.remove_key(tenant, id).await? {
            return Err(Error::not_found("key"));
        }
        self.actor().audit("key.deleted", Some(tenant), id).await;
        Ok(())
    }
}
