//! Numbering and leasing in one script, and so with one disk sync, for a deliverer in the producer's own process.

use crate::{Rules, Task};
use std::sync::Arc;
use tokio::sync::{OwnedSemaphorePermit, RwLock};

pub trait LocalDeliverer: Send + Sync {
    /// Room for up to so many requests. `None` unless it has plenty.
    fn offer(&self, wanted: usize) -> Option<Room>;

    fn take(&self, tasks: Vec<Task>);
}

/// What a deliverer keeps free for one producer, until this is dropped.
pub struct Room {
    pub rules: Rules,
    left: usize,
    _promise: OwnedSemaphorePermit,
}

impl Room {
    /// With a permit for each request.
    pub fn new(promise: OwnedSemaphorePermit, rules: Rules) -> Self {
        Self { rules, left: promise.num_permits(), _promise: promise }
    }

    /// Takes up to so many requests for one script. `None` if there are none left.
    pub(crate) fn split_off(&mut self, wanted: usize) -> Option<usize> {
        let taken = wanted.min(self.left);
        self.left -= taken;
        (taken > 0).then_some(taken)
    }
}

/// Holds the deliverer while it runs. A producer keeps it locked from the offer until the claims are handed over, so
/// a deliverer that has left gets no more.
pub type Express = Arc<RwLock<Option<Box<dyn LocalDeliverer>>>>;
