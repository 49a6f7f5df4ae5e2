//! Subscriptions across all tenants.

use crate::{
    Listing, Location, Result, Store, Stored,
    schema::{codec::Code, codes::LookupBy, scripts},
};

impl Store {
    /// A page of a listing, and where the next one starts after.
    pub async fn listing(
        &self,
        listing: Listing,
        after: Location,
        limit: usize,
    ) -> Result<(Vec<Stored>, Option<Location>)> {
        let name = listing.code().to_string();
        let mut page = Vec::new();
        for partition in after.partition..self.partitions() {
            let sid = if partition == after.partition { after.sid } else { 0 };
            // With a full page, this only tells whether there is more.
            let room = limit - page.len();
            let (found, next) = self.look_up(partition, LookupBy::Listing, &name, sid, room.max(1)).await?;
            if room == 0 && !found.is_empty() {
                return Ok((page, Some(Location { partition, sid })));
            }
            page.extend(found);
            if let Some(sid) = next {
                return Ok((page, Some(Location { partition, sid })));
            }
        }
        Ok((page, None))
    }

    pub async fn listing_size(&self, listing: Listing) -> Result<u64> {
        let key = format!("listed:{}", listing.code());
        Ok(self.run_everywhere::<u64>(|partition| self.read(partition, "ZCARD", &key)).await?.into_iter().sum())
    }

    /// Failing, disabled or overflowing subscriptions, those with the most pending or failed first.
    pub async fn troubled(&self, limit: usize) -> Result<Vec<Stored>> {
        let lookup = || scripts::Lookup { by: LookupBy::Trouble, name: String::new(), after: 0, limit };
        let each = self.run_everywhere(|partition| self.call(partition, lookup())).await?;
        let mut all: Vec<_> =
            (0..).zip(each).flat_map(|(partition, found)| self.readable(partition, found.descriptions)).collect();
        all.sort_by_key(|stored| std::cmp::Reverse(stored.state.pending + stored.state.failed));
        all.truncate(limit);
        Ok(all)
    }
}
