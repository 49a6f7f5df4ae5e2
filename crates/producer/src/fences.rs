//! The fences that have come through a queue. Each stays in force until all that came before it has been dealt with.

use crate::unacked::{Serial, Unacked};
use std::collections::{BTreeMap, HashMap};
use tallyhook_core::{TenantId, event::Fence};

/// Where in the queue some fences lie, by their tokens.
pub(crate) type Places = HashMap<String, Serial>;

#[derive(Default)]
pub(crate) struct Fences {
    /// Each with whether a task is clearing it in Redis.
    arrived: BTreeMap<Serial, (Fence, bool)>,
}

impl Fences {
    pub fn add(&mut self, serial: Serial, fence: Fence) {
        self.arrived.insert(serial, (fence, false));
    }

    /// Of one that came twice, the first counts.
    pub fn places(&self, name: &TenantId) -> Places {
        let own = self.arrived.iter().rev().filter(|(_, (fence, _))| fence.name == *name);
        own.map(|(serial, (fence, _))| (fence.token.clone(), *serial)).collect()
    }

    /// Those with no open message before them, which `may_clear` and are not being cleared yet.
    pub fn begin_clearing(&mut self, unacked: &Unacked, may_clear: impl Fn(&Fence) -> bool) -> Vec<(Serial, Fence)> {
        let first_open = unacked.serials().find(|serial| !self.arrived.contains_key(serial));
        let mut passed = Vec::new();
        for (serial, (fence, is_clearing)) in self.arrived.range_mut(..first_open.unwrap_or(Serial::MAX)) {
            if !*is_clearing && may_clear(fence) {
                *is_clearing = true;
                passed.push((*serial, fence.clone()));
            }
        }
        passed
    }

    pub fn end_clearing(&mut self, serial: Serial, is_cleared: bool) {
        if let Some((fence, _)) = self.arrived.remove(&serial).filter(|_| !is_cleared) {
            self.add(serial, fence);
        }
    }
}
