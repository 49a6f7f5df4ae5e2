//! Going on with an archive that has lost what it had, or with a new one in its place.

use crate::Result;
use std::ops::RangeInclusive;
use tallyhook_archive::{self as archive, Archive, Expectation};
use tallyhook_broker::Broker;
use tallyhook_core::{TenantId, archived::Gaps, limits, recovery::Mark};
use tallyhook_store::{self as store, Attachment, Phase, Store, Stored};

/// What one subscription has lost.
struct Missing {
    of: Stored,
    runs: Gaps,
    restore_left: u64,
}

/// A partition that has yet to be recovered.
struct Unrecovered {
    partition: u16,
    /// How far the archive had once got.
    confirmed: u64,
    /// Redis has less of it than the archive still has.
    needs_rebuild: bool,
}

/// All that is lost, as far as it can be counted. Nothing has been changed yet.
pub struct Loss {
    store: Store,
    archive: Archive,
    missing: Vec<Missing>,
    unrecovered: Vec<Unrecovered>,
    /// The archive is behind, or another one.
    is_behind: bool,
    /// How many deliveries: those that have yet to be sent, and those of history.
    pub pending: u64,
    pub settled: u64,
}

fn length(runs: &[RangeInclusive<u64>]) -> u64 {
    runs.iter().map(|run| (run.end() + 1).saturating_sub(*run.start())).sum()
}

/// A handle that takes the server as it is.
pub fn as_it_is(config: &archive::Config, id: &str, epoch: &str) -> Archive {
    Archive::new(config.clone(), id, Expectation { epoch: epoch.into(), serials: Box::new(Vec::new) })
}

/// By partition, the highest that RabbitMQ has been told of this installation.
pub async fn witnessed(broker: &Broker, store: &Store) -> Result<Vec<Mark>> {
    let mut marks = vec![Mark::default(); store.partitions().into()];
    for testimony in broker.testimonies().await?.all.iter().filter(|one| one.epoch == store.epoch()) {
        marks.iter_mut().zip(&testimony.marks).for_each(|(own, other)| *own = own.highest(*other));
    }
    Ok(marks)
}

impl Loss {
    /// `None` if Redis has had no archive, and is not to be rebuilt from this one.
    pub async fn count(redis: store::Config, postgres: &archive::Config, broker: &Broker) -> Result<Option<Self>> {
        let server = Archive::prepare(postgres).await?;
        // Opening an empty Redis would begin a new installation in it.
        if server.identity.is_none() && Store::attachment_of(&redis).await?.is_none() {
            return Ok(None);
        }
        let store = Store::open_with(redis, true, server.identity.as_ref()).await?;
        let archive = as_it_is(postgres, &server.id, store.epoch());
        let partitions = Vec::from_iter(0..store.partitions());
        let witnessed = witnessed(broker, &store).await?;
        let statuses = store.statuses(&partitions).await.into_iter().collect::<Result<Vec<_>, _>>()?;
        if statuses.iter().all(|status| status.archive.is_none() && !status.is_lost) {
            return Ok(None);
        }
        // Last, or an archive that is being written to would seem to be behind.
        let watermarks = archive.watermarks(store.partitions()).await?;
        let mut loss = Self {
            store,
            archive,
            missing: Vec::new(),
            unrecovered: Vec::new(),
            is_behind: false,
            pending: 0,
            settled: 0,
        };
        for (partition, status) in (0..).zip(statuses) {
            let confirmed = witnessed[usize::from(partition)].archived.max(status.mark.archived);
            let in_archive = watermarks[usize::from(partition)].mark;
            let needs_rebuild = status.is_lost || status.mark.serial < in_archive.serial;
            loss.is_behind |= in_archive.serial < confirmed || status.archive.is_some_and(|id| id != server.id);
            if status.phase != Phase::Open {
                loss.unrecovered.push(Unrecovered { partition, confirmed, needs_rebuild });
            }
        }
        if loss.unrecovered.is_empty() {
            loss.count_subscriptions().await?;
        }
        Ok(Some(loss))
    }

    async fn count_subscriptions(&mut self) -> Result<()> {
        let mut after = String::new();
        loop {
            let tenants = self.store.tenants(&after, limits::PAGE).await?;
            for tenant in tenants.iter().filter_map(|name| TenantId::parse(name).ok()) {
                let mut cursor = Some(0);
                while let Some(sid) = cursor {
                    let (page, next) = self.store.subscriptions(&tenant, sid, limits::PAGE).await?;
                    for stored in page {
                        self.count_one(stored).await?;
                    }
                    cursor = next;
                }
            }
            let Some(last) = tenants.last() else { return Ok(()) };
            after.clone_from(last);
        }
    }

    async fn count_one(&mut self, of: Stored) -> Result<()> {
        let id = &of.subscription.id;
        let state = &of.state;
        let holes = self.store.holes(&of).await?;
        let mut restore_left = state.restore_left;
        // One that is not behind may have a gap all the same, from a loss that could not be counted at the time.
        let whole_through = if self.is_behind { self.archive.last_number(id).await? } else { 0 };
        let left_redis = self.store.runs_in_archive(&of, whole_through.max(state.expired) + 1).await?;
        let mut runs = self.archive.missing(id, &left_redis, &holes).await?;
        if self.is_behind && restore_left > 0 {
            restore_left =
                restore_left.min(length(&self.archive.pending(id, state.restoring.clone(), i32::MAX as usize).await?));
        }
        let unrestored = state.restore_left - restore_left;
        self.pending += unrestored;
        self.settled += length(&runs).saturating_sub(unrestored);
        if !state.parked_out.is_empty() {
            let parked = self.archive.missing(id, &vec![state.parked_out.clone()], &holes).await?;
            self.pending += length(&parked);
            runs.extend(parked);
        }
        if !runs.is_empty() || unrestored > 0 {
            self.missing.push(Missing { of, runs, restore_left });
        }
        Ok(())
    }

    /// There is nothing to accept, as far as can be told now.
    pub fn is_nothing(&self) -> bool {
        !self.is_behind && self.missing.is_empty()
    }

    /// Redis has restarted or lost data too, so what is lost cannot be counted.
    pub fn is_uncounted(&self) -> bool {
        !self.unrecovered.is_empty()
    }

    pub fn copies_again(&self) -> bool {
        self.is_behind
    }

    pub fn subscriptions(&self) -> usize {
        self.missing.len()
    }

    /// It can be cut short, and run again.
    pub async fn accept(self) -> Result<()> {
        for Unrecovered { partition, confirmed, needs_rebuild } in &self.unrecovered {
            if *needs_rebuild {
                self.archive.forgive(*partition, *confirmed).await?;
            }
            // Unless it was forgiven, the archive then has no whole copy, and recovery goes on with what Redis has.
            self.archive.enrol(*partition, self.store.partitions(), *confirmed).await?;
        }
        for Missing { of, runs, restore_left } in &self.missing {
            self.store.declare_loss(of, runs, *restore_left).await?;
        }
        if !self.is_behind {
            return Ok(());
        }
        self.store.attach_afresh(&Attachment { id: self.archive.id(), address: self.archive.address().into() }).await?;
        let partitions = Vec::from_iter(0..self.store.partitions());
        for (partition, status) in (0..).zip(self.store.statuses(&partitions).await) {
            let status = status?;
            if status.phase == Phase::Open {
                self.archive.enrol(partition, self.store.partitions(), status.archived).await?;
                self.store.seed(partition, true).await?;
            }
        }
        Ok(())
    }
}
