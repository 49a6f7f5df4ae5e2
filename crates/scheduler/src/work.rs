//! Carries out subscriptions' background work: chores, replays, and taking back what is parked.
//!
//! A step that needs the archive is fetched in a task of its own, so that a slow archive holds up no other step.

use crate::rounds::WHOLE_ROUND;
use futures_util::future::join_all;
use std::{
    collections::HashSet,
    sync::Arc,
    time::{Duration, Instant},
};
use tallyhook_broker::Notifier;
use tallyhook_core::Span;
use tallyhook_history::{History, Result};
use tallyhook_store::{ArchiveAnswer, Location, Progress, Tick};
use tokio::{
    sync::{Mutex, OwnedSemaphorePermit, Semaphore},
    task::JoinSet,
};

/// Between looks that find nothing to do.
const LOOK_AGAIN: Duration = Duration::from_millis(20);
/// Between those that fail.
const AFTER_FAILURE: Duration = Duration::from_millis(100);
/// An archive that keeps up has copied an entry of the journal within this time.
const USUAL_LAG: Span = Span(500);
/// Answers that are being fetched or wait to be used, and requests that wait for their turn.
const MOST_ANSWERS: usize = 16;
const MOST_REQUESTS: usize = 256;

type Fetched = (Location, Result<ArchiveAnswer>, Option<OwnedSemaphorePermit>);

#[derive(Default)]
struct Fetches {
    tasks: JoinSet<Fetched>,
    waiting: HashSet<Location>,
}

/// How one pass is going.
struct Pass {
    /// An answer may be used even though memory is short.
    may_force: bool,
    moved: bool,
    outcome: Result<()>,
}

pub struct Work {
    history: History,
    notifier: Notifier,
    /// They may outlast a pass.
    fetches: Mutex<Fetches>,
    permits: Arc<Semaphore>,
}

impl Work {
    pub fn new(history: History, notifier: Notifier) -> Self {
        Self { history, notifier, fetches: Mutex::default(), permits: Arc::new(Semaphore::new(MOST_ANSWERS)) }
    }

    /// Takes steps for one round, as fast as deliveries drain.
    pub async fn pass(&self, ticks: Vec<Tick>) -> Result<()> {
        let mut fetches = self.fetches.lock().await;
        let mut busy: Vec<_> = ticks.iter().filter(|tick| tick.work || tick.parked).collect();
        // Unless the archive is behind, waiting may free no memory, so each round takes at least one step.
        let is_behind = ticks.iter().any(|tick| tick.journal_since.is_some_and(|at| tick.now.since(at) > USUAL_LAG));
        let mut pass = Pass { may_force: !is_behind, moved: false, outcome: Ok(()) };
        let began = Instant::now();
        while !(busy.is_empty() && fetches.waiting.is_empty()) && began.elapsed() < WHOLE_ROUND {
            pass.moved = false;
            for tick in std::mem::take(&mut busy) {
                let has_work = self.step_partition(tick.partition, &mut fetches, &mut pass).await;
                busy.extend((has_work || tick.parked).then_some(tick));
            }
            if !pass.moved {
                let pause = if pass.outcome.is_ok() { LOOK_AGAIN } else { AFTER_FAILURE };
                let next = async {
                    match fetches.tasks.join_next().await {
                        Some(fetched) => fetched,
                        None => std::future::pending().await,
                    }
                };
                if let Ok(fetched) = tokio::time::timeout(pause, next).await {
                    self.use_answer(fetched.expect("a fetch panicked"), &mut fetches, &mut pass).await;
                }
            }
            while let Some(fetched) = fetches.tasks.try_join_next() {
                self.use_answer(fetched.expect("a fetch panicked"), &mut fetches, &mut pass).await;
            }
        }
        pass.outcome
    }

    /// Takes a step for each subscription that is due. False if the partition has no work left, or fails.
    async fn step_partition(&self, partition: u16, fetches: &mut Fetches, pass: &mut Pass) -> bool {
        let store = self.history.store();
        let mut due = match store.work_due(partition).await {
            Ok(Some(due)) => due,
            Ok(None) => return false,
            Err(error) => {
                pass.outcome = Err(error.into());
                return false;
            }
        };
        due.retain(|of| !fetches.waiting.contains(of));
        let steps = join_all(due.iter().map(|of| store.work(*of, None, ArchiveAnswer::default()))).await;
        for (of, progress) in due.into_iter().zip(steps) {
            self.follow(of, progress.map_err(Into::into), fetches, pass);
        }
        true
    }

    /// One at a time, so that each is judged by the memory that those before it took.
    async fn use_answer(&self, (of, answer, _permit): Fetched, fetches: &mut Fetches, pass: &mut Pass) {
        fetches.waiting.remove(&of);
        let progress = match answer {
            Ok(answer) if self.history.store().has_room_for_answer(of) || std::mem::take(&mut pass.may_force) => {
                self.history.store().work(of, None, answer).await.map_err(Into::into)
            }
            Ok(_) => return,
            Err(error) => Err(error),
        };
        self.follow(of, progress, fetches, pass);
    }

    fn follow(&self, of: Location, progress: Result<Progress>, fetches: &mut Fetches, pass: &mut Pass) {
        match progress {
            Ok(Progress::Moved) => {
                self.notifier.notify(&[of.partition]);
                pass.moved = true;
            }
            Ok(Progress::NeedsArchive(request))
                if fetches.waiting.len() < MOST_REQUESTS
                    && (pass.may_force || self.history.store().has_room_for_answer(of)) =>
            {
                let history = self.history.clone();
                let permits = self.permits.clone();
                fetches.waiting.insert(of);
                fetches.tasks.spawn(async move {
                    let permit = permits.acquire_owned().await.ok();
                    (of, history.fetch(request).await, permit)
                });
            }
            // The store has put its next step off for a while.
            Ok(Progress::Stood | Progress::NeedsArchive(_)) => {}
            Err(error) => pass.outcome = Err(error),
        }
    }
}
