//! The API's rate limit, counted by each instance for each credential.

use crate::{Actor, Error, Kind, Ops, Result};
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

/// Where a caller stands against the limit.
pub struct RateStanding {
    /// How many requests a quiet caller may make at once, and how many this one may.
    pub limit: u64,
    pub remaining: u64,
    /// The seconds until those are the same.
    pub reset: u64,
}

impl Ops {
    /// Without an actor, that of a quiet caller, or of one who `was_throttled`.
    pub fn rate_standing(&self, actor: Option<&Actor>, was_throttled: bool) -> RateStanding {
        let throttle = &self.backend.throttle;
        let spent = match actor.and_then(|actor| throttle.spent.get(&actor.identity())) {
            Some(until) => lock(&until).saturating_duration_since(Instant::now()),
            None if was_throttled => BURST,
            None => Duration::ZERO,
        };
        let requests = |time: Duration| (time.as_secs_f64() * f64::from(throttle.rate)) as u64;
        RateStanding {
            limit: requests(BURST),
            remaining: requests(BURST.saturating_sub(spent)),
            reset: spent.as_secs_f64().ceil() as u64,
        }
    }
}

impl Throttle {
    pub fn new(rate: u32) -> Self {
        Self { rate, spent: Cache::new(100_000) }
    }

    pub fn admit(&self, caller: &str) -> Result<()> {
        let now = Instant::now();
        let spent = self.spent.get_or_insert_with(caller, || Ok::<_, Error>(Arc::new(Mutex::new(now))))?;
        let mut until = lock(&spent);
        let next = (*until).max(now) + Duration::from_secs(1) / self.rate;
        if next > now + BURST {
            return Err(Error::new(Kind::Throttled, format!("the limit is {} requests a second", self.rate)));
        }
        *until = next;
        Ok(())
    }
}
