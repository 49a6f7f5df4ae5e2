//! Credentials: tenants' keys, and secrets that all instances share.

use crate::{
    Account, Error, Result, Store,
    items::{Item, Terms},
    schema::codes::{AtShare, ItemKind, ResultCode},
    scripts,
};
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
            // One that has expired may still have the id.
            self.remove_key(tenant, id).await?;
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
        self.put_key(Key { id, tenant: tenant.clone(), secret, created_at, name, expires_at, scopes, nonce }).await
    }

    /// Whether its id fails to name its partition: it is a caller's own, or from another installation.
    fn needs_pointers(&self, key: &Key) -> bool {
        !key.id.starts_with(ID_PREFIX) || self.partition_of_id(&key.id) != Some(self.partition_of(&key.tenant))
    }

    /// The caller has checked that no key has its id or its secret.
    pub async fn put_key(&self, key: Key) -> Result<AddedKey> {
        let tenant = &key.tenant;
        let sealed = self.shared.cipher.seal(&key.id, json!(key).to_string().as_bytes());
        let partition = self.partition_of(tenant);
        let add = scripts::AddKey {
            tenant: tenant.to_string(),
            id: key.id.clone(),
            sealed,
            limit: limits::KEYS_PER_TENANT,
            limits: self.fresh_limits(partition).await,
        };
        match self.run_durably(self.call(partition, add)).await?.value {
            ResultCode::Done => {}
            ResultCode::Taken => return Ok(AddedKey::Taken),
            ResultCode::OverShare => return Err(Error::OverShare(Account::Settings)),
            _ => return Ok(AddedKey::TooMany),
        }
        if self.needs_pointers(&key) {
            self.point(self.pointer(tenant, OWN_ID, &key.id), tenant.as_str()).await?;
            self.point(self.pointer(tenant, OWN_SECRET, key.secret.expose()), &key.id).await?;
        }
        Ok(AddedKey::Done(key))
    }

    /// A key of a caller's own says nothing of where it is, so a pointer does.
    fn pointer(&self, tenant: &TenantId, purpose: &str, from: &str) -> Item {
        let (partition, name) = self.place_of(&self.grant_id(purpose, from));
        Item { partition, owner: tenant.to_string(), kind: ItemKind::Pointer, name }
    }

    async fn point(&self, pointer: Item, to: &str) -> Result<()> {
        let terms = Terms { lifetime: Span(0), claim_for: None, most: None, at_share: AtShare::Keep };
        self.put_item(pointer, to.into(), terms).await.map(drop)
    }

    async fn follow(&self, purpose: &str, from: &str) -> Result<Option<String>> {
        Ok(self.read_grant(&self.grant_id(purpose, from)).await?.0)
    }

    /// Leaves those that lead to another key, which has taken the id or the secret of one that had expired.
    async fn remove_pointers(&self, key: &Key) -> Result<()> {
        let is_free = |found: Option<Key>| found.is_none_or(|found| found.identity() == key.identity());
        if is_free(self.key_with_secret(key.secret.expose()).await?) {
            self.remove_item(self.pointer(&key.tenant, OWN_SECRET, key.secret.expose())).await?;
        }
        if is_free(self.key(&key.id).await?) {
            self.remove_item(self.pointer(&key.tenant, OWN_ID, &key.id)).await?;
        }
        Ok(())
    }

    /// False if the tenant has no such key.
    pub async fn remove_key(&self, tenant: &TenantId, id: &str) -> Result<bool> {
        self.end_own_keys(tenant, |key| key.id == id).await?;
        let remove = scripts::RemoveKey { tenant: tenant.to_string(), id: id.into() };
        Ok(self.run_durably(self.call(self.partition_of(tenant), remove)).await?.value)
    }

    /// Removes the pointers of some of a tenant's keys, which may lie in other partitions.
    pub(crate) async fn end_own_keys(&self, tenant: &TenantId, is_ending: impl Fn(&Key) -> bool) -> Result<()> {
        let keys = match self.keys(tenant).await {
            // A damaged key must not keep itself from being deleted.
            Err(Error::Unreadable(_)) => Vec::new(),
            keys => keys?,
        };
        for key in &keys {
            if self.needs_pointers(key) && is_ending(key) {
                self.remove_pointers(key).await?;
            }
        }
        Ok(())
    }

    /// Oldest first, with those that have expired. Each has the time at which Redis listed it.
    pub async fn keys(&self, tenant: &TenantId) -> Result<Vec<Key>> {
        let partition = self.partition_of(tenant);
        let call = self.read(partition, "ZRANGE", &format!("keys:{tenant}")).arg(0).arg(-1).arg("WITHSCORES");
        let listed: Vec<(String, u64)> = self.run(call).await?.value;
        let each = listed.iter().map(|(id, _)| self.read::<Option<String>>(partition, "HGET", "keys").arg(id));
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
        if let Some(partition) = self.partition_of_id(id).filter(|_| id.starts_with(ID_PREFIX))
            && let Some(key) = self.key_in(partition, id).await?
        {
            return Ok(Some(key));
        }
        let Some(tenant) = self.follow(OWN_ID, id).await? else { return Ok(None) };
        self.key_in(ids::place(&tenant, self.partitions()), id).await
    }

    async fn key_in(&self, partition: u16, id: &str) -> Result<Option<Key>> {
        let reply = self.run::<Option<String>>(self.read(partition, "HGET", "keys").arg(id)).await?;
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

    /// A secret that all instances share. If there is none yet, the first `offer` becomes it.
    pub async fn shared_secret(&self, name: &str, offer: Option<&[u8]>) -> Result<Option<Vec<u8>>> {
        if let Some(offer) = offer {
            let script = scripts::ShareSecret { name: name.into(), sealed: self.shared.cipher.seal(name, offer) };
            self.run_durably(self.call(0, script)).await?;
        }
        let sealed: Option<String> = self.run(self.read(0, "HGET", "shared").arg(name)).await?.value;
        let unreadable = || Error::Unreadable(format!("the shared secret {name}"));
        sealed.map(|sealed| self.shared.cipher.open(name, &sealed).ok_or_else(unreadable)).transpose()
    }
}
