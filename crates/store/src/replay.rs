//! Replays. Each has a cursor in Redis, and makes deliveries pending in steps, as fast as they drain.

use crate::{
    Account, Error, Location, Result, Store,
    log::HIGHEST,
    schema::{
        codec::Record,
        codes::{ResultCode, StatusFilter},
        layouts::ReplayJob,
        scripts,
    },
};
use tallyhook_core::delivery::Statuses;

/// The deliveries that a replay sends again. Both bounds are included.
#[derive(Debug, Clone, Copy)]
pub struct Selection {
    pub statuses: Statuses,
    pub from: u64,
    pub to: u64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ReplayAdded {
    Done,
    Missing,
    /// The subscription is disabled or unconfirmed.
    Stopped,
    /// Its backlog is still being skipped, so it cannot be resumed yet.
    Busy,
    /// It has too many replays under way.
    TooMany,
}

impl Store {
    /// Stores a replay under a token that names it. It has about `count` deliveries. One that `resumes` does that to its
    /// subscription in the same step.
    pub async fn add_replay(
        &self,
        of: Location,
        token: &str,
        selection: Selection,
        count: u64,
        resumes: bool,
    ) -> Result<ReplayAdded> {
        let (filter, status) = StatusFilter::of(selection.statuses);
        let job = ReplayJob {
            filter,
            status,
            next: selection.from.min(HIGHEST),
            high: selection.to.min(HIGHEST),
            left: count,
            asked_at: 0,
        };
        let limits = self.fresh_limits(of.partition).await;
        let script = scripts::AddReplay { sid: of.sid, token: token.into(), job: job.to_bytes(), resumes, limits };
        Ok(match self.run_durably(self.call(of.partition, script)).await?.value.result.0 {
            ResultCode::Done => ReplayAdded::Done,
            ResultCode::Stopped => ReplayAdded::Stopped,
            ResultCode::Busy => ReplayAdded::Busy,
            ResultCode::TooMany => ReplayAdded::TooMany,
            ResultCode::OverShare => return Err(Error::OverShare(Account::Settings)),
            _ => ReplayAdded::Missing,
        })
    }
}
