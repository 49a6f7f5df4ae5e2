//! Replays. Each has a cursor in Redis, and makes deliveries pending in steps, as fast as they drain.

use crate::{
    Location, Result, Store,
    archive::{ArchiveAnswer, ArchiveRequest},
    log::{HIGHEST, read_gaps},
    schema::{codec::Record, codes::ResultCode, layouts::ReplayJob, scripts},
};
use tallyhook_core::{Timestamp, archived::Gaps, delivery::Status};

/// Subscriptions whose replays take a step together.
const STEPS_AT_ONCE: usize = 16;

/// The deliveries that a replay sends again. Both bounds are included.
#[derive(Debug, Clone, Copy)]
pub struct Selection {
    pub status: Option<Status>,
    pub from: u64,
    pub to: u64,
}

/// What to do a step of.
#[derive(Clone, Copy)]
pub enum Step<'a> {
    /// A new replay, with a token that names it, and about how many deliveries it has.
    Start(&'a str, Selection, u64),
    Continue(&'a str),
    /// Whichever of the subscription's replays has the lowest numbers left.
    Next,
}

/// How a step went, with how many deliveries it made pending.
#[derive(Debug, Clone, PartialEq)]
pub enum Replayed {
    Done(u64),
    Unfinished(u64),
    /// It goes on once these have drained.
    Blocked(u64),
    /// Take the step again with the answer.
    NeedsArchive(ArchiveRequest),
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

    pub async fn replay(&self, of: Location, step: Step<'_>, answer: ArchiveAnswer) -> Result<Replayed> {
        let (token, job) = match step {
            Step::Start(token, Selection { status, from, to }, left) => {
                let (filtered, status) = (status.is_some(), status.unwrap_or(Status::Pending));
                (token, ReplayJob { filtered, status, next: from.min(HIGHEST), high: to.min(HIGHEST), left }.to_bytes())
            }
            Step::Continue(token) => (token, Vec::new()),
            Step::Next => ("", Vec::new()),
        };
        self.measure_if_stale(&[of.partition]).await;
        let (ArchiveAnswer { answered, deliveries, events }, limits) = (answer, self.limits(of.partition));
        let script = scripts::Replay { sid: of.sid, token: token.into(), job, limits, answered, deliveries, events };
        let reply = self.run_durably(self.call(of.partition, script)).await?.value;
        Ok(match reply.result.0 {
            ResultCode::Done => Replayed::Done(reply.replayed),
            ResultCode::Unfinished => Replayed::Unfinished(reply.replayed),
            ResultCode::Blocked => Replayed::Blocked(reply.replayed),
            ResultCode::NeedsArchive => Replayed::NeedsArchive(ArchiveRequest::read(&reply.request)?),
            ResultCode::Stopped => Replayed::Stopped,
            ResultCode::TooMany => Replayed::TooMany,
            _ => Replayed::Missing,
        })
    }

    /// The subscriptions in a partition whose replays are due to take a step. `None` if it has no replays at all.
    pub async fn replays_due(&self, partition: u16) -> Result<Option<Vec<Location>>> {
        let first = self.plain(partition, "ZRANGE", "replaying").arg(0).arg(STEPS_AT_ONCE - 1).arg("WITHSCORES");
        let reply = self.run::<Vec<(u32, u64)>>(first).await?;
        let due = reply.value.iter().filter(|(_, at)| Timestamp(*at) <= reply.now);
        Ok((!reply.value.is_empty()).then(|| due.map(|(sid, _)| Location { partition, sid: *sid }).collect()))
    }
}
