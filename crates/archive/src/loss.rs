//! What an archive that is behind still has.

use crate::{
    Archive, Result,
    pool::Work,
    rows::{multirange, read_runs, subscription_key},
};
use tallyhook_core::archived::Gaps;
use tokio_postgres::{Client, types::Type};

impl Archive {
    /// The highest number that it has a row for; 0 if there is none.
    pub async fn last_number(&self, subscription: &str) -> Result<u64> {
        let select = format!(
            "SELECT coalesce(max(number), 0) FROM deliveries WHERE subscription = {}",
            subscription_key(subscription)
        );
        let work = async |client: &Client| Ok(client.query_typed_one(&select, &[]).await?.get::<_, i64>(0) as u64);
        self.pool.transaction(Work::Upkeep, work).await
    }

    /// Those of a subscription's `numbers` that have no row, and are in none of its `holes`.
    pub async fn missing(&self, subscription: &str, numbers: &Gaps, holes: &Gaps) -> Result<Gaps> {
        let numbers = multirange(numbers);
        let select = format!(
            "SELECT lower(run), upper(run) - 1 FROM unnest('{numbers}'::int8multirange - '{}' - ( \
                SELECT coalesce(range_agg(int8range(number, number + 1)), '{{}}') \
                FROM unnest('{numbers}'::int8multirange) wanted JOIN deliveries \
                ON subscription = {} AND number >= lower(wanted) AND number < upper(wanted))) run",
            multirange(holes),
            subscription_key(subscription)
        );
        let work = async |client: &Client| Ok(client.query_typed(&select, &[]).await?);
        Ok(read_runs(&self.pool.transaction(Work::Upkeep, work).await?))
    }

    /// Lets a partition be rebuilt from what the archive has, though it had once got as far as `serial`.
    pub async fn forgive(&self, partition: u16, serial: u64) -> Result<()> {
        let forgive = format!(
            "UPDATE watermarks SET serial = {serial}, in_doubt = true \
             WHERE epoch = $1 AND partition = {partition} AND serial < {serial}"
        );
        let work =
            async |client: &Client| Ok(client.execute_typed(&forgive, &[(&self.pool.epoch(), Type::TEXT)]).await?);
        self.pool.transaction(Work::Recovery, work).await.map(drop)
    }
}
