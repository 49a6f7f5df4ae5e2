//! Lets a busy tenant's events gather under heavy load. Redis spends about as long on a tenant's turn as on three of its
//! events, so fewer and longer turns leave it far more time.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};
use tallyhook_core::TenantId;

/// From this many events a second, a tenant whose events have all been taken waits for the next beat.
const HEAVY_LOAD: f64 = 2000.0;
const BEAT: Duration = Duration::from_millis(50);
/// The beat comes early once one part in this many of the prefetch waits, so that RabbitMQ never has to pause.
const PREFETCH_PARTS: usize = 4;

pub(crate) struct Gathering {
    enough: usize,
    beat_began: Instant,
    /// How many Redis has been offered since.
    events: usize,
    is_heavy: bool,
    /// Those who wait for the next beat.
    served: HashSet<TenantId>,
}

impl Gathering {
    pub fn new(prefetch: u16) -> Self {
        let enough = usize::from(prefetch) / PREFETCH_PARTS;
        Self { enough, beat_began: Instant::now(), events: 0, is_heavy: false, served: HashSet::new() }
    }

    /// Begins the next beat if it is time. `waiting` counts the messages of a tenant.
    pub fn advance(&mut self, now: Instant, waiting: impl Fn(&TenantId) -> usize) {
        let age = now.duration_since(self.beat_began);
        if age >= BEAT || self.served.iter().map(waiting).sum::<usize>() > self.enough {
            self.is_heavy = self.events as f64 >= HEAVY_LOAD * age.as_secs_f64();
            self.beat_began = now;
            self.events = 0;
            self.served.clear();
        }
    }

    /// Notes a round of so many events, after which the `drained` tenants had none left.
    pub fn note_round<'a>(&mut self, events: usize, drained: impl Iterator<Item = &'a TenantId>) {
        self.events += events;
        if self.is_heavy {
            self.served.extend(drained.cloned());
        }
    }

    pub fn holds_back(&self, tenant: &TenantId) -> bool {
        self.served.contains(tenant)
    }

    pub fn next_beat(&self) -> Option<Instant> {
        (!self.served.is_empty()).then(|| self.beat_began + BEAT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tenant(name: &str) -> TenantId {
        TenantId::parse(name).unwrap()
    }

    /// In its second beat, in which `busy` has had its turn.
    fn after_a_beat_of(events: usize) -> (Gathering, Instant) {
        let mut gathering = Gathering::new(2000);
        let now = gathering.beat_began + BEAT;
        gathering.note_round(events, [].into_iter());
        gathering.advance(now, |_| 0);
        gathering.note_round(1, [&tenant("busy")].into_iter());
        (gathering, now)
    }

    #[test]
    fn light_traffic_never_waits() {
        let (gathering, _) = after_a_beat_of(99);
        assert_eq!((gathering.holds_back(&tenant("busy")), gathering.next_beat()), (false, None));
    }

    #[test]
    fn under_heavy_load_only_a_tenant_that_has_had_its_turn_waits_and_only_for_the_next_beat() {
        let (mut gathering, now) = after_a_beat_of(101);
        gathering.advance(now + BEAT / 2, |_| 500);
        assert!(gathering.holds_back(&tenant("busy")) && !gathering.holds_back(&tenant("quiet")));
        assert_eq!(gathering.next_beat(), Some(now + BEAT));
        gathering.advance(now + BEAT, |_| 0);
        assert!(!gathering.holds_back(&tenant("busy")));
    }

    #[test]
    fn the_beat_comes_early_before_the_prefetch_fills() {
        let (mut gathering, now) = after_a_beat_of(101);
        gathering.advance(now, |_| 501);
        assert!(!gathering.holds_back(&tenant("busy")));
    }
}
