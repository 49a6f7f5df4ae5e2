//! Replays. Each has a cursor in Redis, and makes deliveries pending in steps, as fast as they drain.

use crate::{
    Account, Error, Location, Result, Store,
    log::{HIGHEST, read_gaps},
    schema::{codec::Record, codes::ResultCode, layouts::ReplayJob, scripts},
};
use tallyhook_core::{archived::Gaps, delivery::Status};

/// The deliveries that a replay sends again. Both bounds are included.
#[derive(Debug, Clone, Copy)]
pub struct Selection {
    pub status: Option<Status>,
    pub from: u64,
    pub to: u64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ReplayAdded {
    Done,
    Missing,
    /// The subscription is disabled or unconfirmed.
    Stopped,
    /// It has too many replays under way.
    TooMany,
}

pub struct Counted {
    pub count: u64,
    /// Where in that stretch the archive may have more.
    pub gaps: Gaps,
    /// The last number that was looked at, if there may be more.
    pub stopped_at: Option<u64>,
}

impl Store {
    /// Counts what a replay would send again from Redis, over one stretch.
    pub async fn count_replay(&self, of: Location, Selection { status, from, to }: Selection) -> Result<Counted> {
        let script = scripts::CountReplay { sid: of.sid, status, low: from.min(HIGHEST), high: to.min(HIGHEST) };
        let counted = self.run(self.call(of.partition, script)).await?.value;
        Ok(Counted { count: counted.count, gaps: read_gaps(&counted.gaps), stopped_at: counted.stopped_at })
    }

    /// Stores a replay under a token that names it. It has about `count` deliveries.
    pub async fn add_replay(&self, of: Location, token: &str, selection: Selection, count: u64) -> Result<ReplayAdded> {
        let job = ReplayJob {
            filtered: selection.status.is_some(),
            status: selection.status.unwrap_or(Status::Pending),
            next: selection.from.min(HIGHEST),
            high: selection.to.min(HIGHEST),
            left: count,
        };
        let limits = self.fresh_limits(of.partition).await;
        let script = scripts::AddReplay { sid: of.sid, token: token.into(), job: job.to_bytes(), limits };
        Ok(match self.run_durably(self.call(of.partition, script)).await?.value.result.0 {
            ResultCode::Done => ReplayAdded::Done,
            ResultCode::Stopped => ReplayAdded::Stopped,
            ResultCode::TooMany => ReplayAdded::TooMany,
            ResultCode::OverShare => return Err(Error::OverShare(Account::Settings)),
            _ => ReplayAdded::Missing,
        })
    }
}
