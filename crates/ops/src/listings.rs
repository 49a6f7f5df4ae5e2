//! Finding subscriptions across tenants.

use crate::{Error, Result, Staff, Visible};
use tallyhook_store::{Listing, Location};

pub struct Listed {
    pub subscriptions: Vec<Visible>,
    pub next: Option<String>,
    /// Over all pages.
    pub total: u64,
}

fn parse_state(state: &str) -> Result<Listing> {
    match state {
        "failing" => Ok(Listing::Failing),
        "disabled" => Ok(Listing::Disabled),
        "paused" => Ok(Listing::Paused),
        _ => Err(Error::invalid("state", "must be failing, disabled or paused")),
    }
}

fn parse_cursor(cursor: &str) -> Option<Location> {
    let (partition, sid) = cursor.split_once('-')?;
    Some(Location { partition: partition.parse().ok()?, sid: sid.parse().ok()? })
}

impl Staff {
    /// Those that are failing, unreliable, disabled or overflowing, with the most undelivered first.
    pub async fn troubled(&self, skip: u32, limit: usize) -> Result<Listed> {
        let (found, total) = self.backend().store.troubled(skip as usize, limit).await?;
        Ok(Listed {
            subscriptions: found.into_iter().map(|stored| Visible::new(stored, self.actor())).collect(),
            next: Some(u64::from(skip) + limit as u64).filter(|end| *end < total).map(|end| end.to_string()),
            total,
        })
    }

    pub async fn subscriptions_in_state(&self, state: &str, after: Option<&str>, limit: usize) -> Result<Listed> {
        let store = &self.backend().store;
        let listing = parse_state(state)?;
        let after = parse_cursor(after.unwrap_or("0-0"));
        let after = after.ok_or_else(|| Error::invalid("after", "must be the `next` of the page before"))?;
        let (found, next) = store.listing(listing, after, limit).await?;
        Ok(Listed {
            subscriptions: found.into_iter().map(|stored| Visible::new(stored, self.actor())).collect(),
            next: next.map(|Location { partition, sid }| format!("{partition}-{sid}")),
            total: store.listing_size(listing).await?,
        })
    }
}
