//! Making the tables, and telling this installation's archive from another.

use crate::{Config, Error, Result, Server, patience::LONGEST_SILENCE};
use std::time::Duration;
use tallyhook_core::{ids, recovery::Identity};
use tokio_postgres::{Client, error::SqlState, types::Type};

/// Each brings the tables from one version to the next.
const MIGRATIONS: [&str; 3] = [include_str!("schema.sql"), include_str!("schema_2.sql"), include_str!("schema_3.sql")];
const OLDEST_SERVER: i32 = 140_000;
pub(crate) const CHECK_WITHIN: Duration = Duration::from_secs(4);
const PREPARE_WITHIN: Duration = Duration::from_secs(30);

/// Quoted. A namespace holds no quote.
pub(crate) fn name(config: &Config) -> String {
    format!("\"{}\"", config.namespace)
}

/// Waits for others who change this schema's tables, until the transaction ends.
pub(crate) async fn lock(client: &Client) -> Result<()> {
    Ok(client.batch_execute("SELECT pg_advisory_xact_lock(hashtext(current_setting('search_path')))").await?)
}

/// A row that is copied while another transaction erases it would keep its payload, so until this transaction ends,
/// none does.
pub(crate) async fn exclude_erasures(client: &Client) -> Result<()> {
    Ok(client.batch_execute("SELECT pg_advisory_xact_lock(hashtext(current_setting('search_path')), 1)").await?)
}

/// The other side of that, for a transaction that erases or deletes.
pub(crate) async fn exclude_carrying(client: &Client) -> Result<()> {
    Ok(client.batch_execute("SELECT pg_advisory_xact_lock_shared(hashtext(current_setting('search_path')), 1)").await?)
}

fn check_server(number: i32, version: &str, encoding: &str) -> Result<()> {
    if number < OLDEST_SERVER {
        return Err(Error::Unfit(format!("PostgreSQL is version {version}; upgrade it to 14 or later")));
    }
    if encoding != "UTF8" {
        return Err(Error::Unfit(format!("the archive's database has the encoding {encoding}; create one with UTF8")));
    }
    Ok(())
}

pub(crate) async fn prepare(config: &Config) -> Result<Server> {
    const ABOUT: &str = "SELECT current_setting('server_version_num')::int, current_setting('server_version'), \
        current_setting('server_encoding'), current_setting('fsync')::bool, \
        EXISTS (SELECT FROM pg_stat_replication) AND current_setting('synchronous_standby_names') = ''";
    let connection = Box::pin(config.address.connect()).await?;
    let work = async {
        let about = connection.client.query_typed_one(ABOUT, &[]).await?;
        let version = about.get::<_, &str>(1).split(' ').next().unwrap_or_default();
        check_server(about.get(0), version, about.get(2))?;
        Ok(Server {
            id: migrate(&connection.client, config).await?,
            identity: identity(&connection.client, config).await?,
            version: version.into(),
            syncs: about.get(3),
            has_lagging_standbys: about.get(4),
        })
    };
    tokio::time::timeout(PREPARE_WITHIN, work).await.unwrap_or(Err(Error::timeout()))
}

/// That of the installation which can be rebuilt from it, if one can.
async fn identity(client: &Client, config: &Config) -> Result<Option<Identity>> {
    let schema = name(config);
    let select = format!(
        "SELECT epoch, partitions, packed FROM {schema}.watermarks JOIN {schema}.facts USING (partition) \
         WHERE whole AND key = 'meta' AND field = 'data_key' ORDER BY partition LIMIT 1"
    );
    let row = client.query_typed_opt(&select, &[]).await?;
    Ok(row.map(|row| Identity { epoch: row.get(0), partitions: row.get::<_, i16>(1) as u16, data_key: row.get(2) }))
}

/// Returns the archive's id.
async fn migrate(client: &Client, config: &Config) -> Result<String> {
    let schema = name(config);
    let begin = format!(
        "BEGIN; SET LOCAL synchronous_commit = on; SET LOCAL search_path = {schema}; \
         SET LOCAL idle_in_transaction_session_timeout = {}",
        LONGEST_SILENCE.as_millis()
    );
    client.batch_execute(&begin).await?;
    lock(client).await?;
    // Read from the catalog, since a session's cache may be from before the lock was had.
    let exists = "SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = $1::name), \
        EXISTS (SELECT FROM pg_tables WHERE schemaname = $1::name AND tablename = 'installation')";
    let found = client.query_typed_one(exists, &[(&config.namespace, Type::TEXT)]).await?;
    if !found.get::<_, bool>(0) {
        client.batch_execute(&format!("CREATE SCHEMA {schema}")).await?;
    }
    let mut id = ids::random_text(12);
    let mut version = 0;
    if found.get(1) {
        let row = client.query_typed_one("SELECT id, version FROM installation", &[]).await?;
        (id, version) = (row.get(0), row.get::<_, i32>(1) as usize);
    }
    let too_new = || Error::Unfit(format!("the archive's tables are version {version}; upgrade Tallyhook"));
    let migrations = MIGRATIONS.get(version..).ok_or_else(too_new)?;
    if !migrations.is_empty() {
        let record =
            format!("DELETE FROM installation; INSERT INTO installation VALUES ('{id}', {})", MIGRATIONS.len());
        client.batch_execute(&(migrations.concat() + &record)).await?;
    }
    client.batch_execute("COMMIT").await?;
    Ok(id)
}

pub(crate) async fn check_identity(client: &Client, config: &Config, id: &str) -> Result<()> {
    match client.query_typed_one(&format!("SELECT id, version FROM {}.installation", name(config)), &[]).await {
        // It was away when this process started.
        Ok(row) if row.get::<_, &str>(0) == id && (row.get::<_, i32>(1) as usize) < MIGRATIONS.len() => {
            migrate(client, config).await.map(drop)
        }
        Ok(row) if row.get::<_, &str>(0) == id => Ok(()),
        Err(error) if error.code() != Some(&SqlState::UNDEFINED_TABLE) => Err(error.into()),
        _ => Err(Error::Unfit(format!("{} no longer holds this installation's archive", config.address.label()))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_server_is_named() {
        assert!(check_server(130_016, "13.16", "UTF8").unwrap_err().to_string().contains("version 13.16; upgrade"));
        assert_eq!(check_server(140_000, "14.0", "UTF8"), Ok(()));
    }
}
