//! Sending deliveries again.

use crate::{
    Access, Error, Manage, Period, Result, Visible,
    subscriptions::{missing, unconfirmed},
};
use serde::Deserialize;
use std::time::{Duration, Instant};
use tallyhook_core::{Timestamp, delivery::Status, ids, subscription};
use tallyhook_store::{Action, ReplayAdded, Selection, Stored};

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

impl Access<Manage> {
    /// Returns how many deliveries will be sent again.
    pub async fn replay(&self, of: &Visible, Replay { from, to, status, since, until }: Replay) -> Result<u64> {
        let from = from.unwrap_or(0);
        let to = to.unwrap_or(u64::MAX);
        if from > to {
            return Err(Error::invalid("to", "must not be below `from`"));
        }
        let dated = self.backend().numbers_in(&of.stored, Period { since, until }).await?;
        let selection = Selection { status, from: from.max(dated.from), to: to.min(dated.to) };
        let count = self.start_replay(&of.stored, selection).await?;
        self.audit("subscription.replayed", &of.subscription.id);
        Ok(count)
    }

    /// Resumes a subscription, and sends now all that it has not delivered. Returns how many that is.
    pub async fn recover(&self, of: &Visible, period: Period) -> Result<u64> {
        let id = &of.subscription.id;
        let dated = self.backend().numbers_in(&of.stored, period).await?;
        if of.state.status == subscription::Status::Unconfirmed {
            return Err(unconfirmed());
        }
        self.backend().store.control(self.tenant(), id, Action::Resume).await?;
        let mut count = 0;
        // Pending ones first, since the others then become pending.
        for status in [Status::Pending, Status::Failed, Status::Skipped] {
            let replayed = self.start_replay(&of.stored, Selection { status: Some(status), ..dated }).await?;
            let is_all_pending = status == Status::Pending && period.since.or(period.until).is_none();
            count += if is_all_pending { of.state.pending } else { replayed };
        }
        self.audit("subscription.recovered", id);
        Ok(count)
    }

    /// What does not fit at once, the scheduler takes on.
    async fn start_replay(&self, of: &Stored, selection: Selection) -> Result<u64> {
        let backend = self.backend();
        let expected = backend.history.count_replay(of, selection).await?;
        let token = ids::random_text(12);
        match backend.store.add_replay(of.location, &token, selection, expected).await? {
            ReplayAdded::Done => {}
            ReplayAdded::Missing => return Err(missing()),
            ReplayAdded::Stopped => {
                return Err(Error::conflict("the subscription is disabled or unconfirmed; resume it first"));
            }
            ReplayAdded::TooMany => {
                return Err(Error::conflict("the subscription has too many replays under way; let them finish"));
            }
        }
        let began = Instant::now();
        let mut moved = true;
        while moved && began.elapsed() < REPLAY_IN_REQUEST {
            // The replay has been stored, so it goes on once a server that fails now is back.
            moved = backend.history.work(of.location, Some(&token)).await.unwrap_or(false);
            backend.notifier.notify(&[of.location.partition]);
        }
        Ok(expected)
    }
}
