//! The verifier, the tracker and the feed together.

use crate::{Arrival, Event, Feed, FeedError, Refusal, Tracker, Verifier, feed::Gone};
use http::HeaderMap;
use std::{
    ops::RangeInclusive,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};
use tokio::sync::Notify;

const RETRY_PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug, Clone)]
pub struct Options {
    /// How long a missing number may be merely late before it is fetched.
    pub patience: Duration,
    /// How soon the feed is first read: by default at once, for what was missed while the receiver was away.
    pub first_check: Duration,
    /// After this long without an event, the feed is asked whether the last ones were lost.
    pub tail_check: Duration,
    /// Memory for events that wait their turn. What does not fit is fetched again later.
    pub buffer_bytes: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            patience: Duration::from_secs(2),
            first_check: Duration::ZERO,
            tail_check: Duration::from_secs(30),
            buffer_bytes: 16 << 20,
        }
    }
}

/// Numbers that name no event any more.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hole {
    /// Store the last of them as the position.
    pub numbers: RangeInclusive<u64>,
    /// `expired`, `damaged`, `imported`, `redis_lost` or `archive_lost`. After `redis_lost`, an event that has been dealt
    /// with may come again under a new number, with the same id.
    pub reason: String,
}

#[derive(Debug, Clone)]
pub enum Step {
    Event(Event),
    Hole(Hole),
}

/// What stands between a receiver and its next event.
enum Obstacle {
    Gone(Gone),
    Behind { head: u64, position: u64 },
    Failed(FeedError),
}

/// Clones share one position.
#[derive(Clone)]
pub struct Receiver(Arc<Inner>);

struct Inner {
    verifier: Verifier,
    feed: Feed,
    options: Options,
    state: Mutex<State>,
    arrived: Notify,
}

struct State {
    tracker: Tracker<Event>,
    /// When the feed is to be read even if no gap shows.
    next_check: Instant,
    /// After a failure, the feed is left alone until this.
    not_before: Instant,
    /// The feed has already been found to hold numbers up to this.
    behind_through: u64,
}

impl Receiver {
    /// `position` is the last number that the application has dealt with: 0 at first.
    pub fn new(verifier: Verifier, feed: Feed, position: u64, options: Options) -> Self {
        let tracker = Tracker::new(position, options.buffer_bytes);
        let now = Instant::now();
        let state =
            Mutex::new(State { tracker, next_check: now + options.first_check, not_before: now, behind_through: 0 });
        Self(Arc::new(Inner { verifier, feed, options, state, arrived: Notify::new() }))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes in a request, and tells for each of its events whether it is new. Answer 2xx at once: should
    /// this process die before it deals with them, the feed has them.
    pub fn accept(&self, headers: &HeaderMap, body: &[u8]) -> Result<Vec<(u64, Arrival)>, Refusal> {
        self.0.verifier.verify(headers, body)?;
        Ok(self.offer(Event::parse(body).map_err(|_| Refusal::Body)?))
    }

    fn offer(&self, events: Vec<Event>) -> Vec<(u64, Arrival)> {
        let mut state = self.state();
        let now = Instant::now();
        let offer = |event: Event| {
            let number = event.increment_id;
            let bytes = event.data.get().len() + event.id.len() + event.kind.len();
            (number, state.tracker.offer(number, event, bytes, now))
        };
        let arrivals = events.into_iter().map(offer).collect();
        self.0.arrived.notify_one();
        arrivals
    }

    /// The next event in order, once it is here. Call it from one task. It is safe to cancel, and to
    /// call again after an error; after [`FeedError::Expired`], call [`Self::skip_to`] first.
    pub async fn next(&self) -> Result<Event, FeedError> {
        loop {
            match self.advance().await {
                Ok(event) => return Ok(event),
                Err(Obstacle::Gone(Gone { oldest, .. })) => return Err(FeedError::Expired { oldest }),
                Err(Obstacle::Behind { .. }) => {}
                Err(Obstacle::Failed(error)) => return Err(error),
            }
        }
    }

    /// Like [`Self::next`], but it reports a hole and steps over it, and it reports [`FeedError::Behind`].
    pub async fn next_or_hole(&self) -> Result<Step, FeedError> {
        loop {
            match self.advance().await {
                Ok(event) => return Ok(Step::Event(event)),
                Err(Obstacle::Gone(Gone { oldest, reason })) => {
                    let first = self.state().tracker.position() + 1;
                    self.skip_to(oldest);
                    let numbers = first..=self.state().tracker.position();
                    if !numbers.is_empty() {
                        return Ok(Step::Hole(Hole { numbers, reason }));
                    }
                }
                Err(Obstacle::Behind { head, position }) => return Err(FeedError::Behind { head, position }),
                Err(Obstacle::Failed(error)) => return Err(error),
            }
        }
    }

    async fn advance(&self) -> Result<Event, Obstacle> {
        loop {
            let (position, read_at) = {
                let mut state = self.state();
                let now = Instant::now();
                if let Some(event) = state.tracker.pop(now) {
                    state.next_check = now + self.0.options.tail_check;
                    return Ok(event);
                }
                (state.tracker.position(), state.read_at(self.0.options.patience, now))
            };
            if Instant::now() >= read_at {
                self.fill(position).await?;
            } else {
                // Either way there is something to look at again.
                let _ = tokio::time::timeout_at(read_at.into(), self.0.arrived.notified()).await;
            }
        }
    }

    async fn fill(&self, position: u64) -> Result<(), Obstacle> {
        let page = self
            .0
            .feed
            .read(position, Duration::ZERO)
            .await
            .map_err(Obstacle::Failed)
            .and_then(|page| page.map_err(Obstacle::Gone));
        let mut state = self.state();
        let now = Instant::now();
        if !page.as_ref().is_ok_and(|page| !page.data.is_empty()) {
            state.not_before = now + RETRY_PAUSE;
        }
        let page = page?;
        state.tracker.learn_head(page.head, now);
        state.behind_through = page.head;
        state.next_check = now + self.0.options.tail_check;
        drop(state);
        self.offer(page.data);
        if page.head < position { Err(Obstacle::Behind { head: page.head, position }) } else { Ok(()) }
    }

    /// Goes on from `number`, giving up on what is missing below it. Events that did arrive still come out.
    pub fn skip_to(&self, number: u64) {
        let mut state = self.state();
        let now = Instant::now();
        state.tracker.skip_to(number, now);
        (state.next_check, state.not_before) = (now, now);
    }

    /// The numbers that hold up the rest just now, be they late or lost.
    pub fn missing(&self) -> Option<RangeInclusive<u64>> {
        self.state().tracker.missing().map(|(numbers, _)| numbers)
    }
}

impl State {
    fn read_at(&self, patience: Duration, now: Instant) -> Instant {
        let wanted = match self.tracker.missing() {
            Some(_) if self.tracker.position() < self.behind_through => now,
            Some((_, since)) => self.next_check.min(since + patience),
            None => self.next_check,
        };
        wanted.max(self.not_before)
    }
}
