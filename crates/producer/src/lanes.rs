//! Every tenant's lane, and how they share one round of scripts.

use crate::{lane::Lane, unacked::Serial};
use std::collections::HashMap;
use tallyhook_core::TenantId;
use tallyhook_store::{Admission, Offer, Store};

/// About what Redis needs for an event beyond its payload, and for each of its deliveries.
const EVENT_BYTES: usize = 350;
const DELIVERY_BYTES: usize = 150;

pub(crate) struct Lanes {
    store: Store,
    pub by_name: HashMap<TenantId, Lane>,
}

/// What to offer Redis in one round.
#[derive(Default)]
pub(crate) struct Round<'a> {
    /// Each with its partition. A lane's are together.
    pub offers: Vec<(u16, Offer<'a>)>,
    /// About the memory that they need.
    pub bytes: usize,
}

fn weight(offer: &Offer<'_>) -> usize {
    offer.event.payload.len() + EVENT_BYTES + offer.sids.len() * DELIVERY_BYTES
}

impl Lanes {
    pub fn new(store: Store) -> Self {
        Self { store, by_name: HashMap::new() }
    }

    pub fn add(&mut self, name: TenantId, serial: Serial) {
        self.lane(name).add(serial);
    }

    pub fn lane(&mut self, name: TenantId) -> &mut Lane {
        self.by_name.entry(name).or_insert_with_key(|name| Lane::new(self.store.partition_of(name)))
    }

    pub fn all(&self) -> impl Iterator<Item = &Lane> {
        self.by_name.values()
    }

    /// A tenant that Redis holds back for this reason, if an operator should hear of it.
    pub fn stopped_by(&self, reason: Admission) -> Option<&TenantId> {
        self.by_name.iter().find(|(_, lane)| lane.stopped_by() == Some(reason)).map(|(name, _)| name)
    }

    /// Whether those who wait for room for their ids take much of the `prefetch`, and this tenant takes the most.
    pub fn is_in_the_way(&self, tenant: &TenantId, prefetch: usize) -> bool {
        let is_waiting =
            |(name, lane): &(&TenantId, &Lane)| *name == tenant || lane.stopped_by() == Some(Admission::IdsFull);
        let lengths = Vec::from_iter(self.by_name.iter().filter(is_waiting).map(|(_, lane)| lane.len()));
        let own = self.by_name.get(tenant).map(Lane::len);
        lengths.iter().sum::<usize>() * 4 >= prefetch && lengths.into_iter().max() == own
    }

    /// The first message that came under another name of this lane's tenant, and has yet to join it.
    pub fn first_under_alias(&self, lane: &Lane) -> Serial {
        lane.aliases.iter().filter_map(|name| self.by_name.get(name)?.first()).min().unwrap_or(Serial::MAX)
    }

    /// Gives each lane that `may_go` its share of `most_events`, the lightest first, up to about `most_bytes`.
    pub fn round(&self, may_go: impl Fn(&TenantId, &Lane) -> bool, most_events: usize, most_bytes: usize) -> Round<'_> {
        let mut ready = Vec::new();
        for (_, lane) in self.by_name.iter().filter(|(name, lane)| may_go(name, lane) && lane.resting_until().is_none())
        {
            let before = self.first_under_alias(lane);
            let whole_weight: usize = lane.offers(usize::MAX, before).iter().map(weight).sum();
            ready.extend((whole_weight > 0).then_some((whole_weight, lane, before)));
        }
        ready.sort_by_key(|(whole_weight, ..)| *whole_weight);

        let mut round = Round::default();
        for (lanes_left, (_, lane, before)) in (1..=ready.len()).rev().zip(ready) {
            let events_left = most_events.saturating_sub(round.offers.len());
            for offer in lane.offers((events_left / lanes_left).max(1), before) {
                if !round.offers.is_empty() && round.bytes >= most_bytes && !offer.joined {
                    break;
                }
                round.bytes += weight(&offer);
                round.offers.push((lane.partition, offer));
            }
        }
        round
    }
}
