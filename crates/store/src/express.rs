//! Numbering and leasing in one script, and so with one disk sync, for a deliverer in the producer's own process.

use crate::{Rules, Task};
use std::sync::Arc;
use tokio::sync::RwLock;

pub trait LocalDeliverer: Send + Sync {
    /// How many requests it would take, and by which rules. `None` unless it has plenty of room.
    fn offer(&self) -> Option<(usize, Rules)>;

    fn take(&self, tasks: Vec<Task>);
}

/// Holds the deliverer while it runs. A producer keeps it locked from the offer until the claims are handed over, so
/// a deliverer that has left gets no more.
pub type Express = Arc<RwLock<Option<Box<dyn LocalDeliverer>>>>;
