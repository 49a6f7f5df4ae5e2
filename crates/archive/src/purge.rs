//! Deleting the rows of what was deleted, in steps that hold no lock for long.

use crate::{Archive, Result, pool::Work};
use tokio_postgres::{Client, types::Type};

const STEP: usize = 2000;
/// The size of an event's list of deliveries if it has one.
const ONE_DELIVERY: usize = 10;

impl Archive {
    /// Takes one step. False if there was nothing to do.
    pub async fn purge(&self) -> Result<bool> {
        self.pool.transaction(Work::Write, async |client: &Client| purge_subscription(client).await).await
    }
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
    client.batch_execute("SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off").await?;
    if client.query_typed_one(&delete, &[(&key, Type::INT8)]).await?.get::<_, i64>(0) == 0 {
        client.execute_typed("DELETE FROM subscriptions WHERE key = $1", &[(&key, Type::INT8)]).await?;
    }
    Ok(true)
}
