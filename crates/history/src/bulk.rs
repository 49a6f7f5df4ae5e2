//! Running bulk actions. Each keeps its place in its record, so any process can go on with it.

use crate::{History, Result};
use futures_util::future::join_all;
use std::time::{Duration, Instant};
use tallyhook_core::{
    Span, TenantId, Timestamp,
    bulk::{Bulk, BulkAction, BulkRun, BulkState, Place},
    ids, limits,
};
use tallyhook_store::Put;

/// Each step serves this many tenants, so a large one holds up no other.
const TENANTS_AT_ONCE: usize = 8;
/// Longer than the archive may take over one statement.
const LEASE: Span = Span::seconds(30);

fn is_free(run: &BulkRun, now: Timestamp) -> bool {
    !run.bulk.is_over() && run.lease.as_ref().is_none_or(|(_, until)| *until <= now)
}

impl History {
    /// Those that are not over.
    pub async fn open_bulk_actions(&self) -> Result<Vec<Bulk>> {
        let runs = self.store.listed::<BulkRun>(Some(BulkRun::OPEN), false, limits::BULK_ACTIONS).await?;
        Ok(runs.into_iter().map(|run| run.bulk).collect())
    }

    /// `change` is given the present record and Redis's time, and may decline. Returns what it made.
    async fn change_bulk(
        &self,
        id: &str,
        change: impl Fn(&BulkRun, Timestamp) -> Option<BulkRun>,
    ) -> Result<Option<BulkRun>> {
        loop {
            let Some(old) = self.store.record::<BulkRun>(id).await? else { return Ok(None) };
            let Some(new) = change(&old.record, old.read_at) else { return Ok(None) };
            if new == old.record || self.store.put_record(Some(&old), Some(&new)).await? == Put::Done {
                return Ok(Some(new));
            }
        }
    }

    /// False if it was not running.
    pub async fn stop_bulk(&self, id: &str) -> Result<bool> {
        let stop = |run: &BulkRun, _| {
            let bulk = Bulk { state: BulkState::Stopping, ..run.bulk.clone() };
            (run.bulk.state == BulkState::Running).then(|| BulkRun { bulk, ..run.clone() })
        };
        Ok(self.change_bulk(id, stop).await?.is_some())
    }

    /// Works on a bulk action for about this long, unless someone else is at it.
    pub async fn run_bulk(&self, id: &str, turn: Duration) -> Result<()> {
        let holder = ids::random_text(12);
        let claim = |run: &BulkRun, now| {
            let has_steps = run.bulk.state == BulkState::Running && !run.is_through_tenants();
            is_free(run, now)
                .then(|| BulkRun { lease: has_steps.then(|| (holder.clone(), now + LEASE)), ..run.clone() })
        };
        let began = Instant::now();
        let mut held = self.change_bulk(id, claim).await?;
        while let Some(mut run) = held.take_if(|run| run.lease.is_some()) {
            let outcome = self.take_step(&mut run).await;
            run.bulk.error = outcome.as_ref().err().map(ToString::to_string);
            let may_go_on = outcome.is_ok() && began.elapsed() < turn && !run.is_through_tenants();
            let save = |stored: &BulkRun, now| {
                let state = stored.bulk.state;
                let lease = (may_go_on && state == BulkState::Running).then(|| (holder.clone(), now + LEASE));
                let is_its_own = stored.lease.as_ref().is_some_and(|(other, _)| *other == holder);
                is_its_own.then(|| BulkRun { bulk: Bulk { state, ..run.bulk.clone() }, lease, ..run.clone() })
            };
            held = self.change_bulk(id, save).await?;
            outcome?;
        }
        match held {
            Some(run) if run.is_through_tenants() || run.bulk.state == BulkState::Stopping => {
                self.conclude(&run.bulk).await
            }
            _ => Ok(()),
        }
    }

    /// One step for each of the tenants that it is working on. Those that succeed count, even if another fails.
    async fn take_step(&self, run: &mut BulkRun) -> Result<()> {
        if let Some(after) = run.after.as_deref().filter(|_| run.places.len() < TENANTS_AT_ONCE) {
            let names = self.store.tenants(after, TENANTS_AT_ONCE - run.places.len()).await?;
            run.after = names.last().cloned();
            let tenants = names.iter().filter_map(|name| TenantId::parse(name).ok());
            let customers = tenants.filter(|tenant| *tenant != TenantId::system());
            run.places.extend(customers.map(|tenant| Place { tenant, ..Place::default() }));
        }
        let places = std::mem::take(&mut run.places);
        let steps = join_all(places.iter().map(|place| self.bulk_step(&run.bulk, place))).await;
        let mut outcome = Ok(());
        for (place, step) in places.into_iter().zip(steps) {
            match step {
                Ok(step) => {
                    run.bulk.count += step.count;
                    run.bulk.left_out += step.left_out;
                    run.bulk.tenants_done += u64::from(step.next.is_none());
                    run.places.extend(step.next);
                }
                Err(error) => {
                    run.places.push(place);
                    outcome = Err(error);
                }
            }
        }
        if run.is_through_tenants() {
            run.bulk.tenants = run.bulk.tenants_done;
        }
        outcome
    }

    /// Ends it, unless its subscriptions' own replays go on.
    async fn conclude(&self, bulk: &Bulk) -> Result<()> {
        let stops = bulk.state == BulkState::Stopping;
        let has_replays = bulk.action == BulkAction::Replay && !bulk.dry_run;
        let remaining = if has_replays { self.store.follow_replays(&bulk.id, stops).await? } else { None };
        let state = match (stops, remaining) {
            (true, _) => BulkState::Stopped,
            (false, None) => BulkState::Done,
            (false, Some(_)) => BulkState::Running,
        };
        let note = |run: &BulkRun, now| {
            let ended_at = (state != BulkState::Running).then_some(now);
            let changed = Bulk { state, remaining, ended_at, ..run.bulk.clone() };
            (run.bulk.state == bulk.state).then(|| BulkRun { bulk: changed, ..run.clone() })
        };
        self.change_bulk(&bulk.id, note).await.map(drop)
    }
}
