//! One event on its way to one subscription.

use crate::{Invalid, Timestamp, archived::ERASED_PAYLOAD, trace::TraceContext};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use utoipa::ToSchema;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = DeliveryStatus)]
pub enum Status {
    Pending,
    Delivered,
    Failed,
    Skipped,
}

impl Status {
    pub const ALL: [Self; 4] = [Self::Pending, Self::Delivered, Self::Failed, Self::Skipped];

    pub fn name(self) -> &'static str {
        ["pending", "delivered", "failed", "skipped"][self as usize]
    }
}

impl std::str::FromStr for Status {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let found = Self::ALL.into_iter().find(|status| status.name() == text);
        found.ok_or_else(|| Invalid::new("status", "must be pending, delivered, failed or skipped"))
    }
}

/// Which deliveries are meant, by their status.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Statuses {
    Any,
    One(Status),
    Undelivered,
    /// Pending or failed.
    Unsuccessful,
}

impl Statuses {
    pub fn admits(self, status: Status) -> bool {
        match self {
            Self::Any => true,
            Self::One(only) => status == only,
            Self::Undelivered => status != Status::Delivered,
            Self::Unsuccessful => matches!(status, Status::Pending | Status::Failed),
        }
    }
}

impl From<Option<Status>> for Statuses {
    fn from(only: Option<Status>) -> Self {
        only.map_or(Self::Any, Self::One)
    }
}

/// How many deliveries are in each state.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Tally {
    /// The first four are pending.
    pub fresh: u64,
    pub parked: u64,
    pub waiting: u64,
    pub in_flight: u64,
    pub delivered: u64,
    pub failed: u64,
    pub skipped: u64,
    /// By status, how many of them have had their payloads erased. Of the pending, only the parked count.
    pub erased: [u64; 4],
}

impl Tally {
    /// How many a replay would send. What is fresh, parked or in flight is on its way already.
    pub fn replayable(&self, statuses: Statuses) -> u64 {
        let count = |status: Status| match status {
            Status::Pending => self.waiting,
            Status::Delivered => self.delivered.saturating_sub(self.erased[status as usize]),
            Status::Failed => self.failed.saturating_sub(self.erased[status as usize]),
            Status::Skipped => self.skipped.saturating_sub(self.erased[status as usize]),
        };
        Status::ALL.into_iter().filter(|status| statuses.admits(*status)).map(count).sum()
    }
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.fresh += other.fresh;
        self.parked += other.parked;
        self.waiting += other.waiting;
        self.in_flight += other.in_flight;
        self.delivered += other.delivered;
        self.failed += other.failed;
        self.skipped += other.skipped;
        self.erased = std::array::from_fn(|index| self.erased[index] + other.erased[index]);
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, ToSchema)]
pub struct Attempt {
    pub at: Timestamp,
    /// Null if no answer came.
    pub status_code: Option<u16>,
    /// Why it failed, in words.
    pub error: Option<String>,
    pub duration_ms: u32,
    /// The start of the response's body.
    pub response: Option<String>,
    /// A replay asked for it.
    #[serde(skip)]
    pub is_manual: bool,
}

/// In an attempt's error, this comes before a redirect's target, which is all that the endpoint chose of it.
pub const NOT_FOLLOWED: &str = "redirects are not followed";
pub const TOKEN_REFUSED: &str = "the token URL answered";

/// An attempt's error in our own words alone.
pub fn without_quote(error: &str) -> String {
    match split_at_quote(error) {
        (words, _) if words.ends_with(NOT_FOLLOWED) => format!("{words})"),
        (words, _) => words.into(),
    }
}

/// An error's own words, and then what it quotes of a server's: where a redirect points, or an OAuth error.
pub fn split_at_quote(error: &str) -> (&str, &str) {
    let redirect = error.find(NOT_FOLLOWED).map(|at| at + NOT_FOLLOWED.len()).filter(|end| &error[*end..] != ")");
    let oauth = error.find(TOKEN_REFUSED).and_then(|at| Some(at + error[at..].find(" (")?));
    error.split_at(redirect.into_iter().chain(oauth).min().unwrap_or(error.len()))
}

/// An event with the number that one subscription gave it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Numbered {
    pub increment_id: u64,
    pub id: Arc<str>,
    pub kind: Arc<str>,
    pub accepted_at: Timestamp,
    /// As far as is known; never after `accepted_at`.
    pub published_at: Timestamp,
    pub payload: Arc<str>,
    /// A [`TraceContext`], as its text.
    pub traceparent: Option<Arc<str>>,
    pub channels: Vec<String>,
    /// If set, the payload is a JSON string that stands for a body of this media type.
    pub media_type: Option<Arc<str>>,
    /// Orders a tenant's events: about the microsecond at which it was taken in.
    pub position: u64,
    /// It is never sent again. Its payload has been erased and is now `null`, unless it `keeps_payload`.
    pub erased: bool,
    /// Its sender has taken it back, so it counts as erased.
    pub canceled: bool,
    /// It is only canceled, and operators may still read its payload.
    pub keeps_payload: bool,
}

impl Numbered {
    pub fn trace(&self) -> Option<TraceContext<'_>> {
        self.traceparent.as_deref().map(TraceContext::of)
    }

    /// For anyone but an operator.
    pub fn hide_if_canceled(&mut self) {
        if self.keeps_payload && !self.payload.is_empty() {
            self.payload = ERASED_PAYLOAD.into();
        }
    }
}

/// A message about the subscription itself. It takes no number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Notice {
    /// Asks the receiver to confirm that it wants events.
    Confirm,
    /// Tells it that it was unsubscribed.
    Farewell,
}

/// What an endpoint's answer, or the lack of one, means for a delivery.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Delivered,
    /// Try again by the schedule.
    Retry,
    /// Fail this delivery now.
    Fail,
    /// Fail this delivery and disable the subscription.
    Gone,
}
