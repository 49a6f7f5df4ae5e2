//! A deliverer's turn: hand in what became of its requests, and take more.

use crate::{
    Call, Error, Place, Result, Store,
    records::{Reader, pack_attempt, put, unpack_event},
    scripts,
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

/// A lease outlasts its request's timeout by five seconds (`lua/lib/claim.lua`). A request that starts
/// within this time is over, with a second to spare, before anyone else can be given the delivery.
const START_WITHIN: Duration = Duration::from_secs(4);

/// The right to send one request and to say what became of it.
#[derive(Debug, Clone, Copy)]
pub struct Lease {
    pub partition: u16,
    /// How many it carries.
    pub deliveries: usize,
    name: [u8; 19],
}

/// A subscription's record, still sealed. Open it once for each version.
pub struct Source {
    pub place: Place,
    pub version: u32,
    /// More of its deliveries wait for these requests' slots, or soon would.
    pub has_backlog: bool,
    record: Vec<u8>,
}

pub struct Job {
    pub lease: Lease,
    pub source: Arc<Source>,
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
    Batch(Vec<Numbered>, [u8; 8]),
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

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Delivered,
    RetryIn(Span),
    /// Failed, with no retry left.
    Exhausted,
    /// Failed in a way that no retry would mend.
    Fatal,
    /// Failed, and the subscription is to be disabled.
    Gone,
    /// Never sent, so it costs no attempt.
    Unsent,
}

/// What an attempt says about the endpoint as a whole.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sign {
    Answered,
    /// No connection, or an answer that says it is overloaded or down.
    Down,
    TimedOut,
}

#[derive(Debug, Clone)]
pub struct Outcome {
    pub lease: Lease,
    pub ending: Ending,
    pub sign: Sign,
    pub retry_after: Span,
    pub attempt: Attempt,
}

impl Outcome {
    pub fn unsent(lease: Lease) -> Self {
        Self { lease, ending: Ending::Unsent, sign: Sign::Answered, retry_after: Span(0), attempt: Attempt::default() }
    }

    fn pack(&self, out: &mut Vec<u8>) {
        let (verdict, delay) = match self.ending {
            Ending::Delivered => (0, 0),
            Ending::RetryIn(delay) => (1, delay.0),
            Ending::Exhausted => (2, 0),
            Ending::Fatal => (3, 0),
            Ending::Gone => (4, 0),
            Ending::Unsent => (5, 0),
        };
        out.extend_from_slice(&self.lease.name);
        out.extend_from_slice(&[verdict, self.sign as u8]);
        put(out, delay, 4);
        put(out, self.retry_after.0, 4);
        pack_attempt(out, &self.attempt);
    }
}

pub struct Turn {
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
    /// The deliverer is nearly full, and keeps what is left for endpoints that answer.
    pub tight: bool,
    pub disable_after: Span,
}

pub struct Claim {
    pub jobs: Vec<Job>,
    /// The partition has more that is ready.
    pub more: bool,
}

type Raw = (u64, Vec<Vec<u8>>, Vec<Option<Vec<u8>>>, Vec<Vec<u8>>, Vec<Option<Vec<u8>>>);

impl Store {
    /// Takes each turn. After an error its outcomes can safely be handed in again.
    pub async fn exchange(&self, turns: &[Turn], rules: Rules) -> Vec<Result<Claim>> {
        let start_by = Instant::now() + START_WITHIN;
        let calls = turns.iter().map(|turn| self.exchange_call(turn, rules)).collect();
        let replies = self.run_all::<Raw>(calls, self.shared.config.replicas).await;
        let read = |(turn, reply): (&Turn, Result<crate::Reply<Raw>>)| {
            let reply = reply?;
            read_claim(turn.partition, reply.value, reply.now, start_by).ok_or(Error::Unreadable("a claim".into()))
        };
        turns.iter().zip(replies).map(read).collect()
    }

    fn exchange_call(&self, turn: &Turn, rules: Rules) -> Call {
        let mut call = self.call(&scripts::EXCHANGE, turn.partition).arg(&ids::random_bytes::<8>());
        call = call.arg(turn.requests).arg(turn.bytes);
        call = call.arg(rules.tenant_in_flight).arg(rules.tight).arg(rules.disable_after.0);
        let mut packed = Vec::new();
        for outcome in &turn.outcomes {
            packed.clear();
            outcome.pack(&mut packed);
            call = call.arg(&packed);
        }
        call
    }

    pub fn open_source(&self, source: &Source) -> Result<Subscription> {
        self.open_record(source.place, &source.record)
    }
}

/// The layouts are in `lua/lib/claim.lua`.
fn read_claim(partition: u16, raw: Raw, leased_at: Timestamp, start_by: Instant) -> Option<Claim> {
    let (ready, states, records, packed_jobs, events) = raw;
    let events: Vec<_> = events.into_iter().map(|raw| unpack_event(&raw?, true)).collect();
    let mut sources = HashMap::new();
    for (state, record) in states.iter().zip(records) {
        let mut reader = Reader(state);
        let (sid, version) = (reader.number(4)? as u32, reader.number(4)? as u32);
        let has_backlog = reader.number(1)? == 1;
        let notice = if reader.number(1)? == 2 { Notice::Farewell } else { Notice::Confirm };
        let source =
            Source { place: Place { partition, sid }, version, has_backlog, record: record.unwrap_or_default() };
        sources.insert(sid, (Arc::new(source), notice, Timestamp(reader.number(6)?)));
    }
    let read_job = |packed: &Vec<u8>| {
        let (source, notice, issued) = sources.get(&(Reader(packed).number(4)? as u32))?;
        let mut reader = Reader(packed);
        let name = reader.bytes(19)?.try_into().ok()?;
        let (tries, batched, token) = (reader.number(1)? as u32, reader.number(1)? == 1, reader.bytes(8)?);
        let lease = Lease { partition, deliveries: reader.0.len() / 8, name };
        let member = |bytes: &[u8]| {
            let mut reader = Reader(bytes);
            let increment_id = reader.number(6)?;
            Some(Numbered { increment_id, ..events.get(reader.number(2)? as usize)?.clone()? })
        };
        let work = match reader.0.chunks(8).map(member).collect::<Option<Vec<_>>>() {
            None => Work::Unreadable,
            Some(members) if batched => Work::Batch(members, token.try_into().ok()?),
            Some(mut members) => members.pop().map_or(Work::Notice(*notice, *issued), Work::One),
        };
        Some(Job { lease, source: source.clone(), tries, work, leased_at, start_by })
    };
    Some(Claim { jobs: packed_jobs.iter().map(read_job).collect::<Option<_>>()?, more: ready > 0 })
}
