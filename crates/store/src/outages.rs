//! The partitions of a cluster that do not answer. Calls to one fail at once while a probe waits for it in the
//! background, so that loops which serve all partitions together are not held to its timeouts.

use crate::{Error, Result, address::Address};
use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};
use tallyhook_core::health::lock;

const PROBE_EVERY: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(crate) struct Outages {
    /// By the hash tag that the partition's keys share.
    errors: Mutex<HashMap<String, Error>>,
    ended: AtomicU64,
}

fn tag(key: &str) -> &str {
    key.split_inclusive('}').next().unwrap_or_default()
}

impl Outages {
    pub fn check(&self, key: &str) -> Result<()> {
        lock(&self.errors).get(tag(key)).cloned().map_or(Ok(()), Err)
    }

    /// How many have ended. A connection from before the last may be silent, or lead to a demoted primary.
    pub fn ended(&self) -> u64 {
        self.ended.load(Ordering::Relaxed)
    }

    pub fn begin(self: &Arc<Self>, address: &Address, key: &str, error: &Error) {
        let mut errors = lock(&self.errors);
        let is_probed = !errors.is_empty();
        errors.entry(tag(key).into()).or_insert_with(|| error.clone());
        if !is_probed {
            tokio::spawn(self.clone().probe(address.clone()));
        }
    }

    async fn probe(self: Arc<Self>, address: Address) {
        // Once no link shares it, no one is waiting.
        while Arc::strong_count(&self) > 1 {
            tokio::time::sleep(PROBE_EVERY).await;
            let Ok(connection) = address.connect().await else { continue };
            let tags = Vec::from_iter(lock(&self.errors).keys().cloned());
            let answers = |tag: String| async {
                let answered = connection.command(&tag, redis::cmd("EXISTS").arg(&tag)).await.is_ok();
                answered.then_some(tag)
            };
            let back = futures_util::future::join_all(tags.into_iter().map(answers)).await;
            let mut errors = lock(&self.errors);
            for tag in back.into_iter().flatten() {
                self.ended.fetch_add(1, Ordering::Relaxed);
                errors.remove(&tag);
            }
            if errors.is_empty() {
                break;
            }
        }
    }
}
