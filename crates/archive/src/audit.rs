//! The audit trail.

use crate::{Archive, Result, journals::Timed, pool::Work, rows::columns};
use serde_json::json;
use tallyhook_core::{
    Timestamp,
    archived::Change,
    audit::{self, AuditEntry, AuditQuery},
};
use tokio_postgres::{Client, types::Type};

const EXPIRED_AT_ONCE: usize = 5000;

/// PostgreSQL's text cannot hold a zero byte.
fn storable(text: Option<&str>) -> Option<String> {
    text.map(|text| text.replace('\0', " "))
}

pub(crate) async fn write(client: &Client, changes: &[Timed<'_>]) -> Result<()> {
    let entries = Vec::from_iter(changes.iter().filter_map(|timed| match timed.change {
        Change::Audited(entry) => Some(entry),
        _ => None,
    }));
    if entries.is_empty() {
        return Ok(());
    }
    let add = "INSERT INTO audit SELECT a, b, c, d, e::json FROM unnest($1, $2, $3, $4, $5) AS new (a, b, c, d, e) \
        ON CONFLICT DO NOTHING";
    let columns = columns!(entries, |entry|
        TEXT_ARRAY: &entry.id,
        TEXT_ARRAY: &entry.tenant,
        TEXT_ARRAY: &entry.actor,
        TEXT_ARRAY: storable(entry.actor_name.as_deref()),
        TEXT_ARRAY: json!(entry).to_string(),
    );
    client.execute_typed(add, &columns).await?;
    Ok(())
}

impl Archive {
    pub async fn audit(&self, query: &AuditQuery<'_>) -> Result<Vec<AuditEntry>> {
        let limit = query.limit;
        let newest = |condition: &str| {
            format!(
                "(SELECT id, entry::text FROM audit WHERE id > $1 AND id < $2 AND ($3 IS NULL OR tenant = $3) \
                 AND {condition} ORDER BY id DESC LIMIT {limit})"
            )
        };
        // Each half follows an index of its own.
        let found = match query.actor {
            Some(_) => format!("{} UNION {}", newest("actor = $4"), newest("actor_name = $4")),
            None => newest("$4 IS NULL"),
        };
        let select = format!("SELECT entry FROM ({found}) found ORDER BY id DESC LIMIT {limit}");
        let (low, high) = query.bounds();
        let [low, high, tenant, actor] = [Some(&*low), Some(&*high), query.tenant, query.actor].map(storable);
        let work = async |client: &Client| {
            let values = [&low, &high, &tenant, &actor].map(|value| (value as _, Type::TEXT));
            Ok(client.query_typed(&select, &values).await?)
        };
        let rows = self.pool.transaction(Work::Read, work).await?;
        Ok(rows.iter().filter_map(|row| serde_json::from_str(row.get(0)).ok()).collect())
    }

    /// Takes one step of removing the entries that are past their retention.
    pub async fn expire_audit(&self, now: Timestamp) -> Result<()> {
        let oldest = audit::id_prefix(now.0.saturating_sub(audit::RETENTION.0) * 1000);
        let remove = format!(
            "DELETE FROM audit WHERE id = ANY (ARRAY ( \
                SELECT id FROM audit WHERE id < '{oldest}' ORDER BY id LIMIT {EXPIRED_AT_ONCE} FOR UPDATE SKIP LOCKED))"
        );
        self.pool.transaction(Work::Write, async |client: &Client| Ok(client.batch_execute(&remove).await?)).await
    }
}
