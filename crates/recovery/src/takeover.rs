//! Recovers the partitions that are closed. Whichever process gets a partition's lock does it.

use crate::{
    Keeper, Result,
    plan::{Archived, Evidence, Obstacle, Plan, plan},
};
use futures_util::future::join_all;
use std::{
    collections::HashMap,
    time::{Duration, Instant},
};
use tallyhook_archive::Watermark;
use tallyhook_core::{ids, recovery::Mark};
use tallyhook_store::{self as store, Phase, Resumption, Status};

const LOOK_AGAIN: Duration = Duration::from_millis(250);
/// By then every process that lives has told RabbitMQ what it saw. A witness that goes on moving means that another
/// Redis is in use.
const CALM_FOR: Duration = Duration::from_millis(1500);

const HELD: &str = "waiting for the Redis that had it to go quiet. If this lasts, another Redis is in use: check \
    TALLYHOOK_REDIS_URL";

/// A partition that this process has taken over.
pub(crate) struct Taken {
    pub partition: u16,
    pub plan: Plan,
    pub term: u32,
    pub watermark: Watermark,
}

struct Recovery {
    token: String,
    /// By partition, what RabbitMQ has had since when.
    witnessed: HashMap<u16, (Mark, Instant)>,
}

impl Keeper {
    pub(crate) async fn keep_recovering(&self) {
        let mut recovery = Recovery { token: ids::random_text(16), witnessed: HashMap::new() };
        let mut statuses = self.0.statuses.subscribe();
        loop {
            let is_closed =
                |(_, status): &(u16, &Option<Status>)| status.as_ref().is_some_and(|one| one.phase == Phase::Closed);
            let closed = Vec::from_iter(
                (0..).zip(&*statuses.borrow_and_update()).filter(is_closed).map(|(partition, _)| partition),
            );
            recovery.witnessed.retain(|partition, _| closed.contains(partition));
            if closed.is_empty() {
                self.0.progress.send_replace(None);
                let _ = statuses.changed().await;
                continue;
            }
            if let Err(error) = self.recover(&closed, &mut recovery).await {
                self.say(error.to_string());
            }
            tokio::time::sleep(LOOK_AGAIN).await;
        }
    }

    pub(crate) fn say(&self, progress: impl Into<String>) {
        self.0.progress.send_replace(Some(progress.into()));
    }

    /// Takes each as far as it goes just now.
    async fn recover(&self, closed: &[u16], recovery: &mut Recovery) -> Result<()> {
        let store = self.store();
        let mut closed = closed.to_vec();
        if !self.has_archive() {
            // Nothing is written to an empty Redis that only a person can help.
            let is_lost = |partition: &u16| {
                self.0.statuses.borrow()[usize::from(*partition)].as_ref().is_some_and(|one| one.is_lost)
            };
            if closed.iter().any(is_lost) {
                self.say(store::Error::Lost.to_string());
            }
            closed.retain(|partition| !is_lost(partition));
        }
        let locked = store.lock_recovery(&closed, &recovery.token).await;
        if locked.is_empty() {
            return Ok(());
        }
        let calm = self.find_calm(&locked, recovery).await?;
        if calm.is_empty() {
            return Ok(());
        }
        let watermarks = self.consult_archive().await;
        // Either of those may have taken longer than a lock lasts.
        let calm = store.lock_recovery(&calm, &recovery.token).await;
        let statuses = store.statuses(&calm).await;
        let take = async |(partition, status): (&u16, store::Result<Status>)| {
            self.take_over(*partition, &status?, &watermarks).await
        };
        let taken = join_all(calm.iter().zip(statuses).map(take)).await;
        let failure = taken.iter().find_map(|one| one.as_ref().err().cloned());
        let taken = Vec::from_iter(taken.into_iter().flatten().flatten());
        self.go_on(&taken, &recovery.token).await?;
        failure.map_or(Ok(()), Err)
    }

    /// Those of which RabbitMQ has heard nothing new for a while.
    async fn find_calm(&self, partitions: &[u16], recovery: &mut Recovery) -> Result<Vec<u16>> {
        let is_too_soon =
            |partition| recovery.witnessed.get(partition).is_some_and(|(_, since)| since.elapsed() < CALM_FOR);
        if partitions.iter().all(is_too_soon) {
            return Ok(Vec::new());
        }
        let marks = self.0.witness.read().await?;
        let now = Instant::now();
        let mut calm = Vec::new();
        for partition in partitions {
            let mark = marks[usize::from(*partition)];
            let (before, since) = recovery.witnessed.entry(*partition).or_insert((mark, now));
            if std::mem::replace(before, mark).serial != mark.serial {
                *since = now;
                self.say(HELD);
            }
            calm.extend((now - *since >= CALM_FOR).then_some(*partition));
        }
        Ok(calm)
    }

    async fn take_over(
        &self,
        partition: u16,
        status: &Status,
        watermarks: &Result<Vec<Watermark>>,
    ) -> Result<Option<Taken>> {
        if status.phase != Phase::Closed {
            return Ok(None);
        }
        let found = watermarks.as_ref().map(|all| all.get(usize::from(partition)).copied());
        let archived = found.map_or(Archived::Unknown, |found| found.map_or(Archived::None, Archived::Known));
        let keeps_every_write = !status.is_lost && self.store().keeps_every_write(partition).await?;
        let seen = self.store().standing(partition).seen;
        let plan = match plan(Evidence { status, seen, archived, keeps_every_write }) {
            Ok(plan) => plan,
            Err(Obstacle::Lost) => return Err(store::Error::Lost.into()),
            Err(Obstacle::Archive) => {
                return Err(watermarks.clone().err().unwrap_or(tallyhook_history::Error::NotConfigured.into()));
            }
            Err(Obstacle::Held) => {
                self.say(HELD);
                return Ok(None);
            }
        };
        let term = seen.term + u32::from(!plan.keeps_term);
        let watermark = match (archived, self.0.history.archive()) {
            (Archived::Known(found), Some(archive)) => {
                archive.take_over(partition, found, term, plan.is_in_doubt).await?
            }
            _ => Some(Watermark::default()),
        };
        self.0.meters.went_back.inc_by((watermark.is_some() && (status.is_lost || status.mark.is_behind(seen))).into());
        Ok(watermark.map(|watermark| Taken { partition, plan, term, watermark }))
    }

    async fn go_on(&self, taken: &[Taken], token: &str) -> Result<()> {
        let (to_rebuild, in_place): (Vec<_>, Vec<_>) = taken.iter().partition(|one| one.plan.rebuilds);
        let in_doubt = Vec::from_iter(in_place.iter().filter(|one| one.plan.is_in_doubt).map(|one| one.partition));
        if !in_doubt.is_empty() {
            tracing::error!(partitions = ?in_doubt, "Redis has gone back in time, and what it lost cannot be restored");
        }
        for one in in_place {
            self.resume(one, token).await?;
        }
        self.rebuild(&to_rebuild, token).await
    }

    pub(crate) async fn resume(&self, Taken { partition, plan, term, watermark }: &Taken, token: &str) -> Result<()> {
        let terms = Resumption {
            term: *term,
            ceiling: self.0.witness.ceiling(*partition),
            is_intact: plan.is_intact,
            is_in_doubt: plan.is_in_doubt,
            must_seed: plan.must_seed,
            archived_at: watermark.at,
        };
        Ok(self.store().resume(*partition, token, terms, &self.0.witness.ended()).await?)
    }
}
