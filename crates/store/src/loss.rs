//! Going on without what the archive has lost.

use crate::{Result, Store, Stored, scripts};
use std::ops::RangeInclusive;
use tallyhook_core::archived::Gaps;

/// A member of `holes:<sid>` begins with its first number, and is scored by its last.
pub(crate) fn hole_numbers(member: &str, last: u64) -> Option<RangeInclusive<u64>> {
    Some(member.split_once(' ')?.0.parse().ok()?..=last)
}

impl Store {
    /// The runs of a subscription's settled numbers, from `from` on, that have left Redis.
    pub async fn runs_in_archive(&self, of: &Stored, mut from: u64) -> Result<Gaps> {
        let last_unparked = of.state.parked_out.start() - 1;
        let mut runs = Vec::new();
        loop {
            let counted = self.tally(of.location, from, last_unparked).await?;
            runs.extend(counted.gaps);
            let Some(reached) = counted.stopped_at else { return Ok(runs) };
            from = reached + 1;
        }
    }

    pub async fn holes(&self, of: &Stored) -> Result<Gaps> {
        let read = self.read(of.location.partition, "ZRANGE", &format!("holes:{}", of.location.sid));
        let holes: Vec<(String, u64)> = self.run(read.arg(0).arg(-1).arg("WITHSCORES")).await?.value;
        Ok(holes.iter().filter_map(|(member, last)| hole_numbers(member, *last)).collect())
    }

    /// `restore_left` is how many of the deliveries that were to come back after a rebuild the archive still has.
    pub async fn declare_loss(&self, of: &Stored, runs: &Gaps, restore_left: u64) -> Result<()> {
        let runs = runs.iter().flat_map(|run| [run.start().to_string(), run.end().to_string()]).collect();
        let script = scripts::DeclareLoss { sid: of.location.sid, runs, restore_left };
        self.run_replicated(self.call(of.location.partition, script)).await.map(drop)
    }
}
