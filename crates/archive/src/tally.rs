//! Counting a subscription's deliveries. Nearly all succeed, so those are not counted one by one: they are what is left
//! of its numbers once the others are taken away.

use crate::{
    Archive, Result,
    pool::Work,
    read::{IS_LATEST, among, status_of},
    rows::{multirange, subscription_key},
};
use tallyhook_core::{
    archived::Gaps,
    delivery::{Status, Tally},
};
use tokio_postgres::Client;

fn size_of(runs: &str) -> String {
    format!("(SELECT coalesce(sum(upper(run) - lower(run)), 0)::int8 FROM unnest({runs}) run)")
}

impl Archive {
    /// Of those with these `numbers`. Above the number `expired`, it has all that are in none of the `holes`.
    pub async fn tally(&self, subscription: &str, numbers: &Gaps, holes: &Gaps, expired: u64) -> Result<Tally> {
        let wanted = among(subscription, numbers);
        let runs = format!("('{}'::int8multirange - '{}')", multirange(numbers), multirange(holes));
        let pending = format!("(SELECT pending FROM progress WHERE subscription = {})", subscription_key(subscription));
        let with_status = |status: Status| {
            // `OFFSET 0` has each row looked up alone, where a join could read all the subscription's rows.
            let is_latest = IS_LATEST.strip_suffix(')').unwrap_or_default();
            format!(
                "(SELECT count(*) FROM deliveries d WHERE {wanted} AND status = '{}' AND {is_latest} OFFSET 0))",
                status.name()
            )
        };
        let counts = format!(
            "SELECT {} + (SELECT count(DISTINCT number) FROM deliveries WHERE {wanted} AND number <= {expired}), {}, {}, {}",
            size_of(&format!("{runs} - '{{[0,{expired}]}}'")),
            size_of(&format!("{runs} * {pending}")),
            with_status(Status::Failed),
            with_status(Status::Skipped),
        );
        let erased = format!(
            "SELECT status::text, count(*) FROM (SELECT * FROM erased WHERE {wanted}) e, LATERAL ( \
                SELECT status FROM deliveries WHERE subscription = e.subscription AND number = e.number \
                ORDER BY at DESC LIMIT 1) latest GROUP BY status"
        );
        let work = async |client: &Client| {
            Ok(tokio::try_join!(biased; client.query_typed_one(&counts, &[]), client.query_typed(&erased, &[]))?)
        };
        let (counts, erased) = self.pool.transaction(Work::Count, work).await?;
        let [all, parked, failed, skipped] = std::array::from_fn(|index| counts.get::<_, i64>(index) as u64);
        let delivered = all.saturating_sub(parked + failed + skipped);
        let mut tally = Tally { parked, delivered, failed, skipped, ..Tally::default() };
        for row in erased {
            tally.erased[status_of(&row) as usize] = row.get::<_, i64>(1) as u64;
        }
        Ok(tally)
    }
}
