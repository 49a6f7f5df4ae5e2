//! Reading all that another installation needs to take over, secrets included.

use crate::{Error, Operator, Result, applications::first_record};
use futures_util::{FutureExt, future::join_all};
use serde::{Deserialize, Serialize};
use tallyhook_core::{Subscription, TenantId, Timestamp, catalog::EventType, subscription::Status, tenant::Tenant};
use tallyhook_store::{Key, Stored};

/// A page ends once it has about this many.
const ITEMS: usize = 200;

/// Written to files that later versions read: a new field needs a default.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Item {
    EventType(EventType),
    Tenant(Tenant),
    Key(Key),
    Subscription(Box<ExportedSubscription>),
}

#[derive(Serialize, Deserialize)]
pub struct ExportedSubscription {
    pub settings: Subscription,
    pub status: Status,
    /// The last number given.
    pub increment_id: u64,
    /// These are not exported.
    #[serde(default)]
    pub pending: u64,
    /// Some vendors' APIs call it by this.
    #[serde(default)]
    pub sid: u32,
}

impl From<Stored> for Item {
    fn from(Stored { location, subscription, state }: Stored) -> Self {
        Self::Subscription(Box::new(ExportedSubscription {
            settings: subscription,
            status: state.status,
            increment_id: state.last,
            pending: state.pending,
            sid: location.sid,
        }))
    }
}

#[derive(Serialize, utoipa::ToSchema)]
pub struct ExportPage {
    /// Tells this installation from others.
    installation: String,
    /// Each has one of `event_type`, `tenant`, `key` and `subscription`.
    #[schema(value_type = Vec<Object>)]
    data: Vec<Item>,
    /// Pass it as `after` for the next page. Null on the last.
    next: Option<String>,
}

/// Where a page starts.
enum Cursor {
    /// After this name.
    Catalog(String),
    /// After this tenant.
    Tenants(String),
    /// After this sid.
    Within(TenantId, u32),
}

impl Cursor {
    fn parse(text: &str) -> Option<Self> {
        match text.split_once('/')? {
            ("catalog", name) => Some(Self::Catalog(name.into())),
            ("tenants", name) => Some(Self::Tenants(name.into())),
            (sid, name) => Some(Self::Within(TenantId::parse(name).ok()?, sid.parse().ok()?)),
        }
    }

    fn to_text(&self) -> String {
        match self {
            Self::Catalog(name) => format!("catalog/{name}"),
            Self::Tenants(name) => format!("tenants/{name}"),
            Self::Within(tenant, sid) => format!("{sid}/{tenant}"),
        }
    }
}

/// An import tells a tenant from a namesake by its record's age, so one that has none is given one. That is as old as
/// the oldest thing that it has, so it comes out the same if it cannot be saved.
fn record_for(tenant: &TenantId, keys: &[Key], subscriptions: &[Stored]) -> Tenant {
    let times =
        keys.iter().map(|key| key.created_at).chain(subscriptions.iter().map(|one| one.subscription.created_at));
    let created_at = times.min().unwrap_or_else(Timestamp::now);
    Tenant { created_at, updated_at: created_at, ..first_record(tenant) }
}

/// What a page has gathered so far.
#[derive(Default)]
struct Gathered {
    items: Vec<Item>,
    /// Of the tenants that had none.
    first_records: Vec<Tenant>,
}

impl Operator {
    /// The catalog, then one tenant or all.
    pub async fn export(&self, only: Option<&str>, after: Option<&str>) -> Result<ExportPage> {
        let store = &self.backend().store;
        let only = only.map(TenantId::parse).transpose()?;
        if let Some(tenant) = &only
            && !store.has_tenant(tenant).await?
        {
            return Err(Error::not_found("tenant"));
        }
        let start = Cursor::parse(after.unwrap_or("catalog/"));
        let mut next = Some(start.ok_or_else(|| Error::invalid("after", "must be the `next` of the page before"))?);
        let mut gathered = Gathered::default();
        while let Some(cursor) = next.take_if(|_| gathered.items.len() < ITEMS) {
            next = self.export_step(only.as_ref(), cursor, &mut gathered).await?;
        }
        let Gathered { items: data, first_records } = gathered;
        let save = async |new: &Tenant| self.actor().save_tenant(&new.id, |old| Ok(old.unwrap_or(new).clone())).await;
        // An export must work when nothing can be written.
        join_all(first_records.iter().map(|new| save(new).boxed())).await;
        let with_secrets = data.iter().filter(|item| matches!(item, Item::Key(_) | Item::Subscription(_))).count();
        self.actor().audit("secrets.exported", only.as_ref(), &format!("{with_secrets} keys and subscriptions")).await;
        Ok(ExportPage { installation: store.epoch().into(), data, next: next.as_ref().map(Cursor::to_text) })
    }

    async fn export_step(
        &self,
        only: Option<&TenantId>,
        cursor: Cursor,
        Gathered { items, first_records }: &mut Gathered,
    ) -> Result<Option<Cursor>> {
        let backend = self.backend();
        match cursor {
            Cursor::Catalog(after) => {
                let types = backend.store.listed::<EventType>(Some(&after), false, ITEMS).await?;
                let next = match (types.last(), only) {
                    (Some(last), _) => Cursor::Catalog(last.name.clone()),
                    (None, Some(tenant)) => Cursor::Within(tenant.clone(), 0),
                    (None, None) => Cursor::Tenants(String::new()),
                };
                items.extend(types.into_iter().map(Item::EventType));
                Ok(Some(next))
            }
            Cursor::Tenants(after) => {
                let name = backend.store.tenants(&after, 1).await?.pop();
                Ok(name.as_deref().map(TenantId::parse).transpose()?.map(|tenant| Cursor::Within(tenant, 0)))
            }
            Cursor::Within(tenant, after) => {
                let (found, next) = backend.store.subscriptions(&tenant, after, ITEMS).await?;
                if after == 0 {
                    let keys = backend.store.keys(&tenant).await?;
                    let mut record = backend.tenant_record(&tenant).await?;
                    if record.is_none() && tenant != TenantId::system() {
                        record = Some(record_for(&tenant, &keys, &found));
                        first_records.extend(record.clone());
                    }
                    items.extend(record.map(|record| Item::Tenant(Tenant { unconfirmed_email: None, ..record })));
                    items.extend(keys.into_iter().map(Item::Key));
                }
                items.extend(found.into_iter().map(Item::from));
                Ok(match next {
                    Some(sid) => Some(Cursor::Within(tenant, sid)),
                    None => only.is_none().then(|| Cursor::Tenants(tenant.to_string())),
                })
            }
        }
    }
}
