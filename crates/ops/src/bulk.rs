//! Starting, watching and stopping bulk actions.

use crate::{Backend, Error, Operator, Period, Result, Staff};
use futures_util::FutureExt;
use serde::Deserialize;
use std::time::{Duration, Instant};
use tallyhook_core::{
    Invalid, TenantId, Timestamp,
    bulk::{Bulk, BulkAction, BulkRun, BulkState, Place},
    delivery::Status,
    ksuid, limits,
};
use utoipa::ToSchema;

/// How long a request works on it before it answers. A dry run is of no use until it is over.
const USUAL_WAIT: Duration = Duration::from_secs(1);
const DRY_RUN_WAIT: Duration = Duration::from_secs(20);
const LOOK_AGAIN: Duration = Duration::from_millis(50);
/// Beyond this many, dry runs give way before the records of what was really done.
const DRY_RUNS_KEPT: usize = 20;
const UNNUMBERED: &str = "some events were still waiting in RabbitMQ or the outbox, and this leaves them out. Once they \
    have been numbered, begin a new cancellation with no end time. Without an archive, a full backlog keeps them \
    waiting until its cap is raised";

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct BulkReplay {
    /// Those whose events were created at this time or later.
    pub since: Timestamp,
    /// And at this time or earlier: now unless given.
    pub until: Option<Timestamp>,
    /// Any unless given, so what has been delivered is sent again too.
    pub status: Option<Status>,
    /// All unless given.
    pub tenant: Option<String>,
    /// One event type: all unless given.
    #[serde(rename = "type")]
    pub kind: Option<String>,
    /// Only count.
    pub dry_run: Option<bool>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct BulkCancel {
    /// One event type.
    #[serde(rename = "type")]
    pub kind: String,
    /// Those that were created at this time or later.
    pub since: Timestamp,
    /// And at this time or earlier: now unless given.
    pub until: Option<Timestamp>,
    /// All unless given.
    pub tenant: Option<String>,
    /// Only count.
    pub dry_run: Option<bool>,
}

fn check_type(kind: &str) -> Result<(), Invalid> {
    let fits = (1..=limits::NAME_BYTES).contains(&kind.len()) && !kind.chars().any(|c| c == '*' || c.is_control());
    Invalid::unless(fits, "type", "must be the name of one event type, and no pattern")
}

impl Backend {
    async fn bulk_action(&self, id: &str) -> Result<Bulk> {
        let found = self.store.record::<BulkRun>(id).await?;
        found.map(|found| found.record.bulk).ok_or_else(|| Error::not_found("bulk action"))
    }

    /// Works on it until it is over or this time has passed. The scheduler does the rest.
    async fn await_bulk(&self, id: &str, wait: Duration) -> Result<Bulk> {
        let began = Instant::now();
        loop {
            // Its record shows a failure.
            let has_failed = self.history.run_bulk(id, wait.saturating_sub(began.elapsed())).boxed().await.is_err();
            let bulk = self.bulk_action(id).await?;
            if bulk.is_over() || has_failed || began.elapsed() >= wait {
                return Ok(bulk);
            }
            tokio::time::sleep(LOOK_AGAIN).await;
        }
    }

    async fn make_room_for_bulk(&self) -> Result<()> {
        let most = limits::BULK_ACTIONS_AT_ONCE;
        if self.history.open_bulk_actions().await?.len() >= most {
            return Err(Error::conflict(format!("{most} bulk actions are running; let one end, or stop it")));
        }
        // Those that are over come first, the oldest of them first.
        let mut kept = self.store.listed::<BulkRun>(None, false, 2 * limits::BULK_ACTIONS).await?;
        while kept.len() >= limits::BULK_ACTIONS {
            let mut dry_runs = (0..kept.len()).filter(|index| kept[*index].bulk.dry_run && kept[*index].bulk.is_over());
            let oldest = dry_runs.next().filter(|_| dry_runs.count() >= DRY_RUNS_KEPT).unwrap_or(0);
            self.remove::<BulkRun>(&kept.remove(oldest).bulk.id).await?;
        }
        Ok(())
    }
}

impl Staff {
    /// Those that are not over, then the others; each newest first.
    pub async fn bulk_actions(&self) -> Result<Vec<Bulk>> {
        let runs = self.backend().store.listed::<BulkRun>(None, true, limits::BULK_ACTIONS).await?;
        Ok(runs.into_iter().map(|run| run.bulk).collect())
    }

    pub async fn bulk_action(&self, id: &str) -> Result<Bulk> {
        self.backend().bulk_action(id).await
    }
}

impl Operator {
    pub async fn bulk_replay(&self, request: BulkReplay) -> Result<Bulk> {
        self.start_bulk(BulkAction::Replay, request, false).await
    }

    pub async fn bulk_cancel(&self, BulkCancel { kind, since, until, tenant, dry_run }: BulkCancel) -> Result<Bulk> {
        // Before the time is read, so that no event is numbered unnoticed in between.
        let misses_some = self.backend().may_have_unnumbered().await?;
        let request = BulkReplay { since, until, status: None, tenant, kind: Some(kind), dry_run };
        self.start_bulk(BulkAction::Cancel, request, misses_some).await
    }

    /// Does what a dry run has counted, and so leaves out what that did.
    pub async fn run_counted(&self, counted: Bulk) -> Result<Bulk> {
        let Bulk { action, since, until, status, tenant, kind, warning, .. } = counted;
        let tenant = tenant.map(|tenant| tenant.to_string());
        let request = BulkReplay { since, until: Some(until), status, tenant, kind, dry_run: None };
        self.start_bulk(action, request, warning.is_some()).await
    }

    async fn start_bulk(&self, action: BulkAction, request: BulkReplay, misses_some: bool) -> Result<Bulk> {
        let BulkReplay { since, until, status, tenant, kind, dry_run } = request;
        let backend = self.backend();
        let now = backend.store.now().await?;
        Period { since: Some(since), until }.checked()?;
        Invalid::unless(since <= now, "since", "must not be in the future")?;
        kind.as_deref().map(check_type).transpose()?;
        let tenant = tenant.as_deref().map(TenantId::parse).transpose()?;
        if let Some(tenant) = &tenant
            && !backend.store.has_tenant(tenant).await?
        {
            return Err(Error::not_found("tenant").on("tenant"));
        }
        backend.make_room_for_bulk().await?;
        let bulk = Bulk {
            id: ksuid::random("bulk_"),
            action,
            state: BulkState::Running,
            dry_run: dry_run.unwrap_or_default(),
            since,
            until: until.map_or(now, |until| until.min(now)),
            tenant: tenant.clone(),
            kind,
            status,
            count: 0,
            tenants_done: 0,
            tenants: if tenant.is_some() { 1 } else { backend.store.count_tenants().await? },
            left_out: 0,
            remaining: None,
            error: None,
            warning: misses_some.then(|| UNNUMBERED.into()),
            created_at: now,
            ended_at: None,
        };
        let after = tenant.is_none().then(String::new);
        let places = Vec::from_iter(tenant.map(|tenant| Place { tenant, ..Place::default() }));
        let run = BulkRun { bulk, places, after, lease: None };
        let bulk = &run.bulk;
        backend.put::<_, Error>(&bulk.id, |_| Ok(run.clone())).await?;
        if !bulk.dry_run {
            let name = if action == BulkAction::Replay { "bulk.replayed" } else { "bulk.canceled" };
            let kind = bulk.kind.as_deref().unwrap_or("all types");
            let object = format!("{} ({kind}, from {since} to {})", bulk.id, bulk.until);
            self.actor().audit(name, bulk.tenant.as_ref(), &object).await;
        }
        backend.await_bulk(&bulk.id, if bulk.dry_run { DRY_RUN_WAIT } else { USUAL_WAIT }).await
    }

    /// What it has done stays done, and deliveries that it has queued are still sent.
    pub async fn stop_bulk(&self, id: &str) -> Result<Bulk> {
        let backend = self.backend();
        let bulk = backend.bulk_action(id).await?;
        if backend.history.stop_bulk(&bulk.id).await? {
            self.actor().audit("bulk.stopped", bulk.tenant.as_ref(), &bulk.id).await;
        }
        backend.await_bulk(&bulk.id, USUAL_WAIT).await
    }
}
