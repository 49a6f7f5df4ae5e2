//! Small, bounded records for people: the last hour's figures, and what was rejected.

use crate::{Result, Store, Totals, scripts};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::json;
use tallyhook_core::{Span, Timestamp, event::Rejected};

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
        let added = rejected.iter().map(|one| json!(one).to_string().into()).collect();
        self.run(self.call(0, scripts::ListRejected { added, removed: Vec::new() })).await.map(drop)
    }

    /// The newest first.
    pub async fn rejected(&self) -> Result<Vec<Rejected>> {
        Ok(readable(self.rejected_entries().await?))
    }

    async fn rejected_entries(&self) -> Result<Vec<Vec<u8>>> {
        Ok(self.run(self.read(0, "LRANGE", "rejected").arg(0).arg(-1)).await?.value)
    }

    pub async fn forget_rejected(&self, ids: &[String]) -> Result<()> {
        let listed = |entry: &Vec<u8>| serde_json::from_slice::<Rejected>(entry).is_ok_and(|one| ids.contains(&one.id));
        let mut removed = self.rejected_entries().await?;
        removed.retain(listed);
        self.run(self.call(0, scripts::ListRejected { added: Vec::new(), removed })).await.map(drop)
    }

    /// Keeps one sample for each period, whichever scheduler brings it first.
    pub async fn add_sample(&self, sample: Sample) -> Result<()> {
        let period = sample.at.0 / Sample::EVERY.0;
        let kept = SAMPLES_KEPT.0 / Sample::EVERY.0;
        self.run(self.call(0, scripts::AddSample { period, sample: json!(sample).to_string(), kept })).await.map(drop)
    }

    /// The last hour's, oldest first.
    pub async fn samples(&self) -> Result<Vec<Sample>> {
        Ok(readable(self.run::<Vec<Vec<u8>>>(self.read(0, "ZRANGE", "samples").arg(0).arg(-1)).await?.value))
    }
}
