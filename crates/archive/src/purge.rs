//! Erasing, and deleting the rows of what was deleted, in steps that hold no lock for long.

use crate::{
    Archive, Result,
    pool::Work,
    refused::{self, About},
    rows::{columns, sql_time, subscription_key},
    schema, usage,
};
use tallyhook_core::{
    Span, Timestamp,
    archived::{Change, ERASED_PAYLOAD, Erasure, EventKey},
    ids::EventHash,
};
use tokio_postgres::{Client, types::Type};

/// Today's table is always larger than the planner believes.
const BY_INDEXES: &str = "SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; \
    SET LOCAL enable_mergejoin = off; SET LOCAL enable_hashjoin = off";
const STEP: usize = 2000;
/// The size of an event's list of deliveries if it has one.
const ONE_DELIVERY: usize = 10;

impl Archive {
    /// Takes one step. False if there was nothing to do.
    pub async fn purge(&self) -> Result<bool> {
        self.pool
            .transaction(Work::Write, async |client: &Client| {
                schema::exclude_carrying(client).await?;
                client.batch_execute(BY_INDEXES).await?;
                Ok(purge_subscription(client).await? | purge_tenant(client).await?)
            })
            .await
    }

    /// Takes the erasures and deletions that it has missed while it was detached, each with when it was made.
    pub async fn catch_up(&self, missed: &[(Timestamp, Change)]) -> Result<()> {
        let work = async |client: &Client| {
            for (at, change) in missed {
                end(client, *at, change).await?;
                if let Change::TenantDeleted(tenant) = change {
                    usage::disown(client, tenant).await?;
                }
            }
            Ok(())
        };
        self.pool.transaction(Work::Recovery, work).await
    }

    /// For an id that is imported. False while it has rows of an earlier subscription with that id.
    pub async fn admit_subscription(&self, id: &str, tenant: &str) -> Result<bool> {
        let add = "INSERT INTO subscriptions VALUES ($1, $2, $3) ON CONFLICT (key) DO UPDATE SET tenant = $3 \
            WHERE NOT subscriptions.deleted";
        let work = async |client: &Client| {
            let key = subscription_key(id);
            Ok(client.execute_typed(add, &[(&key, Type::INT8), (&id, Type::TEXT), (&tenant, Type::TEXT)]).await?)
        };
        Ok(self.pool.transaction(Work::Write, work).await? > 0)
    }

    /// What `admit_subscription` would answer.
    pub async fn would_admit_subscription(&self, id: &str) -> Result<bool> {
        let select = format!("SELECT FROM subscriptions WHERE key = {} AND deleted", subscription_key(id));
        let work = async |client: &Client| Ok(client.query_typed_opt(&select, &[]).await?);
        Ok(self.pool.transaction(Work::Read, work).await?.is_none())
    }

    /// Erases an event that has no row, as PostgreSQL refused that. False if there is none.
    pub async fn erase_refused(&self, hash: EventHash) -> Result<bool> {
        let about = About::Event(EventKey::new(hash, Timestamp(0)));
        self.pool.transaction(Work::Write, async |client: &Client| refused::delete(client, about).await).await
    }
}

/// Carries out a change, if it is an erasure or a deletion.
pub(crate) async fn end(client: &Client, at: Timestamp, change: &Change) -> Result<()> {
    match change {
        Change::Erased(erasure) => erase(client, erasure).await,
        Change::SubscriptionDeleted(id) => note_subscription(client, id).await,
        Change::TenantDeleted(tenant) => note_tenant(client, tenant, at).await,
        _ => Ok(()),
    }
}

pub(crate) async fn erase(client: &Client, Erasure { event, deliveries, cancels }: &Erasure) -> Result<()> {
    schema::exclude_carrying(client).await?;
    let columns = columns!(deliveries, |one| INT8_ARRAY: subscription_key(&one.0), INT8_ARRAY: one.1 as i64,);
    client.batch_execute(BY_INDEXES).await?;
    if !cancels {
        let erase = "UPDATE deliveries SET responses = NULL FROM unnest($1, $2) AS listed (s, n) \
            WHERE subscription = s AND number = n AND responses IS NOT NULL";
        client.execute_typed(erase, &columns).await?;
    }
    let Some(key) = event else {
        for (id, number) in deliveries {
            refused::delete(client, About::Delivery(id, *number)).await?;
        }
        return Ok(());
    };
    let change =
        if *cancels { "canceled = true".into() } else { format!("erased = true, payload = '{ERASED_PAYLOAD}'") };
    let erase = format!("UPDATE events SET {change} WHERE key = $1 AND NOT erased");
    client.execute_typed(&erase, &[(&&key.0[..], Type::BYTEA)]).await?;
    client.execute_typed("INSERT INTO erased SELECT * FROM unnest($1, $2) ON CONFLICT DO NOTHING", &columns).await?;
    if !cancels {
        refused::delete(client, About::Event(*key)).await?;
    }
    Ok(())
}

async fn note_subscription(client: &Client, id: &str) -> Result<()> {
    refused::delete(client, About::Subscription(id)).await?;
    let mark = "UPDATE subscriptions SET deleted = true WHERE key = $1";
    Ok(client.execute_typed(mark, &[(&subscription_key(id), Type::INT8)]).await.map(drop)?)
}

async fn note_tenant(client: &Client, tenant: &str, at: Timestamp) -> Result<()> {
    refused::delete(client, About::Tenant(tenant)).await?;
    let mark = "INSERT INTO deleted_tenants VALUES ($1, $2) ON CONFLICT (tenant) \
        DO UPDATE SET at = greatest(deleted_tenants.at, excluded.at)";
    let end_of_that_millisecond = sql_time(at + Span(1));
    Ok(client
        .execute_typed(mark, &[(&tenant, Type::TEXT), (&end_of_that_millisecond, Type::TIMESTAMPTZ)])
        .await
        .map(drop)?)
}

async fn purge_tenant(client: &Client) -> Result<bool> {
    let next = "SELECT tenant, at FROM deleted_tenants LIMIT 1 FOR UPDATE SKIP LOCKED";
    let Some(row) = client.query_typed_opt(next, &[]).await? else { return Ok(false) };
    let tenant: &str = row.get(0);
    let at: std::time::SystemTime = row.get(1);
    let delete = format!(
        "DELETE FROM events WHERE tenant = $1 AND created_at <= (SELECT max(created_at) FROM (
            SELECT created_at FROM events WHERE tenant = $1 AND created_at < $2 ORDER BY created_at LIMIT {STEP}) first)"
    );
    if client.execute_typed(&delete, &[(&tenant, Type::TEXT), (&at, Type::TIMESTAMPTZ)]).await? == 0 {
        client.execute_typed("DELETE FROM deleted_tenants WHERE tenant = $1", &[(&tenant, Type::TEXT)]).await?;
    }
    Ok(true)
}

/// An event that went to other subscriptions too stays until its day is dropped.
async fn purge_subscription(client: &Client) -> Result<bool> {
    let next = "SELECT key FROM subscriptions WHERE deleted LIMIT 1 FOR UPDATE SKIP LOCKED";
    let Some(key) = client.query_typed_opt(next, &[]).await?.map(|row| row.get::<_, i64>(0)) else { return Ok(false) };
    let delete = format!(
        "WITH gone AS (
            DELETE FROM deliveries WHERE subscription = $1 AND number <= (SELECT max(number) FROM (
                SELECT number FROM deliveries WHERE subscription = $1 ORDER BY number LIMIT {STEP}) first)
            RETURNING event, day),
         alone AS (DELETE FROM events USING gone
            WHERE key = gone.event AND events.day = gone.day AND length(deliveries) = {ONE_DELIVERY})
         SELECT count(*) FROM gone"
    );
    if client.query_typed_one(&delete, &[(&key, Type::INT8)]).await?.get::<_, i64>(0) == 0 {
        client.execute_typed("DELETE FROM erased WHERE subscription = $1", &[(&key, Type::INT8)]).await?;
        client.execute_typed("DELETE FROM subscriptions WHERE key = $1", &[(&key, Type::INT8)]).await?;
    }
    Ok(true)
}
