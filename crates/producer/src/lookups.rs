//! Asks the archive about the ids that Redis does not remember. Intake must not stop for want of the archive, so while
//! that is away, every such id counts as new. Only an event that may have been numbered before has to wait.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tallyhook_core::{
    Event,
    health::{Part, lock},
};
use tallyhook_history::{History, IdAnswer, IdQuestion};

/// So that not every batch waits to find that the archive is still away.
const SKIP_AFTER_FAILURE: Duration = Duration::from_secs(5);

pub(crate) type Lookup = (Arc<Event>, IdAnswer);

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

    pub async fn look_up(self, questions: Vec<IdQuestion>) -> Vec<Lookup> {
        match self.ask(&questions).await {
            Some(answers) => questions.into_iter().map(|question| question.event).zip(answers).collect(),
            None if questions.iter().any(|question| !question.or_pending) => {
                *lock(&self.failed_at) = None;
                Vec::new()
            }
            None => questions.into_iter().map(|question| (question.event, IdAnswer::AWAY)).collect(),
        }
    }

    async fn ask(&self, questions: &[IdQuestion]) -> Option<Vec<IdAnswer>> {
        if lock(&self.failed_at).is_some_and(|at| at.elapsed() < SKIP_AFTER_FAILURE) {
            return None;
        }
        let explain =
            |error| format!("{error}. Meanwhile a repeat of an event that only it has may take a second number");
        let answers = self.health.watch(self.history.look_up_ids(questions).await.map_err(explain));
        if answers.is_none() {
            *lock(&self.failed_at) = Some(Instant::now());
        }
        answers
    }
}
