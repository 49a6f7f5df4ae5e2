//! Reading a subscription's log, and replaying from it.

use crate::{
    App, Shared,
    fault::{Fault, Result},
};
use axum::http::StatusCode;
use serde::Deserialize;
use tallyhook_core::{Timestamp, delivery::Status};
use tallyhook_store::{Entry, Page, Query, Replayed, Stored};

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
        self.store.page(of, query).await?.ok_or_else(|| Fault::not_found("subscription"))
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

    /// The events after a number, with none missing: a hole is an error, never a silent skip.
    pub async fn feed(&self, of: &Stored, after: u64, limit: usize) -> Result<Page> {
        let from = after.saturating_add(1);
        let mut page = self.page(of, &Query { from, limit, payloads: true, ..Query::default() }).await?;
        if from < page.oldest {
            let cause = format!("history before {} has expired", page.oldest);
            return Err(Fault { oldest: Some(page.oldest), ..Fault::new(StatusCode::GONE, cause).on("after") });
        }
        let whole =
            page.entries.iter().zip(from..).take_while(|(entry, n)| entry.readable && entry.event.increment_id == *n);
        page.entries.truncate(whole.count());
        if page.entries.is_empty() && from <= page.head {
            let cause = format!("event {from} is damaged in the store, and cannot be read");
            return Err(Fault { oldest: Some(from + 1), ..Fault::new(StatusCode::GONE, cause).on("after") });
        }
        Ok(page)
    }

    pub async fn replay(self: &Shared, of: Stored, replay: Replay) -> Result<u64> {
        let (from, to) = (replay.from.unwrap_or(0), replay.to.unwrap_or(u64::MAX));
        if from > to {
            return Err(Fault::invalid("to", "must not be below `from`"));
        }
        let app = self.clone();
        // In a task of its own, so that a caller who hangs up does not leave it half done.
        let work = tokio::spawn(async move {
            let first = match replay.since {
                Some(time) => app.store.first_since(&of, time).await?,
                None => 0,
            };
            let replayed = app.store.replay(&of, replay.status, from.max(first), to).await?;
            app.notifier.notify(&[of.location.partition]);
            Ok::<_, Fault>(replayed)
        });
        match work.await.map_err(|_| Fault::new(StatusCode::INTERNAL_SERVER_ERROR, "the replay stopped"))?? {
            Replayed::Count(count) => Ok(count),
            Replayed::Missing => Err(Fault::not_found("subscription")),
            Replayed::Stopped => Err(Fault::conflict("the subscription is disabled or unconfirmed; resume it first")),
        }
    }
}
