//! Reading a subscription's log, and replaying from it.

use crate::{
    App, audit,
    fault::{Fault, Result},
};
use axum::http::StatusCode;
use serde::Deserialize;
use std::time::{Duration, Instant};
use tallyhook_core::{Span, Timestamp, delivery::Status, ids, subscription};
use tallyhook_store::{Action, Entry, Page, Query, Replayed, Selection, Step, Stored};

/// How long a request for a replay works on it before it answers.
const REPLAY_IN_REQUEST: Duration = Duration::from_secs(1);

/// Which deliveries to send again: those that meet every condition given.
#[derive(Default, Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Replay {
    /// The first number, included.
    pub from: Option<u64>,
    /// The last number, included.
    pub to: Option<u64>,
    pub status: Option<Status>,
    /// Those whose events were created at this time or later.
    pub since: Option<Timestamp>,
    /// Those whose events were created at this time or earlier.
    pub until: Option<Timestamp>,
}

/// When events were created. Both ends are included, and either may be left open.
#[derive(Default, Clone, Copy, Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Period {
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
}

impl App {
    pub async fn page(&self, of: &Stored, query: &Query<'_>) -> Result<Page> {
        self.history.page(of, query).await?.ok_or_else(|| Fault::not_found("subscription"))
    }

    /// One delivery, with its payload.
    pub async fn delivery(&self, of: &Stored, number: &str) -> Result<Entry> {
        let number = number.parse().map_err(|_| Fault::not_found("delivery"))?;
        let mut page = self.page(of, &Query { from: number, to: number, payloads: true, ..Query::default() }).await?;
        page.entries.pop().ok_or_else(|| match (1..page.oldest).contains(&number) {
            true => Fault::new(StatusCode::NOT_FOUND, "this delivery is past its retention"),
            false => Fault::not_found("delivery"),
        })
    }

    /// The events after a number, as far as none is missing. If the very next one is, the error says where that hole
    /// ends: a hole is never a silent skip.
    pub async fn feed(&self, of: &Stored, after: u64, limit: usize) -> Result<Page> {
        let from = after.saturating_add(1);
        let mut page = self.page(of, &Query { from, limit, payloads: true, ..Query::default() }).await?;
        while let (true, Some(reached)) = (page.entries.is_empty(), page.next) {
            page = self.page(of, &Query { from: reached + 1, limit: 1, ..Query::default() }).await?;
        }
        let first = page.entries.first().map_or(page.head + 1, |entry| entry.event.increment_id);
        let whole =
            page.entries.iter().zip(from..).take_while(|(entry, n)| entry.readable && entry.event.increment_id == *n);
        page.entries.truncate(whole.count());
        if !page.entries.is_empty() || from > page.head {
            return Ok(page);
        }
        let (oldest, cause) = match first > from {
            true => (first, format!("the events from {from} to {} have expired", first - 1)),
            false => (from + 1, format!("event {from} is damaged in the store, and cannot be read")),
        };
        Err(Fault { oldest: Some(oldest), ..Fault::new(StatusCode::GONE, cause).on("after") })
    }

    /// The numbers that were given in a period.
    pub async fn numbers_in(&self, of: &Stored, Period { since, until }: Period) -> Result<Selection> {
        if since.zip(until).is_some_and(|(since, until)| since > until) {
            return Err(Fault::invalid("until", "must not be before `since`"));
        }
        let mut all = Selection { status: None, from: 1, to: of.state.last };
        if let Some(time) = since {
            all.from = self.history.first_since(of, time).await?;
        }
        if let Some(time) = until {
            all.to = self.history.first_since(of, time + Span(1)).await? - 1;
        }
        Ok(all)
    }

    /// Returns how many deliveries will be sent again.
    pub async fn replay(&self, of: &Stored, Replay { from, to, status, since, until }: Replay) -> Result<u64> {
        let (from, to) = (from.unwrap_or(0), to.unwrap_or(u64::MAX));
        if from > to {
            return Err(Fault::invalid("to", "must not be below `from`"));
        }
        let dated = self.numbers_in(of, Period { since, until }).await?;
        let count =
            self.start_replay(of, Selection { status, from: from.max(dated.from), to: to.min(dated.to) }).await?;
        audit::record("subscription.replayed", Some(&of.subscription.tenant), &of.subscription.id);
        Ok(count)
    }

    /// Resumes a subscription, and sends now all that it has not delivered. Returns how many that is.
    pub async fn recover(&self, of: &Stored, period: Period) -> Result<u64> {
        let (tenant, id, dated) = (&of.subscription.tenant, &of.subscription.id, self.numbers_in(of, period).await?);
        if of.state.status == subscription::Status::Unconfirmed {
            return Err(Fault::conflict("the subscription's receiver has not confirmed it"));
        }
        self.store.control(tenant, id, Action::Resume).await?;
        let mut count = 0;
        // Pending ones first, since the others then become pending.
        for status in [Status::Pending, Status::Failed, Status::Skipped] {
            let replayed = self.start_replay(of, Selection { status: Some(status), ..dated }).await?;
            let is_all_pending = status == Status::Pending && period.since.or(period.until).is_none();
            count += if is_all_pending { of.state.pending } else { replayed };
        }
        audit::record("subscription.recovered", Some(tenant), id);
        Ok(count)
    }

    /// What does not fit at once, the scheduler takes on.
    async fn start_replay(&self, of: &Stored, selection: Selection) -> Result<u64> {
        let (expected, token) = (self.history.count_replay(of, selection).await?, ids::random_text(12));
        let (began, mut step) = (Instant::now(), Step::Start(&token, selection, expected));
        loop {
            let replayed = match self.history.replay(of.location, step).await {
                // The replay has been stored, and goes on when the archive is back.
                Err(tallyhook_history::Error::Archive(_)) => return Ok(expected),
                outcome => outcome?,
            };
            self.notifier.notify(&[of.location.partition]);
            match replayed {
                Replayed::Unfinished(_) if began.elapsed() < REPLAY_IN_REQUEST => step = Step::Continue(&token),
                Replayed::Done(_) | Replayed::Unfinished(_) | Replayed::Blocked(_) | Replayed::NeedsArchive(_) => {
                    return Ok(expected);
                }
                Replayed::Missing => return Err(Fault::not_found("subscription")),
                Replayed::Stopped => {
                    return Err(Fault::conflict("the subscription is disabled or unconfirmed; resume it first"));
                }
                Replayed::TooMany => {
                    return Err(Fault::conflict("the subscription has too many replays under way; let them finish"));
                }
            }
        }
    }
}
