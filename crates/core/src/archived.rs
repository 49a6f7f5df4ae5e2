//! What passes between Redis and the archive.

use crate::{
    Timestamp,
    delivery::{Attempt, Numbered, Status},
    ids::EventHash,
};
use serde::{Deserialize, Serialize};
use std::{ops::RangeInclusive, sync::Arc};

/// Names one event for good. An id may be used again once it is forgotten, so this has the time of intake too.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct EventKey(pub [u8; 16]);

impl EventKey {
    const HASH_BYTES: usize = 10;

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
    /// `Pending` for one that is parked.
    pub status: Status,
    pub accepted_at: Timestamp,
    /// Of its payload.
    pub size: u32,
    pub attempts: Vec<Attempt>,
    /// `None` if its record is missing or damaged.
    pub event: Option<Arc<EventRecord>>,
}

#[derive(Debug, Clone)]
pub enum Change {
    /// A delivery was settled or parked.
    Delivery {
        tenant: Arc<str>,
        subscription: Arc<str>,
        record: DeliveryRecord,
    },
    /// One that matched no subscription.
    Event(Arc<EventRecord>),
    Erased(Erasure),
    SubscriptionDeleted(String),
    TenantDeleted(String),
}

/// Stored in the journal as JSON.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Erasure {
    /// The event whose payload goes, if any does.
    pub event: Option<EventKey>,
    /// The deliveries whose responses go, each a subscription's id and a number.
    pub deliveries: Vec<(String, u64)>,
}

/// What an erased payload reads as.
pub const ERASED_PAYLOAD: &str = "null";

/// One entry of a partition's journal. Serials count up from 1.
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
    /// Redis's time when they were read.
    pub read_at: Timestamp,
    pub entries: Vec<JournalEntry>,
    /// There are later ones.
    pub more: bool,
}

/// Runs of a subscription's numbers that only the archive has.
pub type Gaps = Vec<RangeInclusive<u64>>;
