//! Small, bounded records for people: the last hour's figures, and what was rejected.

use crate::{Result, Store, Totals};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::json;
use tallyhook_core::{Span, Timestamp, event::Rejected};

const REJECTED_KEPT: i64 = 1000;
const SAMPLES_KEPT: Span = Span::minutes(62);

/// The installation's totals at one time.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Sample {
    pub at: Timestamp,
    pub pending: f64,
    pub delivered: f64,
    pub failures: f64,
    pub lateness: f64,
}

impl Sample {
    pub const EVERY: Span = Span::seconds(10);

    pub fn of(at: Timestamp, totals: &Totals) -> Self {
        let Totals { pending, delivered, failures, lateness, .. } = *totals;
        Self { at, pending, delivered, failures, lateness }
    }
}

fn readable<T: DeserializeOwned>(entries: impl IntoIterator<Item = Vec<u8>>) -> Vec<T> {
    entries.into_iter().filter_map(|entry| serde_json::from_slice(&entry).ok()).collect()
}

impl Store {
    /// Lists them here, since reading their queue would count against its delivery limit.
    pub async fn note_rejected(&self, rejected: &[Rejected]) -> Result<()> {
        let entries: Vec<_> = rejected.iter().map(|one| json!(one).to_string()).collect();
        self.run::<u64>(self.plain(0, "LPUSH", "rejected").arg(entries)).await?;
        self.run::<redis::Value>(self.plain(0, "LTRIM", "rejected").arg(0).arg(REJECTED_KEPT - 1)).await.map(drop)
    }

    /// The newest first.
    pub async fn rejected(&self) -> Result<Vec<Rejected>> {
        Ok(readable(self.rejected_entries().await?))
    }

    async fn rejected_entries(&self) -> Result<Vec<Vec<u8>>> {
        Ok(self.run(self.plain(0, "LRANGE", "rejected").arg(0).arg(-1)).await?.value)
    }

    pub async fn forget_rejected(&self, ids: &[String]) -> Result<()> {
        let listed = |entry: &Vec<u8>| serde_json::from_slice::<Rejected>(entry).is_ok_and(|one| ids.contains(&one.id));
        let entries = self.rejected_entries().await?.into_iter().filter(listed);
        let calls = entries.map(|entry| self.plain(0, "LREM", "rejected").arg(1).arg(entry)).collect();
        self.run_all::<u64>(calls, 0).await.into_iter().try_for_each(|reply| reply.map(drop))
    }

    /// Keeps one sample for each period, whichever scheduler brings it first.
    pub async fn add_sample(&self, sample: Sample) -> Result<()> {
        let period = sample.at.0 / Sample::EVERY.0;
        let kept = SAMPLES_KEPT.0 / Sample::EVERY.0;
        let taken: u64 = self.run(self.plain(0, "ZCOUNT", "samples").arg(period).arg(period)).await?.value;
        if taken == 0 {
            let add = self.plain(0, "ZADD", "samples").arg(period).arg(json!(sample).to_string());
            let prune = self.plain(0, "ZREMRANGEBYSCORE", "samples").arg("-inf").arg(period - kept);
            self.run_all::<u64>(vec![add, prune], 0).await.into_iter().try_for_each(|reply| reply.map(drop))?;
        }
        Ok(())
    }

    /// The last hour's, oldest first.
    pub async fn samples(&self) -> Result<Vec<Sample>> {
        Ok(readable(self.run::<Vec<Vec<u8>>>(self.plain(0, "ZRANGE", "samples").arg(0).arg(-1)).await?.value))
    }
}
