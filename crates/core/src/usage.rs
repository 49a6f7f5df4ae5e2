//! What tenants have used, day by day.

use crate::{Span, Timestamp};
use serde::{Deserialize, Serialize};

const DAY: Span = Span::hours(24);
pub const DAYS_KEPT: u32 = 400;

/// Days since 1970, in UTC.
pub fn day_of(time: Timestamp) -> u32 {
    (time.0 / DAY.0).min(u32::MAX.into()) as u32
}

pub fn start_of(day: u32) -> Timestamp {
    Timestamp(u64::from(day) * DAY.0)
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[schema(as = UsageCounts)]
pub struct Usage {
    /// Events that were taken in. A duplicate or a rejected message is none.
    pub events: u64,
    /// Deliveries that succeeded, and those that were kept for a subscription with no URL.
    pub delivered: u64,
    /// Deliveries that failed for good.
    pub failed: u64,
    /// Attempts. A request with a batch is one for each of its deliveries.
    pub attempts: u64,
    /// Of the payloads that were delivered.
    pub bytes: u64,
    /// Deliveries that succeeded in a replay. Replays count in none of the fields above.
    pub replayed: u64,
    pub replay_attempts: u64,
}

impl std::ops::AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.events += other.events;
        self.delivered += other.delivered;
        self.failed += other.failed;
        self.attempts += other.attempts;
        self.bytes += other.bytes;
        self.replayed += other.replayed;
        self.replay_attempts += other.replay_attempts;
    }
}

/// Something to add to a tenant's day.
#[derive(Debug, Clone)]
pub struct Metered {
    pub tenant: String,
    pub day: u32,
    pub usage: Usage,
}
