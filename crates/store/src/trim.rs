//! Forgetting settled history: by its age, or to make room.

use crate::{Result, Store, scripts};
use tallyhook_core::{Span, Timestamp};

/// The partitions that have history, each with the time at which its oldest was settled.
pub type Oldest = Vec<(u16, Timestamp)>;

impl Store {
    /// Takes one step in each partition that has history up to `cutoff`, and brings `oldest` up to date.
    /// Returns how many deliveries went, or `None` if there was no step to take.
    pub async fn trim(&self, oldest: &mut Oldest, cutoff: Timestamp) -> Result<Option<u64>> {
        let due: Vec<_> = oldest.extract_if(.., |(_, time)| *time <= cutoff).map(|(partition, _)| partition).collect();
        let steps = self.run_on(due.iter().copied(), |p| self.call(p, scripts::Trim { cutoff: cutoff.0 })).await?;
        oldest.extend(due.iter().zip(&steps).filter_map(|(p, step)| Some((*p, Timestamp::unless_zero(step.oldest)?))));
        Ok(steps.iter().map(|step| step.forgotten).reduce(|a, b| a + b))
    }

    /// Forgets the oldest history on each primary that uses more than `share` of its budget, until it does
    /// not or has none left. `count` hears how many deliveries each step took.
    pub async fn make_room(&self, share: f64, count: impl Fn(u64)) -> Result<()> {
        let mut oldest = self.oldest_history().await;
        loop {
            let mut memories = self.memory_at(oldest.iter().map(|(partition, _)| *partition)).await?.into_iter();
            oldest.retain(|_| memories.next().is_some_and(|memory| memory.share() > share));
            let Some(first) = oldest.iter().map(|(_, time)| *time).min() else { return Ok(()) };
            // The oldest twentieth of all history, so that a quiet partition keeps its recent past.
            let cutoff = first + Span(self.now().await?.since(first).0 / 20);
            count(self.trim(&mut oldest, cutoff).await?.unwrap_or_default());
        }
    }

    /// Leaves out a partition that fails, so that the others can still make room. Its ticks report it.
    async fn oldest_history(&self) -> Oldest {
        // A step up to the start of time only finds where each history begins.
        let looks = (0..self.partitions()).map(|partition| self.call(partition, scripts::Trim { cutoff: 0 })).collect();
        let replies = (0..).zip(self.run_all(looks, 0).await);
        replies
            .filter_map(|(partition, reply)| Some((partition, Timestamp::unless_zero(reply.ok()?.value.oldest)?)))
            .collect()
    }
}
