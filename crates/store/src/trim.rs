//! Forgetting settled history: by its age, or to make room.

use crate::{Memory, Result, Store, scripts};
use futures_util::future::join_all;
use tallyhook_core::Timestamp;

/// Tenants who are within one part in so many of the largest lose history in the same step.
const NEARLY_AS_MUCH: u64 = 8;

/// The partitions that have history, each with the time at which its oldest was settled.
pub type Oldest = Vec<(u16, Timestamp)>;

pub struct Expired {
    /// How many deliveries went.
    pub count: u64,
    /// All that is due waits for the archive, or for a pause to end.
    pub must_wait: bool,
}

impl Store {
    /// Takes one step in each partition that has history up to `cutoff`, and brings `oldest` up to date. `None` if
    /// there was no step to take.
    pub async fn expire(&self, oldest: &mut Oldest, cutoff: Timestamp) -> Result<Option<Expired>> {
        let due: Vec<_> = oldest.extract_if(.., |(_, time)| *time <= cutoff).map(|(partition, _)| partition).collect();
        let steps = self.run_on(due.iter().copied(), |p| self.call(p, scripts::Expire { cutoff: cutoff.0 })).await?;
        oldest.extend(due.iter().zip(&steps).filter_map(|(p, step)| Some((*p, step.oldest?))));
        let must_wait = steps.iter().all(|step| step.must_wait);
        Ok(steps.iter().map(|step| step.forgotten).reduce(|a, b| a + b).map(|count| Expired { count, must_wait }))
    }

    /// Forgets history, from the tenants who hold most, on the primaries of these partitions. Each goes on until it uses
    /// no more than `share` of its budget, or has no history left, or has only the share `keep` of its budget in
    /// history. Returns how many deliveries went.
    pub async fn make_room(&self, partitions: &[u16], share: f64, keep: Option<f64>) -> u64 {
        let primaries = self.primaries_of(partitions).into_iter();
        join_all(primaries.map(|partitions| self.make_room_on_primary(partitions, share, keep))).await.iter().sum()
    }

    /// Every step asks every partition, and judges by those replies alone. Otherwise history that has just come to one
    /// partition would be a reason to trim small tenants in another.
    async fn make_room_on_primary(&self, mut partitions: Vec<u16>, share: f64, keep: Option<f64>) -> u64 {
        let mut forgotten = 0;
        let mut floor = None;
        loop {
            let calls = partitions.iter().map(|partition| self.call(*partition, scripts::Evict { floor })).collect();
            let replies = self.run_all(calls, 0).await;
            // One that fails is left out, so that the others can still make room. Its ticks report it.
            let mut answered = replies.iter().map(Result::is_ok);
            partitions.retain(|_| answered.next() == Some(true));
            let steps: Vec<_> = replies.into_iter().flatten().map(|reply| reply.value).collect();
            forgotten += steps.iter().map(|step| step.forgotten).sum::<u64>();

            let Some(most_held) = steps.iter().filter_map(|step| step.most_held).max() else { return forgotten };
            let history: u64 = steps.iter().map(|step| step.history).sum();
            let must_go_on = |memory: Memory| {
                memory.share() > share && keep.is_none_or(|keep| history as f64 > keep * memory.budget as f64)
            };
            if !self.measure(&partitions).await.into_iter().all(|memory| memory.is_ok_and(must_go_on)) {
                return forgotten;
            }
            floor = Some(most_held - most_held / NEARLY_AS_MUCH);
        }
    }
}
