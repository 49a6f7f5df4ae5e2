//! Credentials: tenants' keys, short-lived grants, and secrets that all instances share.

use crate::{Error, Result, Store, scripts};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tallyhook_core::{Secret, Span, TenantId, Timestamp, ids, limits, tenant::Scope};

const ID_PREFIX: &str = "key_";
const SECRET_PREFIX: &str = "thk_";
const OWN_ID: &str = "key id";
const OWN_SECRET: &str = "key secret";

/// Sealed, not hashed: some vendors' clients sign requests with the secret rather than send it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Key {
    pub id: String,
    pub tenant: TenantId,
    pub secret: Secret,
    pub created_at: Timestamp,
    #[serde(default)]
    pub name: String,
    pub expires_at: Option<Timestamp>,
    #[serde(default = "Scope::all")]
    pub scopes: Vec<Scope>,
    /// Random, since an id of the caller's own may be given again. Empty in keys from before format 3.
    #[serde(default)]
    pub nonce: String,
}

/// Names one key for good.
pub struct KeyReference {
    pub id: String,
    pub nonce: String,
}

/// Names a grant, without being its token.
#[derive(Clone, Serialize, Deserialize)]
pub struct GrantId(String);

/// What a new key is to be.
pub struct KeyTerms {
    /// An id and a secret of the caller's own.
    pub own: Option<(String, Secret)>,
    pub name: String,
    pub lifetime: Option<Span>,
    pub scopes: Vec<Scope>,
}

impl Key {
    /// How the ids and secrets that Tallyhook makes begin.
    pub const PREFIXES: [&str; 2] = [ID_PREFIX, SECRET_PREFIX];

    pub fn reference(&self) -> KeyReference {
        KeyReference { id: self.id.clone(), nonce: self.nonce.clone() }
    }

    /// A text that no other key will ever have.
    pub fn identity(&self) -> String {
        format!("key {} {}", self.id, self.nonce)
    }
}

pub enum AddedKey {
    Done(Key),
    /// Another key has that id or that secret.
    Taken,
    TooMany,
}

impl Store {
    pub async fn add_key(
        &self,
        tenant: &TenantId,
        KeyTerms { own, name, lifetime, scopes }: KeyTerms,
    ) -> Result<AddedKey> {
        if let Some((id, secret)) = &own {
            if self.key(id).await?.is_some() || self.key_with_secret(secret.expose()).await?.is_some() {
                return Ok(AddedKey::Taken);
            }
            self.point(OWN_ID, id, tenant.as_str()).await?;
            self.point(OWN_SECRET, secret.expose(), id).await?;
        }
        let (id, secret) = own.unwrap_or_else(|| {
            let id = self.new_id("key", tenant, 14);
            // The secret names its key, so that it can be offered alone.
            let secret = Secret::new(format!("{SECRET_PREFIX}{}_{}", &id[ID_PREFIX.len()..], ids::random_text(32)));
            (id, secret)
        });
        let created_at = self.now().await?;
        let expires_at = lifetime.map(|lifetime| created_at + lifetime);
        let nonce = ids::random_text(16);
        let key = Key { id, tenant: tenant.clone(), secret, created_at, name, expires_at, scopes, nonce };
        let sealed = self.shared.cipher.seal(&key.id, json!(key).to_string().as_bytes());
        let add =
            scripts::AddKey { tenant: tenant.to_string(), id: key.id.clone(), sealed, limit: limits::KEYS_PER_TENANT };
        let added = self.run_durably(self.call(self.partition_of(tenant), add)).await?.value.added;
        Ok(if added { AddedKey::Done(key) } else { AddedKey::TooMany })
    }

    /// A key of a caller's own says nothing of where it is, so a pointer does. One that is left over does no harm.
    async fn point(&self, purpose: &str, from: &str, to: &str) -> Result<()> {
        let (partition, key) = self.grant_place(purpose, from);
        self.run_durably::<redis::Value>(self.plain(partition, "SET", &key).arg(to)).await.map(drop)
    }

    async fn follow(&self, purpose: &str, from: &str) -> Result<Option<String>> {
        let (partition, key) = self.grant_place(purpose, from);
        Ok(self.run(self.plain(partition, "GET", &key)).await?.value)
    }

    /// False if the tenant has no such key.
    pub async fn remove_key(&self, tenant: &TenantId, id: &str) -> Result<bool> {
        let own = if id.starts_with(ID_PREFIX) { None } else { self.key(id).await.ok().flatten() };
        let remove = scripts::RemoveKey { tenant: tenant.to_string(), id: id.into() };
        let removed = self.run_durably(self.call(self.partition_of(tenant), remove)).await?.value.removed;
        if let Some(key) = own.filter(|_| removed) {
            self.revoke(&self.grant_id(OWN_ID, id)).await?;
            self.revoke(&self.grant_id(OWN_SECRET, key.secret.expose())).await?;
        }
        Ok(removed)
    }

    /// Oldest first, with those that have expired. Each has the time at which Redis listed it.
    pub async fn keys(&self, tenant: &TenantId) -> Result<Vec<Key>> {
        let partition = self.partition_of(tenant);
        let call = self.plain(partition, "ZRANGE", &format!("keys:{tenant}")).arg(0).arg(-1).arg("WITHSCORES");
        let listed: Vec<(String, u64)> = self.run(call).await?.value;
        let each = listed.iter().map(|(id, _)| self.plain::<Option<String>>(partition, "HGET", "keys").arg(id));
        let mut keys = Vec::new();
        for ((id, created), sealed) in listed.iter().zip(self.run_all(each.collect(), 0).await) {
            let key = sealed?.value.map(|sealed| self.open_key(id, &sealed)).transpose()?;
            keys.extend(key.map(|key| Key { created_at: Timestamp(*created), ..key }));
        }
        Ok(keys)
    }

    fn open_key(&self, id: &str, sealed: &str) -> Result<Key> {
        let key = self.shared.cipher.open(id, sealed).and_then(|plain| serde_json::from_slice(&plain).ok());
        key.ok_or_else(|| Error::Unreadable(format!("the key {id}")))
    }

    /// `None` once it has expired.
    pub async fn key(&self, id: &str) -> Result<Option<Key>> {
        let partition = match id.starts_with(ID_PREFIX) {
            true => self.partition_of_id(id),
            false => self.follow(OWN_ID, id).await?.map(|tenant| ids::place(&tenant, self.partitions())),
        };
        let Some(partition) = partition else { return Ok(None) };
        let reply = self.run::<Option<String>>(self.plain(partition, "HGET", "keys").arg(id)).await?;
        let key = reply.value.map(|sealed| self.open_key(id, &sealed)).transpose()?;
        Ok(key.filter(|key| key.expires_at.is_none_or(|end| end > reply.now)))
    }

    /// `None` once that very key has ended, whichever has its id now.
    pub async fn referenced_key(&self, reference: &KeyReference) -> Result<Option<Key>> {
        Ok(self.key(&reference.id).await?.filter(|key| key.nonce == reference.nonce))
    }

    pub async fn key_with_secret(&self, secret: &str) -> Result<Option<Key>> {
        let id = match secret.strip_prefix(SECRET_PREFIX) {
            Some(rest) => rest.split_once('_').map(|(id, _)| format!("{ID_PREFIX}{id}")),
            None => self.follow(OWN_SECRET, secret).await?,
        };
        let Some(id) = id else { return Ok(None) };
        Ok(self.key(&id).await?.filter(|key| key.secret.matches(secret)))
    }

    pub(crate) fn grant_place(&self, purpose: &str, token: &str) -> (u16, String) {
        self.place_of(&self.grant_id(purpose, token))
    }

    pub fn grant_id(&self, purpose: &str, token: &str) -> GrantId {
        GrantId(self.shared.cipher.fingerprint(purpose, token))
    }

    fn place_of(&self, GrantId(name): &GrantId) -> (u16, String) {
        (ids::place(name, self.partitions()), format!("grant:{name}"))
    }

    /// Lets `token` stand for `holder`, for one purpose, until the time that it returns.
    pub async fn grant(&self, purpose: &str, token: &str, holder: &str, lifetime: Span) -> Result<Timestamp> {
        let (partition, key) = self.grant_place(purpose, token);
        let until = self.now().await? + lifetime;
        let call = self.plain(partition, "SET", &key).arg(format!("{} {holder}", until.0)).arg("PX").arg(lifetime.0);
        self.run::<redis::Value>(call).await.map(|_| until)
    }

    /// Whom a token stands for, and for how much longer.
    pub async fn holder(&self, grant: &GrantId) -> Result<Option<(String, Span)>> {
        let (partition, key) = self.place_of(grant);
        let reply = self.run::<Option<String>>(self.plain(partition, "GET", &key)).await?;
        Ok(reply.value.and_then(|grant| {
            let (until, holder) = grant.split_once(' ')?;
            let left = Timestamp(until.parse().ok()?).since(reply.now);
            (left.0 > 0).then(|| (holder.to_owned(), left))
        }))
    }

    pub async fn revoke(&self, grant: &GrantId) -> Result<()> {
        let (partition, key) = self.place_of(grant);
        self.run::<u64>(self.plain(partition, "DEL", &key)).await.map(drop)
    }

    /// A secret that all instances share. If there is none yet, the first `offer` becomes it.
    pub async fn shared_secret(&self, name: &str, offer: Option<&[u8]>) -> Result<Option<Vec<u8>>> {
        if let Some(offer) = offer {
            let call = self.plain(0, "HSETNX", "shared").arg(name).arg(self.shared.cipher.seal(name, offer));
            self.run_durably::<u64>(call).await?;
        }
        let sealed: Option<String> = self.run(self.plain(0, "HGET", "shared").arg(name)).await?.value;
        let unreadable = || Error::Unreadable(format!("the shared secret {name}"));
        sealed.map(|sealed| self.shared.cipher.open(name, &sealed).ok_or_else(unreadable)).transpose()
    }
}
