//! Writing and reading the audit trail. Each entry is a line in the log too.

use crate::{Actor, Backend, Operator, Ops, Result, actor::Credential, paged};
use quick_cache::sync::Cache;
use std::{
    net::IpAddr,
    sync::{Arc, Mutex},
    time::{Duration, Instant, SystemTime},
};
use tallyhook_core::{
    TenantId, Timestamp,
    audit::{self, AuditEntry, AuditQuery},
    health::{Part, lock},
    ids,
};
use tokio::sync::Semaphore;

/// The log lets its lines through at every level.
pub const AUDIT_TARGET: &str = "tallyhook::audit";

/// How long a request waits for its entry to be stored. After that, it is stored in the background.
const LONGEST_WAIT: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const MOST_UNSTORED: usize = 10_000;
/// In each period, one failure is recorded for an address, and this many in all.
const FAILURE_PERIOD: Duration = Duration::from_secs(60);
const MOST_FAILURES: u32 = 20;
/// Pages refresh themselves, so an actor's looks at one tenant are recorded once in this time.
const LOOK_PERIOD: Duration = Duration::from_secs(3600);

tokio::task_local! {
    static ADDRESS: IpAddr;
}

/// Runs a request. The actors that it proves have its address.
pub async fn from_address<F: Future>(address: IpAddr, request: F) -> F::Output {
    ADDRESS.scope(address, request).await
}

pub(crate) fn address() -> Option<IpAddr> {
    ADDRESS.try_with(|address| *address).ok()
}

pub(crate) struct Auditor {
    unstored: Arc<Semaphore>,
    health: Part,
    /// When each address last had a failure recorded.
    failed: Cache<Option<IpAddr>, Instant>,
    /// When the period began, and how many failures it has recorded.
    failures: Mutex<(Instant, u32)>,
    /// When each actor's look at each tenant was last recorded.
    looked: Cache<(String, TenantId), Instant>,
}

impl Auditor {
    pub fn new() -> Self {
        Self {
            unstored: Arc::new(Semaphore::new(MOST_UNSTORED)),
            health: Part::new("audit trail"),
            failed: Cache::new(1000),
            failures: Mutex::new((Instant::now(), 0)),
            looked: Cache::new(10_000),
        }
    }

    fn admits_failure(&self, address: Option<IpAddr>) -> bool {
        let mut failures = lock(&self.failures);
        if failures.0.elapsed() > FAILURE_PERIOD {
            *failures = (Instant::now(), 0);
        }
        if failures.1 >= MOST_FAILURES || self.failed.get(&address).is_some_and(|at| at.elapsed() < FAILURE_PERIOD) {
            return false;
        }
        failures.1 += 1;
        self.failed.insert(address, Instant::now());
        true
    }
}

fn new_entry(
    actor: &str,
    address: Option<IpAddr>,
    action: &str,
    tenant: Option<&TenantId>,
    object: &str,
) -> AuditEntry {
    let micros = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
    AuditEntry {
        id: audit::id_prefix(micros) + &ids::random_text(6),
        at: Timestamp(micros / 1000),
        actor: actor.into(),
        address: address.map(|address| address.to_string()),
        action: action.into(),
        tenant: tenant.map(TenantId::to_string),
        object: object.into(),
        ..AuditEntry::default()
    }
}

fn log(entry: &AuditEntry) {
    let link_maker = entry.link_made_by.as_ref().map(|maker| format!("portal link by {maker}"));
    tracing::info!(
        target: AUDIT_TARGET,
        actor = link_maker.as_ref().unwrap_or(&entry.actor),
        link = link_maker.is_some().then_some(&entry.actor),
        actor_name = entry.actor_name,
        address = entry.address,
        action = entry.action,
        tenant = entry.tenant,
        object = entry.object,
        fields = (!entry.fields.is_empty()).then(|| entry.fields.join(",")),
        "audit"
    );
}

impl Backend {
    /// Logs an entry and starts to store it, for as long as that takes. Awaiting the result waits a while for that.
    /// `source` is whose share of a bounded trail it takes.
    fn record(&self, source: &str, entry: AuditEntry) -> impl Future<Output = ()> + use<> {
        log(&entry);
        let store = self.store.clone();
        let source = source.to_owned();
        let health = self.auditor.health.clone();
        let place = self.auditor.unstored.clone().try_acquire_owned();
        let storing = tokio::spawn(async move {
            let Ok(_place) = place else { return health.warn("too many entries wait, so some are only in the log") };
            while health.watch(store.add_audit(&source, &entry).await).is_none() {
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        });
        async { drop(tokio::time::timeout(LONGEST_WAIT, storing).await) }
    }
}

impl Ops {
    /// `door` is the kind of credential that was expected. What was offered is never recorded.
    pub(crate) fn audit_failed_sign_in(&self, door: &str) {
        if self.backend.auditor.admits_failure(address()) {
            drop(self.backend.record("/unknown", new_entry("unknown", address(), "sign_in.failed", None, door)));
        }
    }

    /// For someone who has followed a link that Tallyhook signed.
    pub(crate) async fn audit_receiver(&self, action: &str, tenant: &TenantId, object: &str) {
        self.backend.record(tenant.as_str(), new_entry("receiver", address(), action, Some(tenant), object)).await;
    }
}

impl Actor {
    pub(crate) async fn audit(&self, action: &str, tenant: Option<&TenantId>, object: &str) {
        self.audit_change(action, tenant, object, Vec::new()).await;
    }

    pub(crate) async fn audit_change(
        &self,
        action: &str,
        tenant: Option<&TenantId>,
        object: &str,
        fields: Vec<String>,
    ) {
        let entry = AuditEntry { fields, ..self.entry(action, tenant, object) };
        let source = self.tenant().map_or_else(|| format!("/{}", entry.actor), TenantId::to_string);
        self.backend.record(&source, entry).await;
    }

    /// For an admin who is shown settings that may hold a customer's credentials.
    pub(crate) fn audit_look(&self, tenant: &TenantId) {
        let entry = self.entry("credentials.read", Some(tenant), tenant.as_str());
        let looked = &self.backend.auditor.looked;
        let look = (entry.actor.clone(), tenant.clone());
        if looked.get(&look).is_none_or(|at| at.elapsed() >= LOOK_PERIOD) {
            looked.insert(look, Instant::now());
            // A share of their own, so that they cannot push out the same actor's changes.
            drop(self.backend.record("/looks", entry));
        }
    }

    fn entry(&self, action: &str, tenant: Option<&TenantId>, object: &str) -> AuditEntry {
        let (actor, name) = self.names();
        AuditEntry {
            actor_name: name.filter(|name| !name.is_empty()).map(String::from),
            link_made_by: self.pass().map(|pass| pass.maker().into()),
            ..new_entry(&actor, self.address, action, tenant, object)
        }
    }

    /// As an entry's `actor` and `actor_name`.
    pub(crate) fn names(&self) -> (String, Option<&str>) {
        match &self.credential {
            Credential::AdminToken => ("admin".into(), None),
            Credential::Console => ("console".into(), Some("admin")),
            Credential::Token(token) => (token.id.clone(), Some(&token.name)),
            Credential::Key(key) => (key.id.clone(), Some(&key.name)),
            Credential::Portal(pass) => (pass.link_id(), pass.actor.as_deref()),
        }
    }
}

impl Operator {
    /// Newest first, with the next page's cursor.
    pub async fn audit_trail(&self, query: AuditQuery<'_>) -> Result<(Vec<AuditEntry>, Option<String>)> {
        let found = self.backend().history.audit(&AuditQuery { limit: query.limit + 1, ..query }).await?;
        Ok(paged(found, query.limit, |entry| entry.id.clone()))
    }
}
