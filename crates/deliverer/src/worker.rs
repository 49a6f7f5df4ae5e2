//! One attempt: write the request, send it, and judge the answer.

use crate::meters::{Class, Meters};
use futures_util::FutureExt;
use http::{Method, StatusCode};
use quick_cache::sync::Cache;
use std::{panic::AssertUnwindSafe, sync::Arc, time::Instant};
use tallyhook_core::delivery::NOT_FOLLOWED;
use tallyhook_core::{
    Invalid, Span, Subscription, TenantId, Timestamp,
    delivery::{Attempt, Verdict},
    limits,
    retry::Schedule,
    text,
    trace::TraceContext,
};
use tallyhook_dialects::{Addressee, Content, Message, MessageId, Request, Sender, sns::Identity};
use tallyhook_egress::{Answer, Egress, Endpoint, Failure};
use tallyhook_store::{Disposition, EndpointHealth, Error, Location, Outcome, Store, Task, Version, Work};
use tallyhook_traces::{AttemptSpan, Origin};
use tokio::sync::{OnceCell, Semaphore};

const INTERNAL_ERROR: &str = "an internal error stopped the request";
const DESTINATIONS_CACHED: usize = 20_000;

/// A subscription, opened and ready to send to.
struct Destination {
    id: String,
    tenant: TenantId,
    retry: Schedule,
    sender: Sender,
    endpoint: Endpoint,
    origin: Origin,
}

enum Unopened {
    StoreAway,
    Unusable(String),
}

pub(crate) struct Worker {
    store: Store,
    egress: Egress,
    public_url: String,
    identity: OnceCell<Arc<Identity>>,
    destinations: Cache<Version, Arc<Destination>>,
    /// The version of each that was opened last.
    latest: Cache<Location, Version>,
    /// Slow writers get a thread, but no more of them than there are cores.
    slow_lane: Semaphore,
    lane_places: Cache<TenantId, Arc<tokio::sync::Mutex<()>>>,
    meters: Meters,
}

impl Worker {
    pub fn new(store: Store, egress: Egress, public_url: String, meters: Meters) -> Self {
        let slow_lane = Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from));
        Self {
            store,
            egress,
            public_url,
            identity: OnceCell::new(),
            slow_lane,
            lane_places: Cache::new(DESTINATIONS_CACHED),
            destinations: Cache::new(DESTINATIONS_CACHED),
            latest: Cache::new(DESTINATIONS_CACHED),
            meters,
        }
    }

    /// Always gives an outcome, so that no slot is lost and no delivery can fail the same way for ever.
    pub async fn deliver(&self, task: Task) -> Outcome {
        let task = Arc::new(task);
        let tried = AssertUnwindSafe(self.attempt(&task)).catch_unwind().await;
        tried.unwrap_or_else(|_| Err(INTERNAL_ERROR.into())).unwrap_or_else(|cause| {
            self.meters.failed.inc_by(task.work.events().len() as u64);
            let attempt = Attempt { at: task.leased_at, error: Some(cause), ..Attempt::default() };
            Outcome { disposition: Disposition::Fatal, attempt, ..Outcome::unsent(&task) }
        })
    }

    /// An error is a request that cannot be made, however often it is tried.
    async fn attempt(&self, task: &Arc<Task>) -> Result<Outcome, String> {
        if task.work.events().iter().any(|event| event.erased) {
            return Ok(Outcome { disposition: Disposition::Erased, ..Outcome::unsent(task) });
        }
        let destination = match self.destinations.get(&task.version) {
            Some(cached) => cached,
            None => match Box::pin(self.destination(task.version)).await {
                Ok(opened) => opened,
                Err(Unopened::Unusable(cause)) => return Err(cause),
                Err(Unopened::StoreAway) => return Ok(Outcome::unsent(task)),
            },
        };
        let identity = match destination.sender.profile.needs_identity {
            false => None,
            true => match Box::pin(self.identity()).await {
                Ok(identity) => Some(identity),
                Err(Error::Unreadable(_)) => return Err("the installation's signing key cannot be read".into()),
                Err(_) => return Ok(Outcome::unsent(task)),
            },
        };
        let written = match destination.sender.is_slow() {
            true => Box::pin(self.write_slowly(destination.clone(), task.clone(), identity)).await,
            false => Some(write(&destination, task, identity.as_deref())),
        };
        let Some(written) = written else { return Ok(Outcome::unsent(task)) };
        let mut request = written.inspect_err(|cause| {
            self.meters.attempt(destination.sender.dialect.name(), Class::Invalid);
            tracing::debug!(subscription = destination.id, cause, "a request could not be written");
        })?;
        let started = Instant::now();
        if started > task.start_by {
            return Ok(Outcome::unsent(task));
        }
        let span = begin_span(&destination, task, &mut request);
        let result = destination.endpoint.send(Method::POST, request.headers, request.body).await;
        let took = started.elapsed();
        let (mut outcome, class) = judge(&destination, task, result);
        if let Some(span) = span {
            let failure = if matches!(class, Class::Timeout) { "timeout" } else { "unreachable" };
            span.end(outcome.attempt.status_code, outcome.attempt.error.is_some().then_some(failure));
        }
        outcome.attempt.duration_ms = took.as_millis() as u32;
        self.meters.request_time.observe(took.as_secs_f64());
        self.meters.attempt(destination.sender.dialect.name(), class);
        self.record(&destination, task, &outcome);
        Ok(outcome)
    }

    async fn identity(&self) -> Result<Arc<Identity>, Error> {
        let load = async || {
            let stored = self.store.shared_secret(Identity::NAME, None).await?;
            let identity = stored.and_then(|stored| Identity::load(&stored, &self.public_url));
            identity.map(Arc::new).ok_or_else(|| Error::Unreadable(Identity::NAME.into()))
        };
        self.identity.get_or_try_init(load).await.cloned()
    }

    /// `None` if its turn did not come in time. Each tenant has one place in the line, so one with
    /// a costly template waits behind itself.
    async fn write_slowly(
        &self,
        destination: Arc<Destination>,
        task: Arc<Task>,
        identity: Option<Arc<Identity>>,
    ) -> Option<Result<Request, String>> {
        let place = self.lane_places.get_or_insert_with(&destination.tenant, || Ok::<_, ()>(Arc::default())).ok()?;
        let turn = async { (place.lock().await, self.slow_lane.acquire().await) };
        let _turn = tokio::time::timeout_at(task.start_by.into(), turn).await.ok()?;
        let written = tokio::task::spawn_blocking(move || write(&destination, &task, identity.as_deref())).await;
        Some(written.unwrap_or_else(|_| Err(INTERNAL_ERROR.into())))
    }

    /// The settings that it reads may be newer than `version`, but never older.
    async fn destination(&self, version: Version) -> Result<Arc<Destination>, Unopened> {
        let open = async {
            let subscription = match self.store.settings(version.location).await {
                Ok(Some(subscription)) => subscription,
                Ok(None) | Err(Error::Unreadable(_)) => {
                    return Err(Unopened::Unusable("the subscription's record cannot be read".into()));
                }
                Err(_) => return Err(Unopened::StoreAway),
            };
            let unusable = |invalid: Invalid| Unopened::Unusable(invalid.to_string());
            let sender = Sender::new(&subscription).map_err(unusable)?;
            let endpoint =
                self.egress.endpoint(&subscription.spec, sender.profile.connect_timeout).map_err(unusable)?;
            let Subscription { id, tenant, spec, .. } = subscription;
            // The version before is of no more use.
            if let Some(before) = self.latest.get(&version.location).filter(|before| *before != version) {
                self.destinations.remove(&before);
            }
            self.latest.insert(version.location, version);
            Ok(Arc::new(Destination { origin: Origin::of(&spec.url), id, tenant, retry: spec.retry, sender, endpoint }))
        };
        self.destinations.get_or_insert_async(&version, open).await
    }

    /// Counts the deliveries, and sums the attempt up in one line.
    fn record(&self, destination: &Destination, task: &Task, outcome: &Outcome) {
        let events = task.work.events();
        let attempt = &outcome.attempt;
        match outcome.disposition {
            Disposition::Delivered => {
                self.meters.delivered.inc_by(events.len() as u64);
                let arrived = attempt.at + Span(attempt.duration_ms.into());
                for event in events {
                    let latency = arrived.since(event.published_at).duration();
                    self.meters.latency[usize::from(task.tries > 0)].observe(latency.as_secs_f64());
                }
            }
            Disposition::Exhausted | Disposition::Fatal | Disposition::Gone => {
                self.meters.failed.inc_by(events.len() as u64)
            }
            Disposition::Retry | Disposition::Unsent | Disposition::Erased => {}
        }
        let trace = TraceContext::leading(events);
        let traceparent = trace.map(|trace| trace.parent);
        macro_rules! line {
            ($level:ident) => {
                tracing::$level!(
                    tenant = destination.tenant.as_str(),
                    subscription = destination.id,
                    increment_id = events.first().map(|event| event.increment_id),
                    events = events.len(),
                    status = attempt.status_code,
                    error = attempt.error,
                    duration_ms = attempt.duration_ms,
                    ending = ?outcome.disposition,
                    traceparent,
                    "attempt"
                )
            };
        }
        // A line for every attempt would flood; a trace whose flags say "sampled" asks to be followed, unless spans do that.
        let is_followed = trace.is_some_and(TraceContext::is_sampled) && !tallyhook_traces::is_on();
        if is_followed { line!(info) } else { line!(debug) }
    }
}

/// The request's `traceparent` then names it.
fn begin_span(destination: &Destination, task: &Task, request: &mut Request) -> Option<AttemptSpan> {
    let span = AttemptSpan::begin(tallyhook_traces::Attempt {
        origin: &destination.origin,
        tenant: destination.tenant.as_str(),
        subscription: &destination.id,
        events: task.work.events(),
        tries: task.tries,
    })?;
    request.headers.insert("traceparent", span.traceparent().try_into().ok()?);
    Some(span)
}

fn write(destination: &Destination, task: &Task, identity: Option<&Identity>) -> Result<Request, String> {
    let (content, token) = match &task.work {
        Work::One(event) => (Content::One(event), &[][..]),
        Work::Batch(events, token) => (Content::Batch(events), &token[..]),
        Work::Notice(notice, issued) => (Content::Notice(*notice, *issued), &[][..]),
        Work::Unreadable => return Err("the event's record in Redis cannot be read".into()),
    };
    let to = Addressee { id: &destination.id, sid: task.version.location.sid, traceable_from: task.traceable_from };
    let id = MessageId::new(to, content, token);
    destination.sender.write(&Message { id, content, sent_at: Timestamp::now(), now: task.leased_at, identity })
}

fn judge(destination: &Destination, task: &Task, result: Result<Answer, Failure>) -> (Outcome, Class) {
    let mut attempt = Attempt { at: task.leased_at, ..Attempt::default() };
    let (verdict, health, class, retry_after) = match result {
        Ok(answer) => {
            let verdict = destination.sender.dialect.judge(answer.status);
            attempt.status_code = Some(answer.status);
            attempt.response = Some(text::excerpt(&answer.body, limits::RESPONSE_BYTES));
            attempt.error = (verdict != Verdict::Delivered).then(|| refusal(&answer));
            let health =
                if matches!(answer.status, 429 | 502..=504) { EndpointHealth::Down } else { EndpointHealth::Answered };
            let class = if verdict == Verdict::Delivered { Class::Success } else { Class::Refused };
            (verdict, health, class, answer.retry_after)
        }
        Err(failure) => {
            attempt.error = Some(failure.to_string());
            let (health, class) = if failure.is_timeout() {
                (EndpointHealth::TimedOut, Class::Timeout)
            } else {
                (EndpointHealth::Down, Class::Unreachable)
            };
            (Verdict::Retry, health, class, None)
        }
    };
    let delay = (verdict == Verdict::Retry).then(|| destination.retry.delay(task.tries, retry_after)).flatten();
    let disposition = match verdict {
        Verdict::Delivered => Disposition::Delivered,
        Verdict::Retry if delay.is_some() => Disposition::Retry,
        Verdict::Retry => Disposition::Exhausted,
        Verdict::Fail => Disposition::Fatal,
        Verdict::Gone => Disposition::Gone,
    };
    let retry_after = retry_after.unwrap_or_default().min(limits::LONGEST_RETRY_AFTER);
    (
        Outcome {
            lease: task.lease.clone(),
            disposition,
            delay: delay.unwrap_or_default(),
            health,
            retry_after,
            attempt,
        },
        class,
    )
}

fn refusal(Answer { status, location, .. }: &Answer) -> String {
    let reason = StatusCode::from_u16(*status).ok().and_then(|code| code.canonical_reason()).unwrap_or_default();
    let target = location.as_ref().map(|url| format!("; it points to {}", text::printable(url))).unwrap_or_default();
    let hint = if (300..400).contains(status) { format!(" ({NOT_FOLLOWED}{target})") } else { String::new() };
    format!("answered {}{hint}", format!("{status} {reason}").trim_end())
}
