//! Subscriptions' background work: chores, replays, and taking back what is parked. It all goes in bounded steps.

use crate::{ArchiveAnswer, ArchiveRequest, FULL_AT, Location, Result, Store, TRIM_FROM, scripts};
use tallyhook_core::Timestamp;

/// Subscriptions that take a step together.
const STEPS_AT_ONCE: usize = 32;

#[derive(Debug, Clone, PartialEq)]
pub enum Progress {
    Moved,
    /// There is nothing to do, or no room to do it in.
    Stood,
    /// Take the step again with the answer.
    NeedsArchive(ArchiveRequest),
}

impl Store {
    /// Some of a partition's subscriptions whose next step is due. `None` if it has no background work at all.
    pub async fn work_due(&self, partition: u16) -> Result<Option<Vec<Location>>> {
        let first = self.read(partition, "ZRANGE", "agenda").arg(0).arg(STEPS_AT_ONCE - 1).arg("WITHSCORES");
        let reply = self.run::<Vec<(u32, u64)>>(first).await?;
        let due = reply.value.iter().filter(|(_, at)| Timestamp(*at) <= reply.now);
        Ok((!reply.value.is_empty()).then(|| due.map(|(sid, _)| Location { partition, sid: *sid }).collect()))
    }

    /// What comes back from the archive stays in Redis until it has been archived again, so it could fill Redis and stop
    /// all intake.
    pub fn has_room_for_answer(&self, of: Location) -> bool {
        self.last_memory(of.partition).share() <= TRIM_FROM
    }

    /// Takes one step of the `replay` with this token, or else of whatever work the subscription has.
    pub async fn work(&self, of: Location, replay: Option<&str>, answer: ArchiveAnswer) -> Result<Progress> {
        let ArchiveAnswer { answered, deliveries, events } = answer;
        let brings_events = !events.is_empty();
        let script = scripts::Work {
            sid: of.sid,
            replay: replay.unwrap_or_default().into(),
            limits: self.fresh_limits(of.partition).await,
            memory_is_full: self.last_memory(of.partition).share() > FULL_AT,
            answered,
            deliveries,
            events,
        };
        let reply = self.run(self.call(of.partition, script)).await?.value;
        if brings_events {
            // Whether the next answer is used, in any partition, depends on the memory that this one took.
            self.measure(&[of.partition]).await;
        }
        Ok(match reply.request.as_slice() {
            [] if reply.moved => Progress::Moved,
            [] => Progress::Stood,
            request => Progress::NeedsArchive(ArchiveRequest::read(request)?),
        })
    }
}
