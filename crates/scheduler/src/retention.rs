//! Forgets history: when it is old, and sooner if Redis is short of memory.

use crate::rounds::TURN;
use prometheus::IntCounter;
use std::time::{Duration, Instant};
use tallyhook_core::{Span, Timestamp, metrics::Metrics};
use tallyhook_history::History;
use tallyhook_store::{Result, Store, TRIM_FROM, TRIM_TO, Tick};

/// History this small is not what fills Redis, and it belongs to those who hold least. It goes only to keep intake
/// going.
const HISTORY_KEPT: f64 = 0.05;
const WAIT_FOR_ARCHIVE: Duration = Duration::from_millis(100);

pub struct Retention {
    store: Store,
    retention: Span,
    aged_out: IntCounter,
    squeezed_out: IntCounter,
}

impl Retention {
    pub fn new(history: &History, retention: Span, metrics: &Metrics) -> Self {
        Self {
            store: history.store().clone(),
            retention,
            aged_out: metrics.trimmed_for_age(),
            squeezed_out: metrics.trimmed_early(history.archive().is_some()),
        }
    }

    pub async fn pass(&self, ticks: Vec<Tick>) -> Result<()> {
        let Some(now) = ticks.iter().map(|tick| tick.now).max() else { return Ok(()) };
        let mut oldest: Vec<_> = ticks.iter().filter_map(|tick| Some((tick.partition, tick.oldest_history?))).collect();
        let began = Instant::now();
        let expiry = Timestamp(now.0.saturating_sub(self.retention.0));
        while began.elapsed() < TURN
            && let Some(expired) = self.store.expire(&mut oldest, expiry).await?
        {
            self.aged_out.inc_by(expired.count);
            if expired.must_wait {
                tokio::time::sleep(WAIT_FOR_ARCHIVE).await;
            }
        }
        // One that had no history at its tick may have the most by now.
        let partitions: Vec<_> = ticks.iter().map(|tick| tick.partition).collect();
        if !oldest.is_empty() && self.store.measure(&partitions).await.iter().flatten().any(|m| m.share() > TRIM_FROM) {
            self.squeezed_out.inc_by(self.store.make_room(&partitions, TRIM_TO, Some(HISTORY_KEPT)).await);
        }
        Ok(())
    }
}
