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
    sync::Arc,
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
}

/// A subscription's settings, still sealed. Open them once for each version.
pub struct Sealed {
    pub location: Location,
    pub version: u32,
    /// More of its deliveries wait for these requests' slots, or soon would.
    pub has_backlog: bool,
    settings: Vec<u8>,
}

/// A request that a deliverer is to send.
pub struct Task {
    pub lease: Lease,
    pub subscription: Arc<Sealed>,
    /// Attempts that the schedule has spent.
    pub tries: u32,
    pub work: Work,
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
            disposition: self.disposition,
            health: self.health,
            delay: self.delay.0 as u32,
            retry_after: self.retry_after.0 as u32,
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
        let start_by = Instant::now() + START_WITHIN;
        let calls = polls.iter().map(|poll| self.poll_call(poll, rules)).collect();
        let replies = self.run_all(calls, self.shared.config.replicas).await;
        let read = |(poll, reply): (&Poll, Result<Reply<Polled>>)| {
            read_claim(poll.partition, reply?, start_by).ok_or(Error::Unreadable("a claim".into()))
        };
        polls.iter().zip(replies).map(read).collect()
    }

    fn poll_call(&self, poll: &Poll, rules: Rules) -> Call<Polled> {
        let token: <layouts::Token as Codec>::Value = ids::random_bytes();
        let script = scripts::Poll {
            token: token.into(),
            requests: poll.requests,
            bytes: poll.bytes,
            tenant_in_flight: rules.tenant_in_flight,
            nearly_full: rules.nearly_full,
            disable_after: rules.disable_after.0,
            outcomes: poll.outcomes.iter().map(Outcome::pack).collect(),
        };
        self.call(poll.partition, script)
    }

    pub fn unseal(&self, sealed: &Sealed) -> Result<Subscription> {
        self.open_settings(sealed.location, &sealed.settings)
    }
}

fn read_claim(partition: u16, Reply { now, value: polled }: Reply<Polled>, start_by: Instant) -> Option<Claim> {
    let events: Vec<_> = polled.events.into_iter().map(|raw| unpack_event(&raw?, true)).collect();
    let mut subscriptions = HashMap::new();
    for (served, settings) in polled.served.iter().zip(polled.settings) {
        let Served { sid, version, has_backlog, notice, notice_issued } = Served::from_bytes(served)?;
        let (location, settings) = (Location { partition, sid }, settings.unwrap_or_default());
        let notice = if notice == codes::Notice::Farewell { Notice::Farewell } else { Notice::Confirm };
        let sealed = Arc::new(Sealed { location, version, has_backlog, settings });
        subscriptions.insert(sid, (sealed, notice, Timestamp(notice_issued)));
    }
    let read_task = |packed: &Vec<u8>| {
        let mut members = packed.as_slice();
        let request = layouts::Request::read(&mut members)?;
        let (subscription, notice, issued) = subscriptions.get(&request.lease.sid)?;
        let numbered = |member: RequestMember| {
            Some(Numbered { increment_id: member.number, ..events.get(usize::from(member.event))?.clone()? })
        };
        let work = match RequestMember::each(members).map(numbered).collect::<Option<Vec<_>>>() {
            None => Work::Unreadable,
            Some(events) if request.batched => Work::Batch(events, request.batch_token.into()),
            Some(mut events) => events.pop().map_or(Work::Notice(*notice, *issued), Work::One),
        };
        let lease = Lease { partition, deliveries: members.len() / RequestMember::SIZE, name: request.lease };
        let tries = request.tries.into();
        Some(Task { lease, subscription: subscription.clone(), tries, work, leased_at: now, start_by })
    };
    let tasks = polled.requests.iter().map(read_task).collect::<Option<_>>()?;
    Some(Claim { tasks, more: polled.still_ready > 0 })
}
