//! One events queue's loop: connecting, taking messages, and saying when intake has stopped.

use crate::{Meters, Producer, numbering::Numbering, pulse::Pulse, wait::Wait};
use futures_util::FutureExt;
use std::time::{Duration, Instant};
use tallyhook_broker::{self as broker, Inbox, RECONNECT_PAUSE, pause_after};
use tallyhook_core::{
    health::{Health, Part},
    ids,
};
use tallyhook_store::Session;
use tokio_util::sync::CancellationToken;

/// Redis may be out of reach from here alone, so after this long a standby gets its chance.
const GIVE_WAY_AFTER: Duration = Duration::from_secs(10);
/// One that holds events gives them the same numbers again if Redis comes back without them, which no standby could.
const GIVE_WAY_WHILE_HOLDING_AFTER: Duration = Duration::from_secs(90);
/// How long one that is stopping waits for the archive to have what it holds.
const STOP_WITHIN: Duration = Duration::from_secs(5);
const LOOK_AGAIN_AFTER: Duration = Duration::from_secs(2);
const OTHER_DATA: &str = "Redis does not hold the data that these queues belong with: it was emptied or replaced. \
    Events wait in RabbitMQ. Restore Redis from its backup and restart Tallyhook; or, to start over, create the \
    subscriptions again and run `tallyhook doctor --accept-data-loss`";

pub(crate) struct Intake {
    producer: Producer,
    session: Session,
    meters: Meters,
    held_back: bool,
    consuming: Part,
    /// Logs only: a producer that waits for room is doing its job, and Redis has a watch of its own.
    storing: Part,
    stop: CancellationToken,
}

fn new_session(queue: u16) -> Session {
    Session { queue, id: ids::random_text(12) }
}

impl Intake {
    pub fn new(producer: Producer, queue: u16, meters: Meters, health: &Health, stop: CancellationToken) -> Self {
        let consuming = health.part("events");
        let storing = Part::new("intake");
        Self { producer, session: new_session(queue), meters, held_back: false, consuming, storing, stop }
    }

    pub async fn run(mut self) {
        let mut careful = false;
        let mut failures = 0;
        let stop = self.stop.clone();
        while let Some(opened) = stop.run_until_cancelled(self.open(careful)).await {
            let outcome = match opened {
                Ok(mut inbox) => {
                    failures = 0;
                    self.consuming.up();
                    let outcome = self.consume(&mut inbox).await;
                    self.hold_back(false);
                    // A garbled message may have ended the connection while those before it were being stored.
                    let outcome = if inbox.was_garbled().await { Err(broker::Error::Garbled) } else { outcome };
                    inbox.close().await;
                    outcome
                }
                Err(error) => Err(error),
            };
            let pause = outcome.as_ref().map_or_else(|error| pause_after(error, failures), |()| RECONNECT_PAUSE);
            if let Err(error) = outcome {
                (careful, failures) = (careful || error == broker::Error::Garbled, failures + 1);
                self.consuming.down(error);
            }
            stop.run_until_cancelled(tokio::time::sleep(pause)).await;
        }
        if self.session.queue != broker::WAITING_QUEUE {
            self.producer.keeper.end_session(&self.session).await;
        }
    }

    /// Waits for as long as Redis holds other data than the queue belongs with.
    async fn open(&mut self, careful: bool) -> broker::Result<Inbox> {
        let Producer { broker, store, config, .. } = self.producer.clone();
        while broker.expects_other_data(Some(store.epoch())).await? {
            self.consuming.down(OTHER_DATA);
            self.hold_back(self.session.queue != broker::WAITING_QUEUE);
            tokio::time::sleep(LOOK_AGAIN_AFTER).await;
        }
        self.hold_back(false);
        broker.adopt(store.epoch()).await?;
        broker.events(self.session.queue, config.prefetch, careful).await
    }

    /// Returns when it is time to stop, or to give way. What is not stored by then is left to RabbitMQ.
    async fn consume(&mut self, inbox: &mut Inbox) -> broker::Result<()> {
        let mut numbering = Numbering::new(self.producer.clone(), self.session.clone(), self.meters.clone());
        let outcome = self.number(inbox, &mut numbering).await;
        // It can no longer vouch for what it held, so recovery must not take its word for that.
        if numbering.is_holding() {
            self.session = new_session(self.session.queue);
        }
        outcome
    }

    async fn number(&mut self, inbox: &mut Inbox, numbering: &mut Numbering) -> broker::Result<()> {
        let mut terms = self.producer.store.watch_terms();
        let mut stopping_since = None;
        let mut pulse = Pulse::new(&self.producer.store, self.session.queue);
        loop {
            let stopping = self.stop.is_cancelled();
            if !stopping && let Some(batch) = inbox.next_batch(usize::MAX, usize::MAX).now_or_never() {
                batch?.into_iter().for_each(|message| numbering.add(message));
            }
            while let Some(finished) = numbering.tasks.try_join_next() {
                numbering.finish(finished.expect("a task of the producer panicked"), inbox).await?;
            }
            let busy = numbering.turn().await;
            let wait = numbering.wait();
            let is_away = matches!(wait, Some(Wait::Store(_)));
            let holds = self.producer.keeper.has_archive() && numbering.is_holding();
            let patience = if holds { GIVE_WAY_WHILE_HOLDING_AFTER } else { GIVE_WAY_AFTER };
            let gives_way = is_away && numbering.last_progress.elapsed() > patience;
            let is_overdue = stopping && stopping_since.get_or_insert_with(Instant::now).elapsed() > STOP_WITHIN;
            let is_stuck = !busy && (is_overdue || (wait.is_some() && (is_away || !holds)));
            let leaves = gives_way || (stopping && (numbering.unacked.is_empty() || is_stuck));
            numbering.unacked.acknowledge(inbox, !busy || leaves).await?;
            numbering.start_clearing(inbox).await?;
            pulse.beat(busy, numbering.is_failing());
            if wait.is_some() && !is_away {
                pulse.note_held_back();
            }
            self.report(wait);
            if leaves {
                return Ok(());
            }
            if !busy {
                self.idle(inbox, numbering, stopping, pulse.due_at(), &mut terms).await?;
            }
        }
    }

    async fn idle(
        &self,
        inbox: &mut Inbox,
        numbering: &mut Numbering,
        stopping: bool,
        next_pulse: Instant,
        terms: &mut tokio::sync::watch::Receiver<()>,
    ) -> broker::Result<()> {
        // A lane's rest may have ended since its turn, so while any message is held, the wait is short.
        let latest = (!numbering.unacked.is_empty()).then(|| Instant::now() + RECONNECT_PAUSE / 5);
        let retry = numbering.next_retry().into_iter().chain(latest).fold(next_pulse, Instant::min);
        tokio::select! {
            batch = inbox.next_batch(usize::MAX, usize::MAX), if !stopping => {
                batch?.into_iter().for_each(|message| numbering.add(message));
            }
            Some(finished) = numbering.tasks.join_next() => {
                numbering.finish(finished.expect("a task of the producer panicked"), inbox).await?;
            }
            _ = terms.changed() => {}
            () = tokio::time::sleep_until(retry.into()) => {}
            () = self.stop.cancelled(), if !stopping => {}
        }
        Ok(())
    }

    fn report(&mut self, wait: Option<Wait>) {
        self.hold_back(matches!(wait, Some(Wait::Memory | Wait::Cap | Wait::Ids(_))));
        wait.map_or_else(|| self.storing.up(), |wait| self.storing.down(wait));
    }

    /// Counts this queue in the gauge for the whole of a wait, with the looks at Redis in between.
    fn hold_back(&mut self, held: bool) {
        self.meters.stopped.add(f64::from(held) - f64::from(self.held_back));
        self.held_back = held;
    }
}
