//! A tenant's events, from whichever store has them.

use crate::{
    History, Result,
    page::{entry, skip_if_parked_and_erased},
};
use std::{collections::HashSet, sync::Arc};
use tallyhook_core::{
    TenantId, Timestamp,
    archived::{DeliveryRecord, EventRecord},
    delivery::Numbered,
    ids::EventHash,
};
use tallyhook_store::{Entry, Listed, Stored};

/// Above any position, and exact in Lua.
const HIGHEST: u64 = (1 << 53) - 1;
/// One page looks at this many events at a time, and at most so many times.
const STEP: usize = 250;
const MOST_STEPS: usize = 20;
const FOUND_AT_ONCE: usize = 1000;

pub struct EventQuery<'a> {
    /// When they were taken in; both are included.
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    /// The position that the page starts beyond.
    pub beyond: Option<u64>,
    pub newest_first: bool,
    pub limit: usize,
    pub wanted: &'a (dyn Fn(&Numbered) -> bool + Sync),
}

pub struct EventPage {
    /// Without their payloads.
    pub events: Vec<Numbered>,
    /// The last that was looked at, if there may be more. A page may be short and still have one.
    pub reached: Option<Numbered>,
}

impl History {
    pub async fn events(&self, tenant: &TenantId, query: &EventQuery<'_>) -> Result<EventPage> {
        let first_time = query.since.unwrap_or_default().0.max(self.store.tenant_deleted_at(tenant).await?.0 + 1);
        let mut low = first_time.saturating_mul(1000).min(HIGHEST);
        let mut high =
            query.until.map_or(HIGHEST, |until| until.0.saturating_mul(1000).saturating_add(999).min(HIGHEST));
        let mut page = EventPage { events: Vec::new(), reached: None };
        let mut beyond = query.beyond;
        for step in 0..MOST_STEPS {
            match beyond {
                Some(position) if query.newest_first => high = high.min(position.saturating_sub(1)),
                Some(position) => low = low.max(position.saturating_add(1).min(HIGHEST)),
                None => {}
            }
            // The first step is often all that is needed. One more than asked for tells whether there is a next page.
            let count = if step == 0 { STEP.min(query.limit + 1) } else { STEP };
            let mut found = self.store.events(tenant, low..=high, query.newest_first, count).await?;
            if let Some(archive) = self.archive_for(tenant) {
                found.extend(archive.events(tenant.as_str(), low..=high, query.newest_first, count).await?);
            }
            found.sort_by_key(|event| {
                (if query.newest_first { HIGHEST - event.position } else { event.position }, event.id.clone())
            });
            found.dedup_by(|a, b| a.position == b.position && a.id == b.id);
            found.truncate(count);
            page.reached = found.get(count - 1).cloned();
            page.events.extend(found.into_iter().filter(query.wanted));
            if page.events.len() > query.limit {
                page.events.truncate(query.limit);
                page.reached = page.events.last().cloned();
                break;
            }
            beyond = page.reached.as_ref().map(|event| event.position);
            if beyond.is_none() {
                break;
            }
        }
        Ok(page)
    }

    pub async fn event(&self, tenant: &TenantId, hash: EventHash) -> Result<Option<EventRecord>> {
        let found = match (self.store.event(tenant, hash).await?, self.archive_for(tenant)) {
            (None, Some(archive)) => archive.event(tenant.as_str(), hash).await?,
            (found, _) => found,
        };
        let deleted_at = self.store.tenant_deleted_at(tenant).await?;
        Ok(found.filter(|record| record.event.accepted_at > deleted_at))
    }

    /// An event's deliveries, but for those that have expired or whose subscriptions are deleted.
    pub async fn deliveries_of(&self, tenant: &TenantId, record: &EventRecord) -> Result<Vec<(Stored, Entry)>> {
        Ok(self.listed_by(tenant, record).await?.into_iter().filter_map(|one| Some((one.of, one.entry?))).collect())
    }

    /// The same, with those that are in neither store.
    pub(crate) async fn listed_by(&self, tenant: &TenantId, record: &EventRecord) -> Result<Vec<Listed>> {
        let (mut listed, mut missing): (Vec<_>, Vec<_>) =
            self.store.listed_by(tenant, record).await?.into_iter().partition(|one| one.entry.is_some());
        let mut others = HashSet::new();
        if let Some(archive) = self.archive_for(tenant) {
            let event = Arc::new(EventRecord { event: record.event.clone(), ..EventRecord::default() });
            for some in missing.chunks_mut(FOUND_AT_ONCE) {
                let wanted = Vec::from_iter(some.iter().map(|one| (one.of.subscription.id.as_str(), one.number)));
                for (place, delivery, key) in archive.find_deliveries(&wanted).await? {
                    if key.is_some_and(|key| key != record.key) {
                        others.insert(some[place].of.location);
                    }
                    some[place].entry = Some(entry(DeliveryRecord { event: Some(event.clone()), ..delivery }, false));
                }
            }
        }
        listed.extend(missing.into_iter().filter(|one| !others.contains(&one.of.location)));
        for Listed { of, entry, .. } in &mut listed {
            entry.iter_mut().for_each(|entry| skip_if_parked_and_erased(of, entry));
        }
        listed.sort_by_key(|one| one.of.location.sid);
        Ok(listed)
    }
}
