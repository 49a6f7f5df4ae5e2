//! Bulk actions: a replay or a cancellation across tenants, which runs in the background.

use crate::{TenantId, Timestamp, delivery::Status};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum BulkAction {
    Replay,
    Cancel,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum BulkState {
    Running,
    Stopping,
    Done,
    Stopped,
}

/// Stored as JSON: a new field needs a default.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Bulk {
    pub id: String,
    pub action: BulkAction,
    pub state: BulkState,
    /// It only counts.
    pub dry_run: bool,
    /// When its events were created. Both ends are included.
    pub since: Timestamp,
    pub until: Timestamp,
    #[schema(value_type = Option<String>)]
    pub tenant: Option<TenantId>,
    #[serde(rename = "type")]
    pub kind: Option<String>,
    pub status: Option<Status>,
    /// How many deliveries it has found to replay, or how many events to cancel.
    pub count: u64,
    /// The tenants that it has been through, and about how many there are.
    pub tenants_done: u64,
    pub tenants: u64,
    /// Subscriptions that have deliveries to replay but are disabled, unconfirmed or at their limit of replays.
    pub left_out: u64,
    /// Once a replay has been through all tenants: the deliveries that it has yet to queue.
    pub remaining: Option<u64>,
    /// Why its last step failed. It is tried again.
    pub error: Option<String>,
    /// For a cancellation: some events had not been numbered when it began, and it does not reach those.
    #[serde(default)]
    pub warning: Option<String>,
    pub created_at: Timestamp,
    pub ended_at: Option<Timestamp>,
}

impl Bulk {
    pub fn is_over(&self) -> bool {
        matches!(self.state, BulkState::Done | BulkState::Stopped)
    }
}

/// A bulk action with how far it has got. Stored as JSON.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct BulkRun {
    pub bulk: Bulk,
    /// The tenants that it is working on.
    pub places: Vec<Place>,
    /// The tenant after which the next ones are found. `None` once there are no more.
    pub after: Option<String>,
    /// Who is taking its steps, and until when no one else may.
    pub lease: Option<(String, Timestamp)>,
}

/// How far a bulk action has got with one tenant.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Place {
    pub tenant: TenantId,
    /// The last subscription that it is through with.
    pub sid: u32,
    /// The last event's position, or the last number in the next subscription, that it has looked at.
    pub beyond: Option<u64>,
    /// What it has counted in that subscription.
    pub count: u64,
}

impl BulkRun {
    /// The handles of those that are not over start with this, and so sort together.
    pub const OPEN: &str = "open ";

    pub fn is_through_tenants(&self) -> bool {
        self.places.is_empty() && self.after.is_none()
    }
}
