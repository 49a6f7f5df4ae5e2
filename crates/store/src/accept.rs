//! Intake: what to match events against, and numbering them.

use crate::{
    Call, Error, Memory, Result, Store,
    records::{event_key, pack_event, put},
    scripts,
    subscriptions::Record,
};
use std::collections::BTreeMap;
use tallyhook_core::{Event, TenantId};

/// What one script may take on, so that it holds Redis only briefly.
const MOST_DELIVERIES: usize = 400;
const MOST_BYTES: usize = 2 << 20;
/// As in `lua/routes.lua`.
const ROUTES_PAGE: usize = 500;

/// What decides whether a subscription gets an event.
pub struct Route {
    pub sid: u32,
    pub topics: Vec<String>,
    pub filter: Option<String>,
}

/// A tenant's subscriptions as of one version.
#[derive(Default)]
pub struct Routes {
    pub version: u64,
    pub routes: Vec<Route>,
}

pub struct Intake<'a> {
    pub event: &'a Event,
    /// The publisher chose its id, so a repeat may come even after its history has gone.
    pub remember_id: bool,
    /// Must be accepted in the same step as the event before it.
    pub joined: bool,
    /// The version of the routes that chose `sids`; `None` for an event aimed at them directly.
    pub version: Option<u64>,
    pub sids: Vec<u32>,
}

/// What an operator chose about backlogs.
#[derive(Debug, Clone, Copy, Default)]
pub struct Backlog {
    /// Caps on pending bytes; by default a quarter and a half of the memory budget.
    pub subscription: Option<u64>,
    pub tenant: Option<u64>,
    pub hold: bool,
}

impl Backlog {
    pub fn caps(self, memory: Memory) -> Caps {
        let subscription = self.subscription.unwrap_or(memory.budget / 4);
        Caps { subscription, tenant: self.tenant.unwrap_or(memory.budget / 2), hold: self.hold }
    }
}

/// Limits on pending bytes.
#[derive(Debug, Clone, Copy)]
pub struct Caps {
    pub subscription: u64,
    pub tenant: u64,
    /// Hold events back at a cap, rather than log them as skipped.
    pub hold: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Fate {
    Accepted,
    Repeated,
    Unmatched,
    /// A subscription that it matched cannot be read, so it took no number at all.
    Unreadable,
    /// The routes have changed; match it again.
    Stale,
    /// Held back at a cap.
    AtCap,
    /// Did not fit in this step.
    Later,
    /// May have been accepted; offer it again.
    Unknown(Error),
}

pub struct Intaken {
    /// One for each event offered.
    pub fates: Vec<Fate>,
    /// Partitions that have new work for deliverers.
    pub ready: Vec<u16>,
    /// Deliveries that were logged as skipped.
    pub skipped: u64,
}

#[derive(Default)]
struct Load {
    members: Vec<usize>,
    deliveries: usize,
    bytes: usize,
    closed: bool,
}

impl Store {
    /// Numbers events, in their order within each tenant.
    pub async fn accept(&self, events: &[Intake<'_>], caps: Caps) -> Intaken {
        let mut loads = BTreeMap::<u16, Load>::new();
        for (index, intake) in events.iter().enumerate() {
            let load = loads.entry(self.partition_of(&intake.event.tenant)).or_default();
            load.closed |= !intake.joined && (load.deliveries >= MOST_DELIVERIES || load.bytes >= MOST_BYTES);
            if !load.closed {
                load.members.push(index);
                load.deliveries += intake.sids.len().max(1);
                load.bytes += intake.event.payload.len();
            }
        }
        // Redis reads some 32 KB at a time and syncs after each read, unless a transaction is still open. One
        // holds Redis as a script does, so it gets the same bound.
        let mut together = 0;
        let call = |(partition, load): (&u16, &Load)| {
            let joined = together > 0 && together + load.deliveries <= MOST_DELIVERIES;
            together = load.deliveries + if joined { together } else { 0 };
            Call { joined, ..self.accept_call(*partition, events, load, caps) }
        };
        let calls = loads.iter().map(call).collect();
        let replies = self.run_all::<(String, u64, u64)>(calls, self.shared.config.replicas).await;

        let mut intaken = Intaken { fates: vec![Fate::Later; events.len()], ready: Vec::new(), skipped: 0 };
        for ((partition, load), reply) in loads.into_iter().zip(replies) {
            match reply {
                Ok(reply) => {
                    let (letters, ready, skipped) = reply.value;
                    load.members.iter().zip(letters.bytes()).for_each(|(i, letter)| intaken.fates[*i] = fate(letter));
                    intaken.ready.extend((ready > 0).then_some(partition));
                    intaken.skipped += skipped;
                }
                Err(error) => load.members.iter().for_each(|i| intaken.fates[*i] = Fate::Unknown(error.clone())),
            }
        }
        intaken
    }

    fn accept_call(&self, partition: u16, events: &[Intake<'_>], load: &Load, caps: Caps) -> Call {
        let mut tenants = BTreeMap::new();
        let mut in_order = Vec::new();
        for intake in load.members.iter().map(|index| &events[*index]) {
            tenants.entry(&intake.event.tenant).or_insert_with(|| {
                in_order
                    .push((intake.event.tenant.as_str(), intake.version.map(|v| v.to_string()).unwrap_or_default()));
                in_order.len() as u64 - 1
            });
        }
        let mut call = self.call(&scripts::ACCEPT, partition).arg(caps.subscription).arg(caps.tenant).arg(caps.hold);
        call = call.arg(in_order.len()).arg(in_order);
        let mut head = Vec::new();
        for intake in load.members.iter().map(|index| &events[*index]) {
            head.clear();
            put(&mut head, tenants[&intake.event.tenant], 2);
            put(&mut head, intake.event.payload.len() as u64, 3);
            put(&mut head, intake.remember_id.into(), 1);
            head.extend_from_slice(event_key(&intake.event.tenant, &intake.event.id).as_bytes());
            intake.sids.iter().for_each(|sid| put(&mut head, (*sid).into(), 4));
            call = call.arg(&head).arg(if intake.sids.is_empty() { Vec::new() } else { pack_event(intake.event) });
        }
        call
    }

    /// Each tenant's routes. If they change between pages, the version is the older, and so is found stale.
    pub async fn routes(&self, tenants: &[TenantId]) -> Vec<Result<Routes>> {
        type Page = (u64, Vec<u32>, Vec<Option<Vec<u8>>>);
        let mut found: Vec<Result<Routes>> = tenants.iter().map(|_| Ok(Routes::default())).collect();
        let mut open: Vec<(usize, u32)> = (0..tenants.len()).map(|index| (index, 0)).collect();
        while !open.is_empty() {
            let call = |&(index, after): &(usize, u32)| {
                self.call(&scripts::ROUTES, self.partition_of(&tenants[index])).arg(tenants[index].as_str()).arg(after)
            };
            let replies = self.run_all::<Page>(open.iter().map(call).collect(), 0).await;
            for ((index, after), reply) in std::mem::take(&mut open).into_iter().zip(replies) {
                match (reply, &mut found[index]) {
                    (Ok(reply), Ok(routes)) => {
                        let (version, sids, records) = reply.value;
                        routes.version = if after == 0 { version } else { routes.version };
                        open.extend(sids.get(ROUTES_PAGE - 1).map(|last| (index, *last)));
                        routes.routes.extend(sids.into_iter().zip(records).map(|(sid, raw)| route(sid, raw)));
                    }
                    (Err(error), slot) => *slot = Err(error),
                    (Ok(_), Err(_)) => {}
                }
            }
        }
        found
    }
}

/// A record that cannot be read matches everything: its deliveries then fail with the reason, and can
/// be replayed, where matching nothing would lose them.
fn route(sid: u32, raw: Option<Vec<u8>>) -> Route {
    match serde_json::from_slice::<Record>(&raw.unwrap_or_default()) {
        Ok(record) => Route { sid, topics: record.topics, filter: record.filter },
        Err(_) => Route { sid, topics: vec!["*".into()], filter: None },
    }
}

fn fate(letter: u8) -> Fate {
    match letter {
        b'a' => Fate::Accepted,
        b'r' => Fate::Repeated,
        b'u' => Fate::Unmatched,
        b's' => Fate::Stale,
        b'f' => Fate::AtCap,
        _ => Fate::Unreadable,
    }
}
