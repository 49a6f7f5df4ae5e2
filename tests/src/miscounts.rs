//! Watches an archive for moments at which a loss of Redis would leave the ledger's usage or counters wrong.

use std::{collections::BTreeSet, time::Duration};
use tokio::task::JoinHandle;
use tokio_postgres::NoTls;
use tokio_util::sync::CancellationToken;

const LOOK_EVERY: Duration = Duration::from_millis(30);
/// The deliveries that a rebuild would not send again, less those that it would have counted: in usage, and in the
/// subscriptions' counters. It knows nothing of holes, failures or replays.
const MISCOUNTED: &str = "SELECT (settled - used - ahead)::int8, (settled - sent - ahead)::int8 FROM
    (SELECT sum(last - (SELECT coalesce(sum(upper(run) - lower(run)), 0) FROM unnest(pending) run)) AS settled,
        sum(sent) AS sent FROM progress JOIN subscriptions ON key = subscription WHERE tenant LIKE 't_') progress,
    (SELECT sum(delivered) AS used FROM usage WHERE tenant LIKE 't_') usage,
    (SELECT coalesce(sum((kept -> 1 ->> 1)::int), 0) AS ahead
        FROM watermarks, json_array_elements(uncounted::json -> 'outcomes') kept
        WHERE kept -> 0 ->> 1 LIKE 't_') uncounted";

pub struct Miscounts {
    stop: CancellationToken,
    watching: JoinHandle<BTreeSet<i64>>,
}

/// Ends only when the connection does.
async fn look(url: &str, schema: &str, seen: &mut BTreeSet<i64>) -> Result<(), tokio_postgres::Error> {
    let (client, connection) = tokio_postgres::connect(url, NoTls).await?;
    tokio::spawn(connection);
    client.batch_execute(&format!("SET search_path = \"{schema}\"")).await?;
    loop {
        let row = client.query_one(MISCOUNTED, &[]).await?;
        seen.extend((0..row.len()).filter_map(|column| row.get::<_, Option<i64>>(column)));
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

impl Miscounts {
    pub fn watch(url: String, schema: String) -> Self {
        let stop = CancellationToken::new();
        let stopped = stop.clone();
        let watching = tokio::spawn(async move {
            let mut seen = BTreeSet::new();
            while stopped.run_until_cancelled(look(&url, &schema, &mut seen)).await.is_some() {
                tokio::time::sleep(LOOK_EVERY).await;
            }
            seen
        });
        Self { stop, watching }
    }

    /// Each difference that was seen, with 0 for a count that was right.
    pub async fn close(self) -> Vec<i64> {
        self.stop.cancel();
        Vec::from_iter(self.watching.await.unwrap())
    }
}
