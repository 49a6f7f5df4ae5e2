//! Mails tenants about their endpoints' outages. A letter waits a little, and then tells of all their subscriptions.

use crate::{rounds::TURN, wording};
use prometheus::IntCounter;
use std::time::Instant;
use tallyhook_core::{Span, Timestamp, limits, metrics::Metrics, subscription::Status, tenant::Tenant};
use tallyhook_mail::{self as mail, Mailer};
use tallyhook_store::{Letter, Stage, Store, Stored, Tick, Warning};

/// Until a tenant has recovered, what comes up within this time of a mail belongs to the same outage.
const SAME_OUTAGE: Span = Span::hours(24);
/// If at least this many tenants have begun to fail, and more than succeed, the fault is taken to be ours.
const MANY_TENANTS: u64 = 10;
/// Failures that began up to this long before a subscription's own count as simultaneous.
const AT_ONCE: Span = Span::hours(6);
/// A tenant's success is noted once a minute.
const SUCCESS_NOTED_EVERY: Span = Span::minutes(1);

/// An earlier outage's end comes before a later one's start, and a last warning makes the first one needless.
const STAGES: [Stage; 5] = [Stage::Recovered, Stage::Expiring, Stage::Failing, Stage::Overflowed, Stage::Disabled];

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

pub struct Letters {
    store: Store,
    mailer: Option<Mailer>,
    wait: Span,
    sent: IntCounter,
    withheld: IntCounter,
    failed: IntCounter,
}

/// Whether a mail for this stage lists a subscription that is in an outage.
fn concerns(stage: Stage, of: &Stored) -> bool {
    let is_active = of.state.status == Status::Active;
    match stage {
        Stage::Failing => is_active && of.state.warning != Warning::None,
        Stage::Expiring => is_active && of.state.warning == Warning::Expiring,
        Stage::Overflowed => of.state.overflowed,
        Stage::Disabled | Stage::Recovered => of.state.status == Status::Disabled,
    }
}

fn is_news(letter: &Letter, stage: Stage, listed: usize, troubled: usize) -> bool {
    let was_told = |stage| letter.told_at(stage).is_some_and(|at| letter.claimed_at.since(at) < SAME_OUTAGE);
    match stage {
        Stage::Recovered => listed == troubled && letter.told_at(stage).is_some(),
        Stage::Failing if letter.told_at(Stage::Expiring) == Some(letter.claimed_at) => false,
        _ => listed > 0 && !was_told(stage),
    }
}

impl Letters {
    pub fn new(store: Store, mailer: Option<Mailer>, wait: Span, metrics: &Metrics) -> Self {
        let [sent, withheld, failed] = ["sent", "withheld", "failed"]
            .map(|outcome| metrics.counter("mails_total", "Mails about outages.", &[("outcome", outcome)]));
        Self { store, mailer, wait, sent, withheld, failed }
    }

    pub async fn pass(&self, ticks: Vec<Tick>) -> Result<()> {
        let due = ticks.iter().filter(|tick| tick.first_letter.is_some_and(|at| at + self.wait <= tick.now));
        let mut partitions = std::collections::VecDeque::from_iter(due.map(|tick| tick.partition));
        let began = Instant::now();
        while let Some(partition) = partitions.pop_front().filter(|_| began.elapsed() < TURN) {
            let Some(mut letter) = self.store.claim_letter(partition, self.wait).await? else { continue };
            let outcome = self.send(&mut letter).await;
            self.store.finish_letter(letter).await?;
            outcome?;
            partitions.push_back(partition);
        }
        Ok(())
    }

    async fn send(&self, letter: &mut Letter) -> Result<()> {
        let record = self.store.record::<Tenant>(letter.tenant.as_str()).await?;
        let tenant = record.map(|found| found.record).filter(|tenant| tenant.id == letter.tenant);
        let recipient = tenant.as_ref().and_then(|tenant| Some((&tenant.name, tenant.alert_address()?)));
        let Some((mailer, (name, address))) = self.mailer.as_ref().zip(recipient) else {
            letter.note_told(Stage::Recovered);
            STAGES.into_iter().for_each(|stage| letter.strike_off(stage));
            return Ok(());
        };
        let troubled = self.troubled(letter).await?;
        let may_have_ended = letter.has(Stage::Failing);
        for stage in STAGES {
            let listed = Vec::from_iter(troubled.iter().filter(|one| concerns(stage, one)));
            if letter.has(stage) && is_news(letter, stage, listed.len(), troubled.len()) {
                if stage != Stage::Recovered && self.is_our_fault(&listed).await? {
                    self.withheld.inc();
                } else {
                    self.post(mailer, address, &wording::mail(stage, name, &listed), letter).await?;
                    letter.note_told(stage);
                }
            }
            letter.strike_off(stage);
        }
        // An outage also ends when the last subscription that was in it is deleted.
        if troubled.is_empty() && may_have_ended {
            letter.note_told(Stage::Recovered);
        }
        Ok(())
    }

    /// Fails only if another try may help.
    async fn post(&self, mailer: &Mailer, address: &str, mail: &mail::Mail, letter: &Letter) -> Result<()> {
        match mailer.send(address, mail).await.inspect_err(|_| self.failed.inc()) {
            Ok(()) => self.sent.inc(),
            Err(error @ mail::Error::Refused(_)) => tracing::warn!(tenant = letter.tenant.as_str(), "{error}"),
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    /// The tenant's subscriptions that are in an outage.
    async fn troubled(&self, letter: &Letter) -> Result<Vec<Stored>> {
        let mut all = Vec::new();
        let mut cursor = Some(0);
        while let Some(after) = cursor {
            let (page, next) = self.store.subscriptions(&letter.tenant, after, limits::PAGE).await?;
            all.extend(page.into_iter().filter(|one| one.state.is_in_outage));
            cursor = next;
        }
        Ok(all)
    }

    async fn is_our_fault(&self, listed: &[&Stored]) -> Result<bool> {
        let Some(began) = listed.iter().map(|one| one.state.failing_since).filter(|since| *since > 0).max() else {
            return Ok(false);
        };
        let before = |span: Span| Timestamp(began.saturating_sub(span.0));
        let failing = self.store.tenants_failing_since(before(AT_ONCE)).await?;
        Ok(failing >= MANY_TENANTS
            && failing > self.store.tenants_succeeding_since(before(SUCCESS_NOTED_EVERY)).await?)
    }
}
