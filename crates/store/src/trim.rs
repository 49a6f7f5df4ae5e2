//! Forgetting settled history: by its age, or to make room.

use crate::{Result, Store, scripts};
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

    /// Forgets history, from the tenants who hold most, on each primary that uses more than `share` of its budget,
    /// until it does not, or has none left, or has only the share `keep` of its budget in history. Returns how many
    /// deliveries went. A partition that fails is left out, so that the others can still make room; its ticks report
    /// it.
    pub async fn make_room(&self, partitions: &[u16], share: f64, keep: Option<f64>) -> u64 {
        let mut most_held = Vec::from_iter(partitions.iter().map(|p| (*p, u64::MAX)));
        let mut forgotten = 0;
        let mut floor = None;
        while !most_held.is_empty() {
            let steps: Vec<_> = most_held.extract_if(.., |(_, held)| *held >= floor.unwrap_or(0)).collect();
            let calls = steps.iter().map(|(partition, _)| self.call(*partition, scripts::Evict { floor })).collect();
            for ((partition, _), reply) in steps.iter().zip(self.run_all(calls, 0).await) {
                let Ok(reply) = reply else { continue };
                forgotten += reply.value.forgotten;
                most_held.extend(reply.value.most_held.map(|held| (*partition, held)));
            }
            let mut memories = self.measure(&Vec::from_iter(most_held.iter().map(|(p, _)| *p))).await.into_iter();
            most_held.retain(|_| matches!(memories.next(), Some(Ok(memory)) if memory.share() > share));
            most_held.retain(|(partition, _)| keep.is_none_or(|keep| self.history_share(*partition) > keep));
            floor = most_held.iter().map(|(_, held)| held - held / NEARLY_AS_MUCH).max();
        }
        forgotten
    }
}
