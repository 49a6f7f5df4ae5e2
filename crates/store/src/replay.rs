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

pub struct NewReplay<'a> {
    /// Names it.
    pub token: &'a str,
    pub selection: Selection,
    /// It takes only the events of this type.
    pub kind: Option<&'a str>,
    /// About how many deliveries it has.
    pub count: u64,
    /// It resumes its subscription, in the same step.
    pub resumes: bool,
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
    pub async fn add_replay(&self, of: Location, new: NewReplay<'_>) -> Result<ReplayAdded> {
        let NewReplay { token, selection, kind, count, resumes } = new;
        let (filter, status) = StatusFilter::of(selection.statuses);
        let job = ReplayJob {
            filter,
            status,
            next: selection.from.min(HIGHEST),
            high: selection.to.min(HIGHEST),
            left: count,
            asked_at: 0,
            kind: kind.unwrap_or_default().into(),
        };
        let limits = self.fresh_limits(of.partition).await;
        let script = scripts::AddReplay { sid: of.sid, token: token.into(), job: job.to_bytes(), resumes, limits };
        Ok(match self.run_durably(self.call(of.partition, script)).await?.value {
            ResultCode::Done => ReplayAdded::Done,
            ResultCode::Stopped => ReplayAdded::Stopped,
            ResultCode::Busy => ReplayAdded::Busy,
            ResultCode::TooMany => ReplayAdded::TooMany,
            ResultCode::OverShare => return Err(Error::OverShare(Account::Settings)),
            _ => ReplayAdded::Missing,
        })
    }

    /// How many deliveries all the replays with this token have yet to make pending. `None` if there is no such replay,
    /// as there is not once it `ends` them.
    pub async fn follow_replays(&self, token: &str, ends: bool) -> Result<Option<u64>> {
        let mut left = None;
        for partition in 0..self.partitions() {
            let mut cursor = 0;
            loop {
                let call = self.call(partition, scripts::FollowReplays { token: token.into(), cursor, ends });
                let step = if ends { self.run_durably(call).await } else { self.run(call).await }?.value;
                if step.replays > 0 {
                    *left.get_or_insert(0) += step.left;
                }
                cursor = step.cursor;
                if cursor == 0 {
                    break;
                }
            }
        }
        Ok(left)
    }
}
