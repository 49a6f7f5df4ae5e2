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

    /// A page of those that are failing, unreliable, disabled or overflowing, and how many there are. Those with the most
    /// undelivered come first.
    pub async fn troubled(&self, skip: usize, limit: usize) -> Result<(Vec<Stored>, u64)> {
        let top = |p| self.read(p, "ZRANGE", "trouble").arg(0).arg(skip + limit - 1).arg(&["REV", "WITHSCORES"]);
        let mut ranked = Vec::new();
        for (partition, scores) in (0..).zip(self.run_everywhere::<Vec<(u32, f64)>>(top).await?) {
            ranked.extend(scores.into_iter().map(|(sid, score)| (Location { partition, sid }, score as u64)));
        }
        ranked.sort_by_key(|(_, score)| std::cmp::Reverse(*score));
        let page = Vec::from_iter(ranked.into_iter().skip(skip).take(limit).map(|(location, _)| location));
        let lookup = |partition| {
            let sids = Vec::from_iter(page.iter().filter(|one| one.partition == partition).map(|one| one.sid));
            self.call(partition, scripts::Lookup { by: LookupBy::Sids, name: format!("{sids:?}"), after: 0, limit })
        };
        let each = (0..).zip(self.run_everywhere(lookup).await?);
        let mut all = Vec::from_iter(each.flat_map(|(partition, found)| self.readable(partition, found)));
        all.sort_by_key(|stored| page.iter().position(|location| *location == stored.location));
        let sizes = self.run_everywhere::<u64>(|partition| self.read(partition, "ZCARD", "trouble")).await?;
        Ok((all, sizes.into_iter().sum()))
    }
}
