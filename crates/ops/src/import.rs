//! Taking in what another installation has exported, one item at a time. It never undoes a later change or a deletion.

use crate::{
    Error, Operator, Result,
    export::{ExportedSubscription, Item},
    saving::Write,
    subscriptions::{changes, taken},
};
use serde::{Deserialize, Serialize};
use tallyhook_core::{
    Invalid, Subscription, TenantId, audit::changed_fields, catalog::EventType, ids, limits, subscription::Status,
    tenant::Tenant,
};
use tallyhook_store::{AddedKey, ImportMark, Imported, Key, Saved, Stored};
use utoipa::ToSchema;

/// The dialects whose management APIs call a subscription by its sid.
const NUMERIC_IDS: [&str; 4] = ["courierinvoice", "quaderno", "rotageek", "shipstream"];
/// Far below the highest number that can be stored.
const HIGHEST_NUMBER: u64 = 1 << 46;
const NAMESAKE: &str = "a tenant here has this name, but is not the one that was exported; \
    delete that one, or import this one elsewhere";
const ORIGINAL: &str = "it is here already, and did not come by an import, so this might bring back what has been \
    deleted from it; delete it here, and import it again";
const DELETED_SINCE: &str = "it was deleted here after this export, and may have given later numbers, which would be \
    given again; create a new subscription instead";

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ImportRequest {
    /// As the export gave these two.
    installation: String,
    #[schema(value_type = Object)]
    item: Item,
    /// Check it, and write nothing.
    dry_run: Option<bool>,
    /// Bring it back even if it has been deleted here.
    restore_deleted: Option<bool>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ImportOutcome {
    Created,
    Updated,
    /// It is here already, or has been changed here since.
    Unchanged,
    /// It was here, and has been deleted. It is not brought back.
    Deleted,
}

#[derive(Serialize, ToSchema)]
pub struct ImportResult {
    outcome: ImportOutcome,
    /// What could not be kept as it was.
    warning: Option<String>,
}

impl From<ImportOutcome> for ImportResult {
    fn from(outcome: ImportOutcome) -> Self {
        Self { outcome, warning: None }
    }
}

/// The same in every export, and another for whatever takes its name later.
fn mark_of(item: &Item) -> ImportMark {
    let identity = match item {
        Item::EventType(one) => format!("event type {} {}", one.created_at, one.name),
        Item::Tenant(one) => format!("tenant {} {}", one.created_at, one.id),
        Item::Key(key) => key.identity(),
        Item::Subscription(one) => one.settings.id.clone(),
    };
    ImportMark(hex::encode(&ids::digest(&[identity.as_bytes()])[..12]))
}

fn check_id(id: &str, prefix: &str) -> Result<(), Invalid> {
    let is_plain = id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    Invalid::unless(
        is_plain && id.starts_with(prefix) && (8..=128).contains(&id.len()),
        "id",
        "is not one of Tallyhook's",
    )
}

struct Import<'a> {
    operator: &'a Operator,
    writes: bool,
    /// The export is this installation's own.
    is_own: bool,
    /// If the item is missing, it has been deleted.
    was_here: bool,
    restores: bool,
}

impl Operator {
    pub async fn import(&self, request: ImportRequest) -> Result<ImportResult> {
        let ImportRequest { installation, item, dry_run, restore_deleted } = request;
        let store = &self.backend().store;
        let mark = mark_of(&item);
        let is_own = installation == store.epoch();
        let was_here = is_own || store.record::<ImportMark>(&mark.0).await?.is_some();
        let restores = restore_deleted == Some(true);
        let import = Import { operator: self, writes: dry_run != Some(true), is_own, was_here, restores };
        let result = match item {
            Item::EventType(one) => import.event_type(one).await?.into(),
            Item::Tenant(one) => import.tenant(one).await?.into(),
            Item::Key(key) => import.key(key).await?.into(),
            Item::Subscription(one) => import.subscription(*one).await?,
        };
        if import.writes && !was_here {
            store.put_record(None, Some(&mark)).await?;
        }
        Ok(result)
    }
}

impl Import<'_> {
    /// `is_newer` is `None` if it is not here.
    fn plan(&self, is_newer: Option<bool>) -> ImportOutcome {
        match is_newer {
            None if self.was_here && !self.restores => ImportOutcome::Deleted,
            None => ImportOutcome::Created,
            Some(true) => ImportOutcome::Updated,
            Some(false) => ImportOutcome::Unchanged,
        }
    }

    fn must_write(&self, outcome: ImportOutcome) -> bool {
        self.writes && matches!(outcome, ImportOutcome::Created | ImportOutcome::Updated)
    }

    async fn event_type(&self, new: EventType) -> Result<ImportOutcome> {
        new.check()?;
        let backend = self.operator.backend();
        let old = backend.store.record::<EventType>(&new.name).await?;
        let outcome = self.plan(old.map(|old| new.updated_at > old.record.updated_at));
        if self.must_write(outcome) {
            backend.put::<_, Error>(&new.name, |_| Ok(new.clone())).await?;
            self.operator.actor().audit("event_type.imported", None, &new.name).await;
        }
        Ok(outcome)
    }

    async fn tenant(&self, new: Tenant) -> Result<ImportOutcome> {
        new.check()?;
        let backend = self.operator.backend();
        let old = backend.tenant_record(&new.id).await?;
        let is_the_same = old.as_ref().is_some_and(|old| old.created_at == new.created_at);
        if new.id != TenantId::system() {
            if !is_the_same && (old.is_some() || backend.store.has_tenant(&new.id).await?) {
                return Err(Error::conflict(NAMESAKE));
            }
            if is_the_same && !self.was_here {
                return Err(Error::conflict(ORIGINAL));
            }
        }
        let is_newer = |old: &Tenant| new.updated_at > old.updated_at && !changed_fields(old, &new).is_empty();
        let outcome = self.plan(old.as_ref().map(is_newer));
        if self.must_write(outcome) {
            self.operator.actor().save_tenant(&new.id, |_| Ok(new.clone())).await?;
        } else if matches!(outcome, ImportOutcome::Created | ImportOutcome::Updated) {
            backend.refuse_taken_names(&new, &old.as_ref().map(Tenant::aliases).unwrap_or_default()).await?;
        }
        Ok(outcome)
    }

    async fn key(&self, key: Key) -> Result<ImportOutcome> {
        let backend = self.operator.backend();
        check_id(&key.id, "")?;
        Invalid::unless((16..=256).contains(&key.secret.expose().len()), "secret", "must have 16 to 256 characters")?;
        let is_this_one = |other: &Key| other.id == key.id && other.secret == key.secret;
        let outcome = self.plan(backend.store.keys(&key.tenant).await?.iter().any(is_this_one).then_some(false));
        if outcome != ImportOutcome::Created {
            return Ok(outcome);
        }
        let is_taken = || Error::conflict("another key has this id or this secret");
        backend.refuse_alias(&key.tenant).await?;
        if backend.store.key(&key.id).await?.or(backend.store.key_with_secret(key.secret.expose()).await?).is_some() {
            return Err(is_taken());
        }
        if self.writes {
            match backend.store.put_key(key).await? {
                AddedKey::Done(key) => self.operator.actor().audit("key.imported", Some(&key.tenant), &key.id).await,
                AddedKey::Taken => return Err(is_taken()),
                AddedKey::TooMany => {
                    return Err(Error::invalid(
                        "tenant",
                        format!("has {} keys, which is the limit", limits::KEYS_PER_TENANT),
                    ));
                }
            }
        }
        Ok(outcome)
    }

    async fn subscription(&self, new: ExportedSubscription) -> Result<ImportResult> {
        let backend = self.operator.backend();
        let tenant = &new.settings.tenant;
        check_id(&new.settings.id, "sub_")?;
        Invalid::unless(new.settings.feed_token.expose().len() >= 20, "feed_token", "is too short")?;
        Invalid::unless(new.increment_id <= HIGHEST_NUMBER, "increment_id", "is too high")?;
        let old = backend.store.subscription(&new.settings.id).await?;
        if old.as_ref().is_some_and(|old| old.subscription.tenant != *tenant) {
            return Err(Error::conflict("another tenant's subscription has this id"));
        }
        let outcome =
            self.plan(old.as_ref().map(|old| has_newer_settings(&new, old) || new.increment_id > old.state.last));
        let is_restored = outcome == ImportOutcome::Created && self.was_here;
        if is_restored && self.is_own {
            return Err(Error::conflict(DELETED_SINCE));
        }
        let mut warnings = Vec::from_iter(old.as_ref().filter(|old| self.may_share_numbers(&new, old)).map(|old| {
            let first = old.state.expired + 1;
            format!("both installations have numbered events for it, so numbers from {first} may name two events")
        }));
        if is_restored {
            let first = new.increment_id + 1;
            warnings.push(format!("if the deleted one gave numbers from {first} here, they will name two events"));
        }
        if let Some(status) = old.as_ref().map(|old| old.state.status).filter(|status| *status != new.status) {
            warnings.push(format!("it is {} in the file, and stays {} here", new.status.name(), status.name()));
        }
        if matches!(outcome, ImportOutcome::Created | ImportOutcome::Updated)
            && let Some(saved) = self.save(&new, old.as_ref()).await?
            && old.is_none()
            && saved.location.sid != new.sid
            && NUMERIC_IDS.contains(&new.settings.spec.dialect.as_str())
        {
            warnings.push(format!("its vendor's API now calls it {}, and not {}", saved.location.sid, new.sid));
        }
        Ok(ImportResult { outcome, warning: (!warnings.is_empty()).then(|| warnings.join("; ")) })
    }

    fn may_share_numbers(&self, new: &ExportedSubscription, old: &Stored) -> bool {
        !self.is_own && old.state.expired < old.state.last.min(new.increment_id)
    }

    /// `None` in a dry run. Its endpoint is not contacted, since one that is down must move too.
    async fn save(&self, new: &ExportedSubscription, old: Option<&Stored>) -> Result<Option<Stored>> {
        let backend = self.operator.backend();
        let kept = old.filter(|old| !has_newer_settings(new, old));
        let subscription = kept.map_or(&new.settings, |old| &old.subscription);
        let Subscription { tenant, id, .. } = subscription;
        let sender = backend.check(subscription, old.map(|old| &old.subscription.spec))?;
        backend.refuse_alias(tenant).await?;
        if old.is_none() && !backend.history.admit_subscription(tenant, id, !self.writes).await? {
            return Err(Error::conflict(
                "the archive is still removing an earlier one with this id; import it again later",
            ));
        }
        if !self.writes {
            return Ok(None);
        }
        let asks = new.status == Status::Unconfirmed && kept.is_none();
        let imported = Imported { sid: new.sid, last: new.increment_id };
        let saved = match backend
            .write(Write { subscription, sender: &sender, old, status: new.status, asks, imported })
            .await?
        {
            Saved::Done(stored) => stored,
            Saved::Taken(other) => return Err(taken(&other)),
            Saved::TooMany => return Err(backend.too_many_subscriptions()),
            Saved::Changed | Saved::Missing => {
                return Err(Error::conflict("it was changed meanwhile; import it again"));
            }
        };
        let fields = old.map(|old| changes(&old.subscription, subscription)).unwrap_or_default();
        self.operator.actor().audit_change("subscription.imported", Some(tenant), id, fields).await;
        Ok(Some(saved))
    }
}

fn has_newer_settings(new: &ExportedSubscription, old: &Stored) -> bool {
    new.settings.updated_at > old.subscription.updated_at
}
