//! The changes that PostgreSQL would not take. Each is kept as its debug text, in which it is found again when what it
//! holds is erased or deleted.

use crate::Result;
use tallyhook_core::archived::{Change, EventKey};
use tokio_postgres::{Client, types::Type};

pub(crate) enum About<'a> {
    /// Any that has had the same id.
    Event(EventKey),
    Delivery(&'a str, u64),
    Subscription(&'a str),
    Tenant(&'a str),
}

impl About<'_> {
    /// What the text of such a change holds.
    fn marks(&self) -> Vec<String> {
        let of_subscription = |id: &str| format!("subscription: {id:?}");
        match self {
            Self::Event(key) => vec![format!("key: EventKey({:?}", &key.0[..EventKey::HASH_BYTES]).replace(']', ",")],
            Self::Delivery(id, number) => vec![of_subscription(id), format!("DeliveryRecord {{ number: {number},")],
            Self::Subscription(id) => vec![of_subscription(id)],
            Self::Tenant(name) => vec![format!("tenant: {name:?}")],
        }
    }
}

pub(crate) async fn keep(client: &Client, reason: &str, change: &Change) -> Result<()> {
    let keep = "INSERT INTO refused (reason, record) VALUES ($1, $2)";
    let record = format!("{change:?}");
    Ok(client.execute_typed(keep, &[(&reason, Type::TEXT), (&record.as_bytes(), Type::BYTEA)]).await.map(drop)?)
}

/// False if there was none.
pub(crate) async fn delete(client: &Client, about: About<'_>) -> Result<bool> {
    let delete = "DELETE FROM refused WHERE (SELECT bool_and(position(mark IN record) > 0) FROM unnest($1) mark)";
    let marks = Vec::from_iter(about.marks().into_iter().map(String::into_bytes));
    Ok(client.execute_typed(delete, &[(&marks, Type::BYTEA_ARRAY)]).await? > 0)
}
