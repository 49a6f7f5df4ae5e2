//! Finding the erasures from version 1 of the tables, which kept no list of them. Each step is safe to repeat.

use crate::{Archive, Day, Result, pool::Work};
use tokio_postgres::Client;

impl Archive {
    /// The next day that has yet to be searched.
    pub async fn day_to_search(&self) -> Result<Option<Day>> {
        let select = "SELECT min(day) - DATE 'epoch' FROM days_to_search";
        let work = async |client: &Client| Ok(client.query_typed_one(select, &[]).await?.get::<_, Option<i32>>(0));
        Ok(self.pool.transaction(Work::Read, work).await?.map(Day))
    }

    /// Adds a day's erasures to the table `erased`. Returns, by subscription, all in that table that are pending.
    pub async fn search_day(&self, day: Day) -> Result<Vec<(String, Vec<u64>)>> {
        let list = format!(
            "INSERT INTO erased SELECT subscription, number FROM deliveries \
             WHERE day = {day} AND event IN (SELECT key FROM events WHERE day = {day} AND erased) ON CONFLICT DO NOTHING"
        );
        let pending = "SELECT id, array_agg(number) FROM erased e JOIN subscriptions ON key = subscription \
            WHERE NOT EXISTS (SELECT FROM deliveries d \
                WHERE d.subscription = e.subscription AND d.number = e.number AND status <> 'pending') GROUP BY id";
        let work = async |client: &Client| {
            client.batch_execute(&list).await?;
            Ok(client.query_typed(pending, &[]).await?)
        };
        let rows = self.pool.transaction(Work::Upkeep, work).await?;
        let unsigned = |numbers: Vec<i64>| numbers.into_iter().map(|number| number as u64).collect();
        Ok(rows.iter().map(|row| (row.get(0), unsigned(row.get(1)))).collect())
    }

    pub async fn end_search(&self, day: Day) -> Result<()> {
        let delete = format!("DELETE FROM days_to_search WHERE day = {day}");
        self.pool.transaction(Work::Write, async |client: &Client| Ok(client.batch_execute(&delete).await?)).await
    }
}
