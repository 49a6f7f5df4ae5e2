//! One bounded step of a bulk action, for one tenant.

use crate::{EventQuery, History, Result};
use futures_util::{StreamExt, TryStreamExt, stream};
use tallyhook_core::{
    bulk::{Bulk, BulkAction, Place},
    delivery::{Numbered, Status},
    subscription,
};
use tallyhook_store::{self as store, Entry, NewReplay, Query, ReplayAdded, Selection, Stored};

const CANCELED_IN_A_STEP: usize = 100;
const CANCELED_AT_ONCE: usize = 4;
const COUNTED_IN_A_STEP: usize = 1000;

#[derive(Default)]
pub(crate) struct Step {
    /// `None` once it is through with the tenant.
    pub next: Option<Place>,
    pub count: u64,
    pub left_out: u64,
}

/// What has never been tried is on its way already.
fn is_replayable(entry: &Entry) -> bool {
    !entry.event.erased && (entry.status != Status::Pending || !entry.attempts.is_empty())
}

impl History {
    pub(crate) async fn bulk_step(&self, bulk: &Bulk, place: &Place) -> Result<Step> {
        match bulk.action {
            BulkAction::Replay => self.replay_step(bulk, place).await,
            BulkAction::Cancel => self.cancel_step(bulk, place).await,
        }
    }

    async fn cancel_step(&self, bulk: &Bulk, place: &Place) -> Result<Step> {
        let tenant = &place.tenant;
        let query = EventQuery {
            since: Some(bulk.since),
            until: Some(bulk.until),
            beyond: place.beyond,
            newest_first: false,
            limit: if bulk.dry_run { COUNTED_IN_A_STEP } else { CANCELED_IN_A_STEP },
            wanted: &|event: &Numbered| !event.erased && bulk.kind.as_deref() == Some(&event.kind),
        };
        let page = self.events(tenant, &query).await?;
        if !bulk.dry_run {
            let each = Vec::from_iter(page.events.iter().map(|event| self.cancel(tenant, event)));
            let marks: Vec<_> = stream::iter(each).buffered(CANCELED_AT_ONCE).try_collect().await?;
            // Otherwise the loss of Redis could undo what this step counts as done.
            for mark in marks.into_iter().flatten() {
                self.finish_erasing(tenant, mark).await?;
            }
        }
        let next = page.reached.map(|last| Place { beyond: Some(last.position), ..place.clone() });
        Ok(Step { next, count: page.events.len() as u64, left_out: 0 })
    }

    /// Counts in the tenant's next subscription, and once that is done gives it a replay of its own.
    async fn replay_step(&self, bulk: &Bulk, place: &Place) -> Result<Step> {
        let (mut found, more) = self.store.subscriptions(&place.tenant, place.sid, 1).await?;
        let next = more.map(|sid| Place { tenant: place.tenant.clone(), sid, ..Place::default() });
        let Some(of) = found.pop().filter(|of| !of.subscription.spec.is_feed_only()) else {
            return Ok(Step { next, ..Step::default() });
        };
        let dated = self.numbers_between(&of, Some(bulk.since), Some(bulk.until)).await?;
        let selection = Selection { statuses: bulk.status.into(), ..dated };
        let count = match &bulk.kind {
            None => self.tally(&of, selection).await?.replayable(selection.statuses),
            Some(kind) => {
                let from = place.beyond.map_or(selection.from, |number| number + 1);
                let query =
                    Query { status: bulk.status, from, to: selection.to, limit: COUNTED_IN_A_STEP, ..Query::default() };
                let Some(page) = self.page(&of, &query).await? else { return Ok(Step { next, ..Step::default() }) };
                let is_wanted = |entry: &&Entry| *entry.event.kind == **kind && is_replayable(entry);
                let count = place.count + page.entries.iter().filter(is_wanted).count() as u64;
                if page.next.is_some() {
                    let next = Some(Place { beyond: page.next, count, ..place.clone() });
                    return Ok(Step { next, ..Step::default() });
                }
                count
            }
        };
        let is_left_out = count > 0 && !self.start_replay(bulk, &of, selection, count).await?;
        Ok(Step { next, count: if is_left_out { 0 } else { count }, left_out: is_left_out.into() })
    }

    /// False if the subscription cannot take it.
    async fn start_replay(&self, bulk: &Bulk, of: &Stored, selection: Selection, count: u64) -> Result<bool> {
        if bulk.dry_run {
            return Ok(matches!(of.state.status, subscription::Status::Active | subscription::Status::Paused));
        }
        let new = NewReplay { token: &bulk.id, selection, kind: bulk.kind.as_deref(), count, resumes: false };
        match self.store.add_replay(of.location, new).await {
            Err(store::Error::OverShare(_)) => Ok(false),
            outcome => Ok(outcome? == ReplayAdded::Done),
        }
    }
}
