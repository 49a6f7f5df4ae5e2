//! The fences that have come through a queue. Each stays in force until RabbitMQ has the acknowledgements of the
//! messages that came before it under its name.

use crate::unacked::{Serial, Unacked};
use std::collections::{BTreeMap, HashMap};
use tallyhook_core::{TenantId, event::Fence};

/// Where in the queue some fences lie, by their tokens.
pub(crate) type Places = HashMap<String, Serial>;

struct Arrived {
    fence: Fence,
    /// The messages that it waits for.
    ahead: Vec<Serial>,
    /// A task is clearing it in Redis.
    is_clearing: bool,
}

#[derive(Default)]
pub(crate) struct Fences {
    arrived: BTreeMap<Serial, Arrived>,
}

impl Fences {
    pub fn add(&mut self, serial: Serial, fence: Fence, unacked: &Unacked) {
        let own = unacked.all().filter(|(_, message)| message.owner().is_ok_and(|name| name == fence.name));
        let ahead = own.map(|(serial, _)| serial).filter(|serial| !self.arrived.contains_key(serial)).collect();
        self.arrived.insert(serial, Arrived { fence, ahead, is_clearing: false });
    }

    /// Of one that came twice, the first counts.
    pub fn places(&self, name: &TenantId) -> Places {
        let own = self.arrived.iter().rev().filter(|(_, one)| one.fence.name == *name);
        own.map(|(serial, one)| (one.fence.token.clone(), *serial)).collect()
    }

    /// Those that have nothing ahead of them any more, `may_clear`, and are not being cleared yet.
    pub fn begin_clearing(&mut self, unacked: &Unacked, may_clear: impl Fn(&Fence) -> bool) -> Vec<(Serial, Fence)> {
        let mut passed = Vec::new();
        for (serial, one) in &mut self.arrived {
            while one.ahead.pop_if(|ahead| !unacked.contains(*ahead)).is_some() {}
            if one.ahead.is_empty() && !one.is_clearing && may_clear(&one.fence) {
                one.is_clearing = true;
                passed.push((*serial, one.fence.clone()));
            }
        }
        passed
    }

    pub fn end_clearing(&mut self, serial: Serial, is_cleared: bool) {
        if is_cleared {
            self.arrived.remove(&serial);
        } else if let Some(one) = self.arrived.get_mut(&serial) {
            one.is_clearing = false;
        }
    }
}
