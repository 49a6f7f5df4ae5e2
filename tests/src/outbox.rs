//! An application that publishes through an outbox.

use crate::{Rig, postgres::OwnPostgres, rig::run};
use tokio_postgres::{Client, NoTls};

/// The outbox of one installation, in a schema of its own.
#[derive(Clone)]
pub struct Outbox {
    url: String,
    pub table: String,
}

pub struct Row {
    pub tenant: String,
    pub kind: String,
    /// The row has no `id`. Rows with the same key have the same `uid`, so a retry is the same event.
    pub key: String,
    pub payload: String,
}

/// One connection of the application's.
pub struct Application {
    pub client: Client,
    table: String,
}

impl Outbox {
    /// Makes the table as `tallyhook outbox schema` prints it, and has the rig's next processes relay it.
    pub async fn create(rig: &mut Rig, postgres: &OwnPostgres) -> Self {
        Self::create_at(rig, postgres.setup.url()).await
    }

    pub async fn create_at(rig: &mut Rig, url: String) -> Self {
        let schema = format!("app_{}", rig.namespace.to_lowercase());
        let outbox = Self { url, table: format!("{schema}.outbox") };
        rig.set("outbox_url", &outbox.url);
        rig.set("outbox_table", &outbox.table);
        let printed = run(rig.command(&["outbox", "schema"]), b"").await;
        assert!(printed.ok, "{}", printed.err);
        outbox.connect().await.sql(&format!("CREATE SCHEMA {schema}; {}", printed.out)).await;
        rig.outbox = Some(outbox.clone());
        outbox
    }

    pub async fn try_connect(&self) -> Result<Application, tokio_postgres::Error> {
        let (client, connection) = tokio_postgres::connect(&self.url, NoTls).await?;
        tokio::spawn(connection);
        Ok(Application { client, table: self.table.clone() })
    }

    pub async fn connect(&self) -> Application {
        self.try_connect().await.unwrap()
    }
}

impl Application {
    /// In one transaction.
    pub async fn insert(&self, rows: &[Row]) -> Result<(), tokio_postgres::Error> {
        use tokio_postgres::types::Type;
        let column = |field: fn(&Row) -> &str| Vec::from_iter(rows.iter().map(field));
        let tenants = column(|row| &row.tenant);
        let kinds = column(|row| &row.kind);
        let keys = column(|row| &row.key);
        let payloads = column(|row| &row.payload);
        let statement = format!(
            "INSERT INTO {} (tenant, type, uid, payload) SELECT tenant, type, md5(key)::uuid, payload \
             FROM unnest($1, $2, $3, $4) AS given (tenant, type, key, payload)",
            self.table
        );
        let columns = [&tenants, &kinds, &keys, &payloads].map(|texts| (texts as _, Type::TEXT_ARRAY));
        self.client.query_typed(&statement, &columns).await.map(drop)
    }

    /// Runs statements in which `$outbox` stands for the table.
    pub async fn sql(&self, statements: &str) {
        self.client.batch_execute(&statements.replace("$outbox", &self.table)).await.unwrap();
    }

    pub async fn waiting(&self) -> i64 {
        self.client.query_one(&format!("SELECT count(*) FROM {}", self.table), &[]).await.unwrap().get(0)
    }

    pub async fn empties(&self) {
        crate::until("the outbox to empty", async || self.waiting().await == 0).await;
    }
}
