//! The audit log: one line for each change, which says who made it.

use std::cell::RefCell;
use tallyhook_core::TenantId;

tokio::task_local! {
    static ACTOR: RefCell<Option<String>>;
}

/// Runs a request, with a place for whoever it turns out to be from.
pub(crate) fn track<F: Future>(actor: Option<String>, request: F) -> impl Future<Output = F::Output> {
    ACTOR.scope(RefCell::new(actor), request)
}

/// `actor` is `admin`, a key's id, `console`, or a portal link with its maker. It is never a secret.
pub(crate) fn identify(actor: &str) {
    // Outside a request there is no one to name.
    let _ = ACTOR.try_with(|known| known.replace(Some(actor.into())));
}

pub(crate) fn actor() -> Option<String> {
    ACTOR.try_with(|known| known.borrow().clone()).ok().flatten()
}

pub(crate) fn record(action: &str, tenant: Option<&TenantId>, object: &str) {
    // Only an endpoint that follows a signed link changes anything with no credentials.
    let actor = actor().unwrap_or_else(|| "receiver".into());
    tracing::info!(actor, action, tenant = tenant.map(TenantId::as_str), object, "audit");
}
