//! A deliverer's turn: hand in what became of its requests, and take more.

use crate::{
    Call, Disposition, EndpointHealth, Error, Location, Reply, Result, Store,
    attempts::pack_attempt,
    events::unpack_event,
    schema::{
        codec::{Codec, Record},
        codes,
        constants::LEASE_GRACE,
        layouts::{self, RequestMember, Served},
        scripts::{self, Polled},
    },
};
use std::{
    collections::HashMap,
    time::{Duration, Instant},
};
use tallyhook_core::{
    Span, Subscription, Timestamp,
    delivery::{Attempt, Notice, Numbered},
    ids,
};

/// A request that starts within this time is over, with a second to spare, before its lease expires.
const START_WITHIN: Duration = Duration::from_millis(LEASE_GRACE.0 - 1000);

/// The right to send one request and to say what became of it.
#[derive(Debug, Clone)]
pub struct Lease {
    pub partition: u16,
    /// How many it carries.
    pub deliveries: usize,
    name: layouts::Lease,
    version: u32,
}

impl Lease {
    pub fn sid(&self) -> u32 {
        self.name.sid
    }
}

/// One version of a subscription's settings.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Version {
    pub location: Location,
    pub number: u32,
}

/// A request that a deliverer is to send.
pub struct Task {
    pub lease: Lease,
    pub version: Version,
    /// More of its subscription's deliveries wait for this request's slot, or soon would.
    pub has_backlog: bool,
    /// Attempts that the schedule has spent.
    pub tries: u32,
    pub work: Work,
    /// From this number on, a request's id tells which delivery it is for.
    pub traceable_from: u64,
    /// Redis's time when it was leased.
    pub leased_at: Timestamp,
    /// Nothing may be sent after this.
    pub start_by: Instant,
}

pub enum Work {
    One(Numbered),
    /// The token stays the same through the batch's retries.
    Batch(Vec<Numbered>, Vec<u8>),
    Notice(Notice, Timestamp),
    /// An event's record is missing or damaged.
    Unreadable,
}

impl Work {
    pub fn events(&self) -> &[Numbered] {
        match self {
            Self::One(event) => std::slice::from_ref(event),
            Self::Batch(events, _) => events,
            Self::Notice(..) | Self::Unreadable => &[],
        }
    }
}

#[derive(Debug, Clone)]
pub struct Outcome {
    pub lease: Lease,
    pub disposition: Disposition,
    /// With `Disposition::Retry`: how long until then.
    pub delay: Span,
    pub health: EndpointHealth,
    pub retry_after: Span,
    pub attempt: Attempt,
}

impl Outcome {
    pub fn unsent(task: &Task) -> Self {
        Self {
            lease: task.lease.clone(),
            disposition: Disposition::Unsent,
            delay: Span(0),
            health: EndpointHealth::Answered,
            retry_after: Span(0),
            attempt: Attempt::default(),
        }
    }

    fn pack(&self) -> Vec<u8> {
        let packed = layouts::Outcome {
            lease: self.lease.name.clone(),
            version: self.lease.version,
            disposition: self.disposition,
            health: self.health,
            delay: self.delay.0 as u32,
            retry_after: self.retry_after.0 as u32,
            duration: self.attempt.duration_ms,
            attempt: pack_attempt(&self.attempt),
        };
        packed.to_bytes()
    }
}

/// What a deliverer brings to one partition.
pub struct Poll {
    pub partition: u16,
    pub outcomes: Vec<Outcome>,
    /// Room for new requests, and for their payloads.
    pub requests: usize,
    pub bytes: usize,
}

#[derive(Debug, Clone, Copy)]
pub struct Rules {
    /// Requests in flight for one tenant, over all deliverers.
    pub tenant_in_flight: u32,
    /// The same, in payloads' bytes.
    pub tenant_bytes_in_flight: usize,
    /// The deliverer keeps what room it has left for endpoints that answer.
    pub nearly_full: bool,
    pub disable_after: Span,
}

pub struct Claim {
    pub tasks: Vec<Task>,
    /// The partition has more that is ready.
    pub more: bool,
}

impl Store {
    /// After an error, a poll's outcomes can safely be handed in again.
    pub async fn poll(&self, polls: &[Poll], rules: Rules) -> Vec<Result<Claim>> {
        // Only a failure's attempt is judged against the limits.
        let has_failure = |poll: &&Poll| poll.outcomes.iter().any(|outcome| outcome.attempt.error.is_some());
        self.measure_if_stale(&Vec::from_iter(polls.iter().filter(has_failure).map(|poll| poll.partition))).await;
        let start_by = start_by();
        let calls = polls.iter().map(|poll| self.poll_call(poll, rules)).collect();
        let replies = self.run_all(calls, self.shared.config.replicas).await;
        let read = |(poll, reply): (&Poll, Result<Reply<Polled>>)| {
            let Reply { now, value, .. } = reply?;
            read_claim(poll.partition, now, std::iter::empty(), value, start_by)
                .ok_or(Error::Unreadable("a claim".into()))
        };
        polls.iter().zip(replies).map(read).collect()
    }

    fn poll_call(&self, poll: &Poll, rules: Rules) -> Call<Polled> {
        let script = scripts::Poll {
            room: pack_room(poll.requests, poll.bytes, rules),
            limits: self.limits(poll.partition),
            disable_after: rules.disable_after.0,
            outcomes: poll.outcomes.iter().map(Outcome::pack).collect(),
        };
        self.call(poll.partition, script)
    }

    /// A subscription's present settings, or `None` if it is deleted.
    pub async fn settings(&self, location: Location) -> Result<Option<Subscription>> {
        let raw: Option<Vec<u8>> =
            self.run(self.read(location.partition, "HGET", "subs").arg(location.sid)).await?.value;
        raw.map(|raw| self.open_settings(location, &raw)).transpose()
    }
}

pub(crate) fn pack_room(requests: usize, bytes: usize, rules: Rules) -> Vec<u8> {
    let room = layouts::Room {
        token: ids::random_bytes(),
        requests: requests as u32,
        bytes: bytes as u32,
        tenant_in_flight: rules.tenant_in_flight,
        tenant_bytes_in_flight: rules.tenant_bytes_in_flight as u64,
        nearly_full: rules.nearly_full,
    };
    room.to_bytes()
}

/// For requests that are about to be leased.
pub(crate) fn start_by() -> Instant {
    Instant::now() + START_WITHIN
}

/// `offered` are the events of the script's offers, which Redis does not send back.
pub(crate) fn read_claim(
    partition: u16,
    now: Timestamp,
    offered: impl Iterator<Item = Option<Numbered>>,
    polled: Polled,
    start_by: Instant,
) -> Option<Claim> {
    let fetched = polled.events.into_iter().map(|raw| unpack_event(&raw?, true));
    let events = Vec::from_iter(offered.chain(fetched));
    let served = polled.served.iter().map(|raw| Served::from_bytes(raw).map(|served| (served.sid, served)));
    let served: HashMap<_, _> = served.collect::<Option<_>>()?;
    let read_task = |packed: &Vec<u8>| {
        let mut rest = packed.as_slice();
        let request = layouts::Request::read(&mut rest)?;
        let first =
            (request.lease.number > 0).then_some(RequestMember { number: request.lease.number, event: request.event });
        let deliveries = usize::from(first.is_some()) + rest.len() / RequestMember::SIZE;
        let Served { sid, version, has_backlog, notice, notice_issued, traceable_from } =
            *served.get(&request.lease.sid)?;
        let notice = if notice == codes::Notice::Farewell { Notice::Farewell } else { Notice::Confirm };
        let numbered = |member: RequestMember| {
            Some(Numbered { increment_id: member.number, ..events.get(usize::from(member.event))?.clone()? })
        };
        let work = match first.into_iter().chain(RequestMember::each(rest)).map(numbered).collect::<Option<Vec<_>>>() {
            None => Work::Unreadable,
            Some(events) if request.batched => Work::Batch(events, request.batch_token.into()),
            Some(mut events) => events.pop().map_or(Work::Notice(notice, Timestamp(notice_issued)), Work::One),
        };
        let lease = Lease { partition, deliveries, name: request.lease, version };
        let version = Version { location: Location { partition, sid }, number: version };
        let tries = request.tries.into();
        Some(Task { lease, version, has_backlog, tries, work, traceable_from, leased_at: now, start_by })
    };
    let tasks = polled.requests.iter().map(read_task).collect::<Option<_>>()?;
    Some(Claim { tasks, more: polled.still_ready > 0 })
}
