//! Tells RabbitMQ what this process has seen of Redis, and learns what others have.

use crate::{Result, Statuses};
use std::{
    sync::Mutex,
    time::{Duration, Instant},
};
use tallyhook_broker::{Broker, Publisher};
use tallyhook_core::{
    health::{Part, lock},
    recovery::{Mark, Testimony},
};
use tallyhook_store::{Phase, Session, Store, UNWITNESSED_EVENTS};
use tokio::sync::watch;

const WRITE_EVERY: Duration = Duration::from_millis(500);
/// While a partition cannot be seen. Only the newest testimonies are kept, so ours must not know less than the others.
const READ_EVERY: Duration = Duration::from_secs(4);
const READ_AT_START_WITHIN: Duration = Duration::from_secs(3);
const AFTER_FAILURE: Duration = Duration::from_millis(100);
const SESSIONS_KEPT: usize = 128;
/// How many more events a partition may number while RabbitMQ takes no testimony. During an alarm, it may be only by
/// numbering them that it is relieved.
const WHILE_INCOMPLETE: u64 = 1 << 24;

#[derive(Default)]
struct Known {
    /// What RabbitMQ has.
    recorded: Testimony,
    ended: Vec<String>,
    /// RabbitMQ has the sign that testimonies are missing.
    is_incomplete: bool,
}

pub(crate) struct Witness {
    store: Store,
    broker: Broker,
    publisher: Publisher,
    known: Mutex<Known>,
}

impl Known {
    fn record(&mut self, testimony: &Testimony) {
        self.recorded.marks.iter_mut().zip(&testimony.marks).for_each(|(own, other)| *own = own.highest(*other));
        for session in &testimony.ended {
            for list in [&mut self.ended, &mut self.recorded.ended] {
                add_session(list, session);
            }
        }
    }

    fn counts(&self) -> impl Iterator<Item = u64> {
        let beyond = if self.is_incomplete { WHILE_INCOMPLETE } else { 0 };
        self.recorded.marks.iter().map(move |mark| mark.numbered + beyond)
    }
}

fn add_session(list: &mut Vec<String>, session: &String) {
    if !list.contains(session) {
        list.push(session.clone());
        list.drain(..list.len().saturating_sub(SESSIONS_KEPT));
    }
}

impl Witness {
    pub fn new(store: Store, broker: Broker, publisher: Publisher) -> Self {
        let marks = vec![Mark::default(); store.partitions().into()];
        let known = Known { recorded: Testimony { marks, ..Testimony::default() }, ..Known::default() };
        Self { store, broker, publisher, known: Mutex::new(known) }
    }

    /// By partition, the highest that RabbitMQ has.
    pub async fn read(&self) -> Result<Vec<Mark>> {
        let found = self.broker.testimonies().await?;
        let mut known = lock(&self.known);
        found.all.iter().filter(|one| one.epoch == self.store.epoch()).for_each(|one| known.record(one));
        known.is_incomplete = found.is_incomplete;
        (0..).zip(&known.recorded.marks).for_each(|(partition, mark)| self.store.learn(partition, *mark));
        // Its own numbering goes beyond the usual bound only once it has itself failed to testify.
        self.store.set_witnessed(known.recorded.marks.iter().map(|mark| mark.numbered));
        Ok(known.recorded.marks.clone())
    }

    pub async fn read_at_start(&self) {
        let _ = tokio::time::timeout(READ_AT_START_WITHIN, self.read()).await;
    }

    /// The most events that a partition may have numbered, by the last reading.
    pub fn ceiling(&self, partition: u16) -> u64 {
        let witnessed = lock(&self.known).counts().nth(partition.into()).unwrap_or_default();
        witnessed.max(self.store.standing(partition).seen.numbered) + UNWITNESSED_EVENTS
    }

    pub fn ended(&self) -> Vec<String> {
        lock(&self.known).ended.clone()
    }

    pub fn note_ended(&self, session: &Session) {
        add_session(&mut lock(&self.known).ended, &session.id);
    }

    /// Unless RabbitMQ has it all already.
    pub async fn write(&self) -> Result<()> {
        let marks = self.store.standings().iter().map(|standing| standing.seen).collect();
        let testimony = Testimony { epoch: self.store.epoch().into(), marks, ended: self.ended() };
        let is_recorded = |known: &Known| {
            let has_ended = testimony.ended.iter().all(|session| known.recorded.ended.contains(session));
            has_ended && known.recorded.marks == testimony.marks
        };
        if is_recorded(&lock(&self.known)) {
            return Ok(());
        }
        self.publisher.testify(&testimony).await?;
        let was_incomplete = {
            let mut known = lock(&self.known);
            known.record(&testimony);
            self.store.set_witnessed(known.recorded.marks.iter().map(|mark| mark.numbered));
            known.is_incomplete
        };
        // The sign is evidence for as long as a partition has yet to be recovered, which writes nothing new.
        if was_incomplete && self.store.check().await.is_ok() {
            self.broker.set_witness_incomplete(false).await?;
            lock(&self.known).is_incomplete = false;
        }
        Ok(())
    }

    async fn go_on_without(&self) -> Result<()> {
        self.broker.set_witness_incomplete(true).await?;
        let mut known = lock(&self.known);
        known.is_incomplete = true;
        self.store.set_witnessed(known.counts());
        Ok(())
    }

    pub async fn run(&self, statuses: watch::Receiver<Statuses>) {
        let health = Part::new("witness");
        let mut last_read = None::<Instant>;
        loop {
            let is_needed = tokio::time::timeout(WRITE_EVERY, self.store.needs_witness()).await.is_ok();
            let sees_all = statuses.borrow().iter().all(|one| one.as_ref().is_some_and(|one| one.phase == Phase::Open));
            if !sees_all && last_read.is_none_or(|at| at.elapsed() > READ_EVERY) {
                last_read = Some(Instant::now());
                // The write says if RabbitMQ is away.
                let _ = self.read().await;
            }
            if health.watch(self.write().await).is_none() && is_needed {
                let _ = self.go_on_without().await;
                tokio::time::sleep(AFTER_FAILURE).await;
            }
        }
    }
}
