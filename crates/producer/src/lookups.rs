//! Asks the archive about the ids that Redis had no room to remember. Intake must not stop for want of the archive, so
//! while that is away, every such id counts as new.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tallyhook_core::{
    Event,
    health::{Part, lock},
};
use tallyhook_history::History;
use tallyhook_store::Archived;

/// So that not every batch waits to find that the archive is still away.
const SKIP_AFTER_FAILURE: Duration = Duration::from_secs(5);

pub(crate) type Lookup = (Arc<Event>, Archived);

#[derive(Clone)]
pub(crate) struct Lookups {
    history: History,
    health: Part,
    failed_at: Arc<Mutex<Option<Instant>>>,
}

impl Lookups {
    pub fn new(history: History) -> Self {
        Self { history, health: Part::new("archived ids"), failed_at: Arc::default() }
    }

    pub async fn look_up(self, events: Vec<Arc<Event>>) -> Vec<Lookup> {
        let answers = self.ask(&events).await.unwrap_or_else(|| vec![Archived::Nothing; events.len()]);
        events.into_iter().zip(answers).collect()
    }

    async fn ask(&self, events: &[Arc<Event>]) -> Option<Vec<Archived>> {
        if lock(&self.failed_at).is_some_and(|at| at.elapsed() < SKIP_AFTER_FAILURE) {
            return None;
        }
        let explain =
            |error| format!("{error}. Meanwhile a repeat of an event that is parked may take a second number");
        let answers = self.health.watch(self.history.look_up_ids(events).await.map_err(explain));
        if answers.is_none() {
            *lock(&self.failed_at) = Some(Instant::now());
        }
        answers
    }
}
