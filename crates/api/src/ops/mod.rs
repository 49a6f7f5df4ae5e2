//! The operations, with their validation, limits and address guard. They know nothing of routes.

mod events;
mod history;
mod identity;
mod subscriptions;
mod tenants;

pub(crate) use events::TestEvent;
pub(crate) use history::Replay;
pub(crate) use subscriptions::{Creation, Rotation};
pub(crate) use tenants::{NewKey, PORTAL_LINK, PortalLink};

/// Cuts a list that was read with room to spare down to a page, and gives the next page's cursor.
fn paged<T>(mut items: Vec<T>, limit: usize, cursor: impl Fn(&T) -> String) -> (Vec<T>, Option<String>) {
    let next = (items.len() > limit).then(|| cursor(&items[limit - 1]));
    items.truncate(limit);
    (items, next)
}
