//! The operations, with their validation, limits and address guard. They know nothing of routes.

mod catalog;
mod events;
mod history;
mod identity;
mod keys;
mod portal_links;
mod publishing;
mod records;
mod requests;
mod reserving;
mod subscriptions;
mod tenants;

pub(crate) use catalog::EventTypeSettings;
pub(crate) use events::EventSearch;
pub(crate) use history::{Period, Replay};
pub(crate) use keys::NewKey;
pub(crate) use portal_links::{LinkRequest, PORTAL_LINK, Pass, PortalLink};
pub(crate) use publishing::TestEvent;
pub(crate) use requests::SentRequest;
pub(crate) use subscriptions::{Creation, Rotation};
pub(crate) use tenants::TenantSettings;

/// Cuts a list that was read with room to spare down to a page, and gives the next page's cursor.
fn paged<T>(mut items: Vec<T>, limit: usize, cursor: impl Fn(&T) -> String) -> (Vec<T>, Option<String>) {
    let next = (items.len() > limit).then(|| cursor(&items[limit - 1]));
    items.truncate(limit);
    (items, next)
}
