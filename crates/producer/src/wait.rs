//! Why some events are waiting, in words for an operator.

use crate::{lanes::Lanes, outages::Outages};
use tallyhook_core::TenantId;
use tallyhook_store::{Admission, Error};

#[derive(Debug, thiserror::Error)]
pub(crate) enum Wait {
    #[error(
        "intake has stopped: Redis's memory budget is full of pending deliveries, or of history that the archive has \
         yet to copy. Events wait in RabbitMQ until there is room"
    )]
    Memory,
    #[error(
        "intake has stopped: a backlog is at its cap, and TALLYHOOK_ON_OVERFLOW is `stop` or all sending is \
         paused. Events wait in RabbitMQ"
    )]
    Cap,
    #[error(
        "the remembered ids of the tenant {0} are at its share of Redis's memory. Its events wait in RabbitMQ \
         until older ids are forgotten. Raise `maxmemory`, and check that a scheduler is running"
    )]
    Ids(TenantId),
    #[error(transparent)]
    Store(Error),
}

impl Wait {
    pub fn find(lanes: &Lanes, outages: &Outages) -> Option<Self> {
        if outages.errors().any(|error| *error == Error::Full) || lanes.stopped_by(Admission::Draining).is_some() {
            return Some(Self::Memory);
        }
        if let Some(tenant) = lanes.stopped_by(Admission::IdsFull) {
            return Some(Self::Ids(tenant.clone()));
        }
        lanes.stopped_by(Admission::AtCap).map(|_| Self::Cap).or(outages.errors().next().cloned().map(Self::Store))
    }
}
