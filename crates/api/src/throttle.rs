//! The API's rate limit, counted by each instance for each credential.

use crate::fault::{Fault, Result};
use axum::http::StatusCode;
use quick_cache::sync::Cache;
use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tallyhook_core::health::lock;

/// A quiet caller may spend this much of its rate at once.
const BURST: Duration = Duration::from_secs(2);

pub(crate) struct Throttle {
    rate: u32,
    /// For each caller, the time up to which its rate is spent.
    spent: Cache<String, Arc<Mutex<Instant>>>,
}

impl Throttle {
    pub fn new(rate: u32) -> Self {
        Self { rate, spent: Cache::new(100_000) }
    }

    /// How many requests a quiet caller may make at once, how many this one may, and the seconds until they are the same.
    pub fn standing(&self, caller: &str) -> [u64; 3] {
        let spent = self
            .spent
            .get(caller)
            .map(|until| lock(&until).saturating_duration_since(Instant::now()))
            .unwrap_or_default();
        let requests = |time: Duration| (time.as_secs_f64() * f64::from(self.rate)) as u64;
        [requests(BURST), requests(BURST.saturating_sub(spent)), spent.as_secs_f64().ceil() as u64]
    }

    pub fn admit(&self, caller: &str) -> Result<()> {
        let now = Instant::now();
        let spent = self.spent.get_or_insert_with(caller, || Ok::<_, Fault>(Arc::new(Mutex::new(now))))?;
        let mut until = lock(&spent);
        let next = (*until).max(now) + Duration::from_secs(1) / self.rate;
        if next > now + BURST {
            return Err(Fault::new(
                StatusCode::TOO_MANY_REQUESTS,
                format!("the limit is {} requests a second", self.rate),
            ));
        }
        *until = next;
        Ok(())
    }
}
