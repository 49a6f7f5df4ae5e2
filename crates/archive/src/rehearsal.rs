//! Trying what the archive will be asked to do later.

use crate::{Archive, Day, Result, days::TABLES, pool::Work};
use tokio_postgres::Client;

const FIXED_TABLES: [(&str, &str); 7] = [
    ("watermarks", "serial"),
    ("subscriptions", "id"),
    ("deleted_tenants", "at"),
    ("refused", "at"),
    ("facts", "packed"),
    ("progress", "last"),
    ("erased", "number"),
];

impl Archive {
    /// Writes to each table and makes a day's partitions, and keeps none of it.
    pub async fn rehearse(&self) -> Result<()> {
        let work = async |client: &Client| {
            client.batch_execute("SAVEPOINT rehearsal").await?;
            for (table, column) in FIXED_TABLES.into_iter().chain(TABLES.map(|table| (table, "created_at"))) {
                let write = format!(
                    "INSERT INTO {table} SELECT * FROM {table} WHERE false; \
                     UPDATE {table} SET {column} = {column} WHERE false; DELETE FROM {table} WHERE false"
                );
                client.batch_execute(&write).await?;
            }
            for table in TABLES {
                client.batch_execute(&Day(0).creation_of(table)).await?;
            }
            Ok(client.batch_execute("ROLLBACK TO rehearsal").await?)
        };
        self.pool.transaction(Work::Recovery, work).await
    }
}
