//! A page of a subscription's log. Redis is read first, and says which numbers only the archive has. Nothing leaves
//! Redis before the archive has it, so a delivery that moves in between is found in one or the other.

use crate::{History, Result};
use tallyhook_archive::Search;
use tallyhook_core::{
    Span, Timestamp,
    archived::DeliveryRecord,
    delivery::{Numbered, Status, Statuses},
    ids::EventHash,
};
use tallyhook_store::{Entry, Page, Query, Selection, Stored, deliveries_of, unpack_payload};

const PAYLOAD_BYTES: usize = 4 << 20;
/// Delivered ones have no index in the archive, so a search for them goes through this many rows of any status.
const SCANNED_FOR_DELIVERED: usize = 1000;

impl History {
    /// `None` if the subscription is gone.
    pub async fn page(&self, of: &Stored, query: &Query<'_>) -> Result<Option<Page>> {
        let Some(id) = query.event_id else { return self.page_by_number(of, query).await };
        let page = self.in_redis(of, query).await?;
        if page.as_ref().is_none_or(|page| page.gaps.is_empty() || !page.entries.is_empty()) {
            return Ok(page);
        }
        let tenant = of.subscription.tenant.as_str();
        let event = self.needed_archive_for(&of.subscription.tenant)?.event(tenant, EventHash::of(tenant, id)).await?;
        let own = event.iter().flat_map(deliveries_of).find(|(sid, _)| *sid == of.location.sid);
        let Some((_, number)) = own.filter(|(_, number)| (query.from..=query.to).contains(number)) else {
            return Ok(page);
        };
        let mut page = self.page_by_number(of, &Query { event_id: None, from: number, to: number, ..*query }).await?;
        page.iter_mut().for_each(|page| page.entries.retain(|entry| *entry.event.id == *id));
        Ok(page)
    }

    async fn in_redis(&self, of: &Stored, query: &Query<'_>) -> Result<Option<Page>> {
        let Some(mut page) = self.store.page(of, query).await? else { return Ok(None) };
        page.entries.iter_mut().for_each(|entry| skip_if_parked_and_erased(of, entry));
        page.entries.retain(|entry| query.status.is_none_or(|status| entry.status == status));
        Ok(Some(page))
    }

    async fn page_by_number(&self, of: &Stored, query: &Query<'_>) -> Result<Option<Page>> {
        let Some(mut page) = self.in_redis(of, query).await? else { return Ok(None) };
        if page.gaps.is_empty() {
            return Ok(Some(page));
        }
        // One more than asked for tells whether there is a next page.
        let limit = query.limit + 1;
        let search = Search {
            subscription: &of.subscription.id,
            numbers: &page.gaps,
            statuses: query.status.into(),
            newest_first: query.newest_first,
            limit: if query.status == Some(Status::Delivered) { limit.max(SCANNED_FOR_DELIVERED) } else { limit },
            payload_bytes: query.payloads.then_some(PAYLOAD_BYTES),
        };
        let found = self.needed_archive_for(&of.subscription.tenant)?.deliveries(&search).await?;
        let rank = |number: u64| if query.newest_first { u64::MAX - number } else { number };
        page.next = [page.next, page.gaps_end, found.next].into_iter().flatten().min_by_key(|number| rank(*number));
        let archived = found.records.into_iter().map(|record| entry(record, query.payloads));
        page.entries.extend(archived.filter(|entry| query.status.is_none_or(|status| entry.status == status)));
        page.entries.retain(|entry| page.next.is_none_or(|next| rank(entry.event.increment_id) <= rank(next)));
        page.entries.sort_by_key(|entry| rank(entry.event.increment_id));
        page.entries.dedup_by_key(|entry| entry.event.increment_id);
        if page.entries.len() > query.limit {
            page.entries.truncate(query.limit);
            page.next = page.entries.last().map(|entry| entry.event.increment_id);
        }
        Ok(Some(page))
    }

    /// The numbers whose events were accepted between two times. Both are included.
    pub async fn numbers_between(
        &self,
        of: &Stored,
        since: Option<Timestamp>,
        until: Option<Timestamp>,
    ) -> Result<Selection> {
        let mut all = Selection { statuses: Statuses::Any, from: 1, to: of.state.last };
        if let Some(time) = since {
            all.from = self.first_since(of, time).await?;
        }
        if let Some(time) = until {
            all.to = self.first_since(of, time + Span(1)).await? - 1;
        }
        Ok(all)
    }

    /// The first number whose event was accepted at or after `time`. Numbers and times rise together.
    pub async fn first_since(&self, of: &Stored, time: Timestamp) -> Result<u64> {
        let mut low = 1;
        let mut high = of.state.last + 1;
        while low < high {
            let middle = low.midpoint(high);
            let page = self.page(of, &Query { from: middle, limit: 1, ..Query::default() }).await?;
            match page.and_then(|page| page.entries.into_iter().next()) {
                Some(entry) if entry.event.accepted_at < time => low = entry.event.increment_id + 1,
                _ => high = middle,
            }
        }
        Ok(low)
    }
}

/// One that is in flight stays pending, since its request may yet succeed.
pub(crate) fn skip_if_parked_and_erased(of: &Stored, entry: &mut Entry) {
    if entry.event.increment_id >= *of.state.parked_out.start() {
        skip_if_erased(entry);
    }
}

/// One that waits for the archive is stored as pending until its turn comes.
fn skip_if_erased(entry: &mut Entry) {
    if entry.event.erased && entry.status == Status::Pending {
        entry.status = Status::Skipped;
        entry.next_attempt_at = None;
    }
}

pub(crate) fn entry(record: DeliveryRecord, with_payload: bool) -> Entry {
    let DeliveryRecord { number, status, accepted_at, attempts, event, .. } = record;
    let event = event.and_then(|archived| {
        let payload = if with_payload { unpack_payload(&archived.payload)? } else { Default::default() };
        Some(Numbered { payload, ..archived.event.clone() })
    });
    let mut entry = Entry {
        readable: event.is_some(),
        event: Numbered { increment_id: number, accepted_at, ..event.unwrap_or_default() },
        status,
        next_attempt_at: (status == Status::Pending).then_some(accepted_at),
        attempts,
    };
    skip_if_erased(&mut entry);
    entry
}
