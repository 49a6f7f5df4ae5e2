//! Sending deliveries again.

use crate::{
    Access, Error, Period, Result, Steers, Visible,
    subscriptions::{missing, require_url, unconfirmed},
};
use serde::Deserialize;
use std::time::{Duration, Instant};
use tallyhook_core::{
    Timestamp,
    delivery::{Status, Statuses, Tally},
    ids, subscription,
};
use tallyhook_store::{NewReplay, ReplayAdded, Selection, Stored};

/// How long a request for a replay works on it before it answers.
const REPLAY_IN_REQUEST: Duration = Duration::from_secs(1);

/// Which deliveries to send again: those that meet every condition given.
#[derive(Default, Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Replay {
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

impl<R: Steers> Access<R> {
    /// Returns how many deliveries will be sent again.
    pub async fn replay(&self, of: &Visible, Replay { from, to, status, since, until }: Replay) -> Result<u64> {
        let from = from.unwrap_or(0);
        let to = to.unwrap_or(u64::MAX);
        if from > to {
            return Err(Error::invalid("to", "must not be below `from`"));
        }
        let dated = self.backend().numbers_in(&of.stored, Period { since, until }).await?;
        let selection = Selection { statuses: status.into(), from: from.max(dated.from), to: to.min(dated.to) };
        self.replay_selection(of, selection).await
    }

    /// The same, for all of a period's that have these statuses.
    pub async fn replay_period(&self, of: &Visible, statuses: Statuses, period: Period) -> Result<u64> {
        let dated = self.backend().numbers_in(&of.stored, period).await?;
        self.replay_selection(of, Selection { statuses, ..dated }).await
    }

    async fn replay_selection(&self, of: &Visible, selection: Selection) -> Result<u64> {
        let tally = self.start_replay(&of.stored, selection, false).await?;
        self.audit("subscription.replayed", &of.subscription.id).await;
        Ok(tally.replayable(selection.statuses))
    }

    /// Resumes a subscription, and sends now all that it has not delivered. Returns how many that is.
    pub async fn recover(&self, of: &Visible, period: Period) -> Result<u64> {
        let dated = self.backend().numbers_in(&of.stored, period).await?;
        if of.state.status == subscription::Status::Unconfirmed {
            return Err(unconfirmed());
        }
        let statuses = Statuses::Undelivered;
        let tally = self.start_replay(&of.stored, Selection { statuses, ..dated }, true).await?;
        self.audit("subscription.recovered", &of.subscription.id).await;
        let on_their_way =
            if period.since.or(period.until).is_none() { tally.fresh + tally.parked + tally.in_flight } else { 0 };
        Ok(tally.replayable(statuses) + on_their_way)
    }

    /// What does not fit at once, the scheduler takes on. Returns the counts that it began with.
    async fn start_replay(&self, of: &Stored, selection: Selection, resumes: bool) -> Result<Tally> {
        require_url(of)?;
        let backend = self.backend();
        let token = ids::random_text(12);
        let tally = loop {
            let tally = backend.history.tally(of, selection).await?;
            let count = tally.replayable(selection.statuses);
            let new = NewReplay { token: &token, selection, kind: None, count, resumes };
            match backend.store.add_replay(of.location, new).await? {
                ReplayAdded::Done => break tally,
                ReplayAdded::Busy => drop(backend.store.work(of.location, None, Default::default()).await?),
                ReplayAdded::Missing => return Err(missing()),
                ReplayAdded::Stopped => {
                    return Err(Error::conflict("the subscription is disabled or unconfirmed; resume it first")
                        .coded("subscription_stopped"));
                }
                ReplayAdded::TooMany => {
                    return Err(Error::conflict("the subscription has too many replays under way; let them finish"));
                }
            }
        };
        let began = Instant::now();
        loop {
            // The replay has been stored, so it goes on once a server that fails now is back.
            let moved = backend.history.work(of.location, Some(&token)).await.unwrap_or(false);
            backend.notifier.notify(&[of.location.partition]);
            if !moved || began.elapsed() >= REPLAY_IN_REQUEST || !backend.store.has_room_for_answer(of.location) {
                break;
            }
        }
        Ok(tally)
    }
}
