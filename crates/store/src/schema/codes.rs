//! Status codes. Those in a stored layout must keep their numbers.

use super::codec::{Code, codes};
use tallyhook_core::{
    delivery::{self, Statuses},
    retry::OnExhausted,
};

codes! {
    declare {
        pub(crate) SubscriptionStatus as "subscription_status" {
            Unconfirmed = 0,
            Active = 1,
            Paused = 2,
            Disabled = 3,
            /// Out of sight, until a chore has freed what it holds.
            Deleted = 4,
        }
        pub(crate) Notice as "notice" {
            None = 0,
            Confirm = 1,
            Farewell = 2,
        }
        /// Work on one subscription that takes many steps.
        pub(crate) Chore as "chore" {
            None = 0,
            /// Skip its backlog.
            Skip = 1,
            /// Free all that it held.
            Purge = 2,
            /// Fail what is overdue behind its breaker.
            Sweep = 3,
            /// Bring its retries forward to now.
            Release = 4,
        }
        /// Format 1 had 0 and 1 in this place, which is how the migration tells the events that it has not met.
        pub(crate) EventState as "event_state" {
            /// Every subscription that it matched has numbered it.
            Complete = 2,
            /// The same, from before format 3, with an id that its publisher chose and that is in no table.
            Named = 3,
            /// Some of the subscriptions that it matched have yet to number it.
            Incomplete = 4,
            /// A copy from the archive, under a key of its own, so that it stands for no id.
            Restored = 5,
        }
        /// Why a delivery is pending, or last was. All but a new one take the room that replays have.
        pub(crate) Cause as "cause" {
            New = 0,
            Replay = 1,
            /// It is a new one that has come back after a rebuild.
            Rebuild = 2,
        }
        /// What follows a `JournalHeader`.
        pub(crate) JournalKind as "journal_kind" {
            /// The `DeliveryKey` of each that was settled or replayed.
            Deliveries = 0,
            /// The subscription's id.
            SubscriptionDeleted = 1,
            /// An `UnmatchedHeader`, and the hash of each event.
            Unmatched = 2,
            /// An `Erasure`, as JSON.
            Erased = 3,
            /// The tenant.
            TenantDeleted = 4,
            /// A `Numbering`, and the `DeliveryKey` of each that was numbered.
            Numbered = 5,
            /// For each, a `Fact` and its value.
            Facts = 6,
            /// Nothing follows these two, between which lies the first copy.
            Seeding = 7,
            Seeded = 8,
            /// An `ArchivedBacklog`.
            Backlog = 9,
            /// A `Numbering`.
            Opened = 10,
            /// An entry of the audit trail, as JSON.
            Audited = 11,
            /// For each tenant, a `MeteredHeader` and the `DayCounts` to add.
            Metered = 12,
            /// The `Counters` of each subscription whose counts have changed.
            Counted = 13,
        }

        pub(crate) FactKind as "fact_kind" {
            Removed = 0,
            String = 1,
            /// Of a hash.
            Field = 2,
            /// Of a sorted set. Its value is its score.
            Member = 3,
            /// Its owner is the name of its list.
            Item = 4,
            /// A subscription's.
            State = 5,
        }

        /// How far a partition's recovery has got.
        pub Phase as "phase" {
            Open = 0,
            /// It may be older than it was, or is being rebuilt.
            Closed = 1,
            /// Producers offer again what they hold.
            Settling = 2,
            /// Its subscriptions skip the numbers that they may have given.
            Skipping = 3,
        }

        /// Why deliveries are taken back from the archive.
        pub Purpose as "purpose" {
            Replay = 0,
            Unpark = 1,
            /// They were pending when Redis was lost.
            Restore = 2,
        }
        pub(crate) StatusFilter as "status_filter" {
            Any = 0,
            One = 1,
            Undelivered = 2,
            /// Pending or failed.
            Unsuccessful = 3,
        }
        pub(crate) PayloadState as "payload_state" {
            Whole = 0,
            Erased = 1,
            /// Only operators may read it.
            Canceled = 2,
            CanceledAndErased = 3,
        }
        pub(crate) Compression as "compression" {
            None = 0,
            Zstd = 1,
        }
        /// What has been reported of a subscription's present run of failures.
        pub Warning as "warning" {
            None = 0,
            Failing = 1,
            /// It is soon to be disabled.
            Expiring = 2,
        }
        /// What a tenant is told by mail. Each is a bit.
        pub Stage as "stage" {
            Failing = 1,
            Expiring = 2,
            Disabled = 4,
            Overflowed = 8,
            Recovered = 16,
        }
        /// What a subscription's pending deliveries wait for.
        pub Hold as "hold" {
            None = 0,
            Unconfirmed = 1,
            Breaker = 2,
            Window = 3,
            Batch = 4,
            Order = 5,
            Retry = 6,
            Rate = 7,
            /// All sending is paused.
            Installation = 8,
        }
        /// What became of an event that was offered for numbering.
        pub Admission as "admission" {
            Accepted = 0,
            Repeated = 1,
            Unmatched = 2,
            /// A subscription that it matched cannot be read, so it took no number at all.
            Unreadable = 3,
            /// The routes have changed; match it again.
            Stale = 4,
            /// Held back at a cap.
            AtCap = 5,
            /// Did not fit in this step.
            Deferred = 6,
            /// Its tenant has its share of memory, in a backlog that is about to shrink.
            Draining = 7,
            /// Its id is remembered from an event with another type or payload.
            IdReused = 8,
            /// Its tenant's remembered ids are at their share.
            IdsFull = 9,
            /// Only the archive can tell whether its id is that of a parked event.
            AskArchive = 10,
            /// RabbitMQ must first be told how many events have been numbered.
            Unwitnessed = 11,
            /// It must wait until the partition is open.
            Later = 12,
            /// Its tenant has not been made again since the installation started over.
            Orphaned = 13,
            /// Its id is remembered, but only the archive could tell whether it is the same event, and that is away.
            IdInDoubt = 14,
        }
        /// What the archive has under an event's id.
        pub Archived as "archived" {
            NotAsked = 0,
            Nothing = 1,
            Same = 2,
            /// An event with another type or payload.
            Other = 3,
            /// It did not answer.
            Away = 4,
        }
        /// What is to become of a request's deliveries.
        pub Disposition as "disposition" {
            Delivered = 0,
            Retry = 1,
            /// Failed, with no retry left.
            Exhausted = 2,
            /// Failed in a way that no retry would fix.
            Fatal = 3,
            /// Failed, and the subscription is to be disabled.
            Gone = 4,
            /// Never sent, so it costs no attempt.
            Unsent = 5,
            /// The same, because a payload in it has been erased.
            Erased = 6,
        }
        /// What an attempt says about the endpoint as a whole.
        pub EndpointHealth as "endpoint_health" {
            Answered = 0,
            /// No connection, or an answer that says it is overloaded or down.
            Down = 1,
            TimedOut = 2,
        }
        pub(crate) ActionCode as "action" {
            Pause = 0,
            Resume = 1,
            Disable = 2,
            Delete = 3,
            Probe = 4,
            Ask = 5,
            Confirm = 6,
            Unsubscribe = 7,
        }
        /// How a change to a subscription went.
        pub(crate) ResultCode as "result" {
            Done = 0,
            Missing = 1,
            /// Another subscription has one of its unique texts.
            Taken = 2,
            /// Someone else changed it first.
            Changed = 3,
            TooMany = 4,
            Unconfirmed = 5,
            /// The notice is from before its last change.
            Outdated = 6,
            /// Its backlog must be skipped first.
            Busy = 7,
            /// It is disabled or unconfirmed.
            Stopped = 8,
            /// The tenant is at its share of memory.
            OverShare = 9,
        }
        pub(crate) ItemKind as "item_kind" {
            Link = 0,
            /// A sign-in to the console or the portal.
            Visit = 1,
            /// A sign-in with a key.
            KeySession = 2,
            Reply = 3,
            Reservation = 4,
            /// Leads from an id or a secret of a caller's own to its key.
            Pointer = 5,
            ReadOnlyVisit = 6,
            /// A reply to the admin, about this tenant.
            AdminReply = 7,
        }
        /// What becomes of a new item whose tenant is at its share.
        pub(crate) AtShare as "at_share" {
            Refuse = 0,
            /// The oldest of its kind make room.
            Displace = 1,
            /// Something else bounds its kind.
            Keep = 2,
        }
        pub IdTable as "id_table" {
            Recent = 0,
            /// Those of events that may be pending in the archive alone.
            Parked = 1,
        }
        pub(crate) LookupBy as "lookup_by" {
            Id = 0,
            Tenant = 1,
            Sids = 2,
            Listing = 3,
        }
        /// Subscriptions that are listed across tenants.
        pub Listing as "listing" {
            /// Its last attempt failed.
            Failing = 0,
            Disabled = 1,
            Paused = 2,
        }
        /// Whose an event's id is.
        pub Reservation as "reservation" {
            /// The caller's.
            Own = 0,
            /// Another caller's, whose event has yet to be numbered.
            Contested = 1,
            /// An event with that id has been numbered, and the caller holds no reservation.
            Used = 2,
            /// No one's, but the tenant's ids are at their share.
            OverShare = 3,
        }
        pub(crate) MarkMode as "mark_mode" {
            Read = 0,
            /// Write only if there is no marker.
            Create = 1,
            Set = 2,
        }
    }
    number {
        delivery::Status as "delivery_status" {
            Pending = 0,
            Delivered = 1,
            Failed = 2,
            Skipped = 3,
        }
        OnExhausted as "on_exhausted" {
            Fail = 0,
            Disable = 1,
            Delete = 2,
        }
    }
}

impl StatusFilter {
    pub fn of(statuses: Statuses) -> (Self, delivery::Status) {
        match statuses {
            Statuses::Any => (Self::Any, delivery::Status::Pending),
            Statuses::One(status) => (Self::One, status),
            Statuses::Undelivered => (Self::Undelivered, delivery::Status::Pending),
            Statuses::Unsuccessful => (Self::Unsuccessful, delivery::Status::Pending),
        }
    }

    pub fn with(self, status: delivery::Status) -> Statuses {
        match self {
            Self::Any => Statuses::Any,
            Self::One => Statuses::One(status),
            Self::Undelivered => Statuses::Undelivered,
            Self::Unsuccessful => Statuses::Unsuccessful,
        }
    }
}

impl Hold {
    /// As the API shows it.
    pub fn reason(self) -> Option<String> {
        let (name, ..) = Self::VARIANTS.iter().find(|(.., hold)| *hold == self && self != Self::None)?;
        Some(name.to_lowercase())
    }
}
