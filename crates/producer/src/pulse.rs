//! Tells Redis that an events queue is being consumed. Ids are forgotten only by the time that this shows, since until
//! then RabbitMQ may still hold messages that were numbered and never acknowledged. It also tells when events are held back.

use std::time::{Duration, Instant};
use tallyhook_broker::WAITING_QUEUE;
use tallyhook_core::Span;
use tallyhook_store::Store;

/// What RabbitMQ had to deliver again comes first, so it has been offered once nothing has failed for this long.
const CALM_FOR: Duration = Duration::from_secs(5);
/// A write wakes an idle installation, so there are few unless messages are coming.
const WHILE_BUSY: Duration = Duration::from_secs(2);
const WHILE_IDLE: Duration = Duration::from_secs(60);
const WHILE_HOLDING_BACK: Duration = Duration::from_secs(1);
const HELD_BACK_FOR: Span = Span::seconds(3);

pub(crate) struct Pulse {
    store: Store,
    queue: u16,
    calm_since: Instant,
    last: Option<Instant>,
    is_busy: bool,
    last_held_back: Option<Instant>,
}

impl Pulse {
    pub fn new(store: &Store, queue: u16) -> Self {
        Self {
            store: store.on_own_connection(),
            queue,
            calm_since: Instant::now(),
            last: None,
            is_busy: false,
            last_held_back: None,
        }
    }

    pub fn due_at(&self) -> Instant {
        let calm_at = self.calm_since + CALM_FOR;
        let gap = if self.is_busy { WHILE_BUSY } else { WHILE_IDLE };
        self.last.map_or(calm_at, |last| calm_at.max(last + gap))
    }

    /// To be called after each turn that leaves events held back.
    pub fn note_held_back(&mut self) {
        if self.last_held_back.is_none_or(|last| last.elapsed() >= WHILE_HOLDING_BACK) {
            self.last_held_back = Some(Instant::now());
            let store = self.store.clone();
            tokio::spawn(async move { store.note_held_back(HELD_BACK_FOR).await });
        }
    }

    /// To be called after each turn.
    pub fn beat(&mut self, has_messages: bool, is_failing: bool) {
        let now = Instant::now();
        self.is_busy |= has_messages;
        if is_failing {
            self.calm_since = now;
        }
        if now < self.due_at() {
            return;
        }
        self.last = Some(now);
        self.is_busy = false;
        // Every producer consumes that one too, so it needs no pulse of its own.
        if self.queue == WAITING_QUEUE {
            return;
        }
        let store = self.store.clone();
        let queue = self.queue;
        // One that is lost only keeps ids for longer.
        tokio::spawn(async move { store.note_intake(queue).await });
    }
}
