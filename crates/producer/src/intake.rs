//! One events queue's loop. This is the one place that decides to acknowledge a message.

use crate::{Meters, Producer, room::Room, router::Router};
use std::time::{Duration, Instant};
use tallyhook_broker::{Error::Garbled, Inbox, Message, RECONNECT_PAUSE};
use tallyhook_core::{
    Event, Timestamp,
    event::{Cause, Rejected, Rejection},
    health::{Health, Part},
    ids, text,
};
use tallyhook_store::{self as store, Admission};
use tokio_util::sync::CancellationToken;

const BATCH_BYTES: usize = 4 << 20;
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// Redis may be out of reach from here alone, so after this long a standby gets its chance.
const GIVE_WAY_AFTER: Duration = Duration::from_secs(10);

/// A message, and what is left to do for it.
struct Item {
    message: Message,
    /// Not yet in Redis. A dialect may have made several of one message.
    events: Vec<Event>,
    rejection: Option<Rejection>,
}

/// Why some events are still waiting after a pass.
#[derive(Debug, thiserror::Error)]
enum Wait {
    #[error(
        "intake has stopped: pending deliveries fill Redis's memory budget. Events wait in RabbitMQ until they drain"
    )]
    Memory,
    #[error(
        "intake has stopped: a backlog is at its cap, and TALLYHOOK_ON_OVERFLOW is `stop`. Events wait in RabbitMQ"
    )]
    Cap,
    #[error(transparent)]
    Store(store::Error),
}

impl From<store::Error> for Wait {
    fn from(error: store::Error) -> Self {
        if error == store::Error::Full { Self::Memory } else { Self::Store(error) }
    }
}

pub(crate) struct Intake {
    producer: Producer,
    queue: u16,
    router: Router,
    room: Room,
    meters: Meters,
    held_back: bool,
    consuming: Part,
    /// Logs only: a producer that waits for room is doing its job, and Redis has a watch of its own.
    storing: Part,
    rejecting: Part,
    stop: CancellationToken,
}

impl Intake {
    pub fn new(producer: Producer, queue: u16, meters: Meters, health: &Health, stop: CancellationToken) -> Self {
        let (consuming, storing, rejecting) = (health.part("events"), Part::new("intake"), Part::new("rejecting"));
        Self {
            producer,
            queue,
            router: Router::new(),
            room: Room::new(meters.trimmed.clone()),
            meters,
            held_back: false,
            consuming,
            storing,
            rejecting,
            stop,
        }
    }

    pub async fn run(mut self) {
        let mut careful = false;
        while !self.stop.is_cancelled() {
            let opening = self.producer.broker.events(self.queue, self.producer.config.prefetch, careful);
            let Some(opened) = self.stop.run_until_cancelled(opening).await else { break };
            careful |= matches!(opened, Err(Garbled));
            if let Some(mut inbox) = self.consuming.watch(opened) {
                let outcome = self.consume(&mut inbox).await;
                // A garbled message may have ended the connection while those before it were being stored.
                if let Err(error) = if inbox.was_garbled().await { Err(Garbled) } else { outcome } {
                    careful |= error == Garbled;
                    self.consuming.down(error);
                }
                inbox.close().await;
            }
            self.stop.run_until_cancelled(tokio::time::sleep(RECONNECT_PAUSE)).await;
        }
    }

    /// Returns when it is time to stop, or to give way.
    async fn consume(&mut self, inbox: &mut Inbox) -> tallyhook_broker::Result<()> {
        // Half the prefetch, so that RabbitMQ sends the next batch while this one is stored.
        let most = usize::from(self.producer.config.prefetch).div_ceil(2);
        while let Some(batch) = self.stop.run_until_cancelled(inbox.next_batch(most, BATCH_BYTES)).await {
            let items = batch?.into_iter().map(|message| self.read(message)).collect();
            let whole = self.see_through(inbox, items).await;
            self.hold_back(false);
            if !whole? {
                break;
            }
        }
        Ok(())
    }

    fn read(&self, message: Message) -> Item {
        match message.event(self.producer.config.max_payload).and_then(tallyhook_dialects::expand) {
            Ok(events) => Item { message, events, rejection: None },
            Err(rejection) => Item { message, events: Vec::new(), rejection: Some(rejection) },
        }
    }

    /// Stores and acknowledges a batch. False if some of it had to be left to RabbitMQ.
    async fn see_through(&mut self, inbox: &Inbox, mut items: Vec<Item>) -> tallyhook_broker::Result<bool> {
        let began = Instant::now();
        loop {
            let outcome = self.store_all(&mut items).await;
            self.reject(inbox, &mut items).await?;
            let Err(wait) = outcome else {
                self.storing.up();
                if let Some(last) = items.last() {
                    inbox.ack_through(&last.message).await?;
                }
                return Ok(true);
            };
            self.storing.down(&wait);
            // What is stored must not come again, since an event without an id would then repeat.
            for done in items.extract_if(.., |item| item.events.is_empty()).collect::<Vec<_>>() {
                inbox.ack(&done.message).await?;
            }
            let for_room = !matches!(wait, Wait::Store(_));
            if self.stop.is_cancelled() || !inbox.is_open() || (!for_room && began.elapsed() > GIVE_WAY_AFTER) {
                return Ok(false);
            }
            self.hold_back(for_room);
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    /// Counts this queue in the gauge for the whole of a wait, with the looks at Redis in between.
    fn hold_back(&mut self, held: bool) {
        self.meters.stopped.add(f64::from(held) - f64::from(self.held_back));
        self.held_back = held;
    }

    async fn store_all(&mut self, items: &mut [Item]) -> Result<(), Wait> {
        while items.iter().any(|item| !item.events.is_empty()) {
            self.pass(items).await?;
        }
        Ok(())
    }

    /// Offers Redis all that is left, and takes out of `items` what it has dealt with.
    async fn pass(&mut self, items: &mut [Item]) -> Result<(), Wait> {
        let Producer { store, config, notifier, .. } = &self.producer;
        let bytes = items.iter().flat_map(|item| &item.events).map(|event| event.payload.len() + 500).sum();
        if !self.room.admits(store, bytes).await? {
            return Err(Wait::Memory);
        }
        let tenants = items.iter().filter_map(|item| Some(item.events.first()?.tenant.clone())).collect();
        let tables = self.router.tables(store, tenants).await;
        let mut offers = Vec::new();
        for item in items.iter() {
            for (index, event) in item.events.iter().enumerate() {
                let table = tables[&event.tenant].as_ref().map_err(|error| Wait::from(error.clone()))?;
                let (remember_id, version) = (item.message.id().is_some(), Some(table.version));
                offers.push(store::Offer {
                    event,
                    remember_id,
                    joined: index > 0,
                    version,
                    sids: table.matches(event),
                });
            }
        }
        let accepted = store.accept(&offers, config.backlog.caps(self.room.memory)).await;
        notifier.notify(&accepted.ready);
        self.meters.skipped.inc_by(accepted.skipped);

        let (mut admissions, mut outcome) = (accepted.admissions.into_iter(), Ok(()));
        for Item { events, rejection, .. } in items {
            events.retain(|event| {
                let admission = admissions.next().unwrap_or(Ok(Admission::Deferred)).unwrap_or_else(|error| {
                    outcome = Err(error.into());
                    Admission::Deferred
                });
                let done = matches!(
                    admission,
                    Admission::Accepted | Admission::Repeated | Admission::Unmatched | Admission::Unreadable
                );
                match admission {
                    Admission::Accepted => self.meters.accepted.inc(),
                    Admission::Repeated => self.meters.repeated.inc(),
                    Admission::Unmatched => self.meters.unmatched.inc(),
                    Admission::Unreadable => {
                        *rejection = Some(Cause::Unreadable.because("matches a subscription that is damaged in Redis"));
                    }
                    Admission::Stale => self.router.forget(&event.tenant),
                    Admission::Deferred => {}
                    Admission::AtCap => outcome = Err(Wait::Cap),
                }
                if done {
                    let (tenant, traceparent) = (event.tenant.as_str(), event.traceparent.as_deref());
                    tracing::debug!(tenant, event_id = event.id, r#type = event.kind, traceparent, "event taken in");
                }
                !done
            });
        }
        outcome
    }

    /// Moves the rejected messages to their queue, and out of `items`.
    async fn reject(&mut self, inbox: &Inbox, items: &mut Vec<Item>) -> tallyhook_broker::Result<()> {
        let bad: Vec<_> = items.extract_if(.., |item| item.rejection.is_some() && item.events.is_empty()).collect();
        let notes: Vec<_> =
            bad.iter().filter_map(|item| Some(self.note(&item.message, item.rejection.as_ref()?))).collect();
        let Some(first) = notes.first() else { return Ok(()) };
        tracing::warn!(count = notes.len(), first_reason = first.reason, "messages were rejected");
        let copies: Vec<_> =
            bad.iter().zip(&notes).map(|(item, note)| (&item.message, &*note.id, &*note.reason)).collect();
        let copied = self.rejecting.watch(self.producer.publisher.reject(&copies).await).is_some();
        if let Err(error) = self.producer.store.note_rejected(&notes).await {
            self.rejecting.down(error);
        }
        for Item { message, .. } in &bad {
            if copied { inbox.ack(message).await? } else { inbox.dead_letter(message).await? }
        }
        Ok(())
    }

    fn note(&self, message: &Message, rejection: &Rejection) -> Rejected {
        self.meters.rejected[rejection.cause as usize].inc();
        Rejected {
            id: format!("rej_{}", ids::random_text(16)),
            at: Timestamp::now(),
            tenant: message.tenant().map(|name| text::excerpt(name.as_bytes(), 512)),
            kind: message.kind().into(),
            event_id: message.id().map(str::to_owned),
            reason: rejection.to_string(),
            bytes: message.body().len(),
            excerpt: text::excerpt(message.body(), 200),
        }
    }
}
