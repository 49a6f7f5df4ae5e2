//! Watches the partitions: opens those whose recovery is through, and says how far the others have got.

use crate::{Keeper, Statuses};
use std::time::Duration;
use tallyhook_store::{Phase, Status};

const WHILE_OPEN: Duration = Duration::from_secs(1);
const WHILE_RECOVERING: Duration = Duration::from_millis(100);
const WHILE_AWAY: Duration = Duration::from_millis(400);

fn count(statuses: &Statuses, holds: impl Fn(&Status) -> bool) -> usize {
    statuses.iter().flatten().filter(|status| holds(status)).count()
}

impl Keeper {
    pub(crate) async fn watch_partitions(&self) {
        let mut changes = self.store().watch_changes();
        loop {
            let statuses = self.0.statuses.borrow().clone();
            let pause = match (count(&statuses, |one| one.phase != Phase::Open), count(&statuses, |_| true)) {
                (1.., _) => WHILE_RECOVERING,
                (_, answered) if answered < statuses.len() => WHILE_AWAY,
                _ => WHILE_OPEN,
            };
            tokio::time::sleep(pause).await;
            let is_behind = |(partition, status): (u16, &Option<Status>)| {
                status.as_ref().is_none_or(|status| status.mark.is_behind(self.store().standing(partition).seen))
            };
            if pause != WHILE_OPEN || changes.any().await || (0..).zip(&statuses).any(is_behind) {
                self.look().await;
            }
        }
    }

    pub(crate) async fn look(&self) {
        let store = self.store();
        let mut statuses = Vec::from_iter(store.statuses(&self.all_partitions()).await.into_iter().map(Result::ok));
        for (partition, status) in (0..).zip(&mut statuses) {
            if let Some(status) = status.as_mut().filter(|one| matches!(one.phase, Phase::Settling | Phase::Skipping))
                && self.reopen(partition).await
            {
                status.phase = Phase::Open;
            }
        }
        self.report(&statuses);
        self.0.statuses.send_replace(statuses);
    }

    /// True if it has opened. A failure shows in the next look.
    async fn reopen(&self, partition: u16) -> bool {
        let Ok(reopening) = self.store().reopen(partition).await else { return false };
        self.0.meters.holes.inc_by(reopening.holes);
        if reopening.holes > 0 {
            tracing::error!(
                partition,
                subscriptions = reopening.holes,
                "Redis may have lost numbers that no producer holds, so subscriptions skip all that they may have given. \
                 Their feeds declare the hole"
            );
        }
        if reopening.has_opened {
            self.0.copier.request(&[partition]);
            self.0.notifier.notify(&[partition]);
        }
        reopening.has_opened
    }

    fn report(&self, statuses: &Statuses) {
        let recovering = count(statuses, |one| one.phase != Phase::Open);
        let closed = count(statuses, |one| one.phase == Phase::Closed);
        let is_unprotected =
            |one: &Status| one.archive.is_some() && (!one.is_seeded || one.mark.waived > one.mark.archived);
        self.0.meters.recovering.set(recovering as f64);
        self.0.meters.unprotected.set(count(statuses, is_unprotected) as f64);
        if recovering == 0 {
            return self.0.health.up();
        }
        let own = self.0.progress.borrow().clone().filter(|_| closed > 0);
        let doing = match own {
            Some(progress) => progress,
            None if closed > 0 => "it is being checked, and rebuilt if need be".into(),
            None => "waiting for producers to offer again what they hold".into(),
        };
        self.0.health.down(format!("Redis may have lost data, and is being recovered: {doing}"));
    }

    /// Waits until every partition is open.
    pub(crate) async fn change_master_key(&self) {
        let all_open = |statuses: &Statuses| count(statuses, |one| one.phase == Phase::Open) == statuses.len();
        while self.0.statuses.subscribe().wait_for(all_open).await.is_ok() {
            match self.store().change_master_key().await {
                Ok(false) => return,
                Ok(true) => return self.say_when_key_is_safe().await,
                Err(_) => tokio::time::sleep(WHILE_OPEN).await,
            }
        }
    }

    async fn say_when_key_is_safe(&self) {
        let changed = self.store().standings();
        let is_copied =
            || self.store().standings().iter().zip(&changed).all(|(now, then)| now.seen.archived >= then.seen.serial);
        while self.has_archive() && !is_copied() {
            self.0.copier.request(&self.all_partitions());
            tokio::time::sleep(WHILE_AWAY).await;
        }
        tracing::info!(
            "the master key has been changed; TALLYHOOK_PREVIOUS_MASTER_KEY is no longer needed, except for older backups"
        );
    }
}
