//! What passes between Redis and the archive.

use crate::{
    Timestamp,
    audit::AuditEntry,
    delivery::{Attempt, Numbered, Status},
    ids::EventHash,
    usage::Metered,
};
use serde::{Deserialize, Serialize};
use std::{ops::RangeInclusive, sync::Arc};

/// Names one event for good. An id may be used again once it is forgotten, so this has the time of intake too.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct EventKey(pub [u8; 16]);

impl EventKey {
    pub const HASH_BYTES: usize = 10;

    pub fn new(hash: EventHash, accepted_at: Timestamp) -> Self {
        let mut key = u128::from(accepted_at.0).to_be_bytes();
        key[..Self::HASH_BYTES].copy_from_slice(&hash.0[..Self::HASH_BYTES]);
        Self(key)
    }

    /// The keys of all the events that have had this hash.
    pub fn all_of(hash: EventHash) -> RangeInclusive<Self> {
        Self::new(hash, Timestamp(0))..=Self::new(hash, Timestamp(u64::MAX))
    }
}

#[derive(Debug, Clone, Default)]
pub struct EventRecord {
    pub key: EventKey,
    pub tenant: Arc<str>,
    /// Without its number and payload.
    pub event: Numbered,
    /// As Redis holds it, which may be compressed. Empty if it was not asked for.
    pub payload: Vec<u8>,
    /// Its sids and numbers, packed as Redis holds them.
    pub deliveries: Vec<u8>,
}

#[derive(Debug, Clone)]
pub struct DeliveryRecord {
    pub number: u64,
    pub status: Status,
    /// It was a replay that last made it pending.
    pub is_replay: bool,
    pub accepted_at: Timestamp,
    /// Of its payload.
    pub size: u32,
    pub attempts: Vec<Attempt>,
    /// `None` if its record is missing or damaged.
    pub event: Option<Arc<EventRecord>>,
}

#[derive(Debug, Clone)]
pub enum Change {
    /// A delivery was numbered, settled or replayed.
    Delivery {
        tenant: Arc<str>,
        subscription: Arc<str>,
        sid: u32,
        record: DeliveryRecord,
        /// 0 while it is pending.
        settled_at: Timestamp,
    },
    /// A number was given by a subscription that has been deleted since.
    Number {
        sid: u32,
        number: u64,
    },
    /// These numbers name no event.
    Hole {
        sid: u32,
        numbers: RangeInclusive<u64>,
    },
    /// The partition has now numbered this many events.
    Numbered(u64),
    Fact(Fact),
    /// The first copy begins, and whatever the archive had of the partition's state no longer holds.
    Seeding,
    Backlog(Backlog),
    Seeded,
    /// A recovery has ended, with any holes that it called for.
    Opened,
    /// One that matched no subscription.
    Event(Arc<EventRecord>),
    Erased(Erasure),
    SubscriptionDeleted(String),
    TenantDeleted(String),
    Audited(AuditEntry),
    Metered(Metered),
    /// A subscription's counts have come to these.
    Counted {
        sid: u32,
        counts: Counts,
    },
}

/// A key or a field of Redis that must outlast it.
#[derive(Debug, Clone)]
pub struct Fact {
    pub key: String,
    /// Empty for the whole key.
    pub field: String,
    /// If it is the state of a subscription.
    pub sid: Option<u32>,
    pub expires_at: Option<Timestamp>,
    /// As the store packs it. `None` if it has been removed.
    pub packed: Option<Vec<u8>>,
}

/// What a subscription has pending in the archive alone, as the first copy finds it.
#[derive(Debug, Clone)]
pub struct Backlog {
    pub subscription: String,
    pub sid: u32,
    pub last: u64,
    /// All of the first are pending, but for holes. Of the second, those are that the archive has as pending.
    pub parked: RangeInclusive<u64>,
    pub restoring: RangeInclusive<u64>,
}

/// What a subscription counts for the API to show.
#[derive(Debug, Clone, Copy, Default)]
pub struct Counts {
    pub sent: u64,
    pub failed: u64,
    pub last_sent: u64,
}

/// How far the archive has followed a subscription.
#[derive(Debug, Clone, Copy, Default)]
pub struct Progress {
    pub last: u64,
    /// The highest number whose day has been dropped.
    pub expired: u64,
    /// How many deliveries are pending, and the lowest of them.
    pub pending: u64,
    pub first_pending: u64,
    pub counts: Option<Counts>,
}

/// Stored in the journal as JSON.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Erasure {
    /// The event whose payload goes, if any does.
    pub event: Option<EventKey>,
    /// The deliveries whose responses go, each a subscription's id and a number.
    pub deliveries: Vec<(String, u64)>,
    /// The event is only canceled, so its payload and the responses stay.
    #[serde(default)]
    pub cancels: bool,
}

/// What an erased payload reads as.
pub const ERASED_PAYLOAD: &str = "null";

/// One entry of a partition's journal. Serials rise, but may leap at a recovery.
#[derive(Debug, Clone)]
pub struct JournalEntry {
    pub serial: u64,
    pub at: Timestamp,
    pub changes: Vec<Change>,
}

/// The oldest entries of one partition's journal.
#[derive(Debug, Clone)]
pub struct Journal {
    pub partition: u16,
    pub term: u32,
    /// Redis's time when they were read.
    pub read_at: Timestamp,
    pub entries: Vec<JournalEntry>,
    /// About how large they are, with all that they name.
    pub bytes: usize,
    /// There are later ones.
    pub more: bool,
    /// What the entries after these add to usage, unless the archive is far behind.
    pub later_usage: Vec<Metered>,
}

/// Runs of a subscription's numbers that only the archive has.
pub type Gaps = Vec<RangeInclusive<u64>>;
