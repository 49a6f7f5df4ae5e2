//! Reading a subscription's log, and replaying from it.

use crate::{
    App,
    fault::{Fault, Result},
};
use axum::http::StatusCode;
use serde::Deserialize;
use std::time::{Duration, Instant};
use tallyhook_core::{Timestamp, delivery::Status, ids};
use tallyhook_store::{Entry, Page, Query, Replayed, Selection, Step, Stored};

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
    /// Those whose events were taken in at this time or later.
    pub since: Option<Timestamp>,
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

    /// Returns how many deliveries will be sent again. What does not fit at once, the scheduler takes on.
    pub async fn replay(&self, of: Stored, replay: Replay) -> Result<u64> {
        let (from, to) = (replay.from.unwrap_or(0), replay.to.unwrap_or(u64::MAX));
        if from > to {
            return Err(Fault::invalid("to", "must not be below `from`"));
        }
        let first = match replay.since {
            Some(time) => self.history.first_since(&of, time).await?,
            None => 0,
        };
        let selection = Selection { status: replay.status, from: from.max(first), to: to.min(of.state.last) };
        let (expected, token) = (self.history.count_replay(&of, selection).await?, ids::random_text(12));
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
