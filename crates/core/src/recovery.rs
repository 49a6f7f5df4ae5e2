//! What is known of a partition outside Redis, by which its going back in time is told.

use serde::{Deserialize, Serialize};

/// How far a partition has got. No field ever falls, except when Redis goes back in time.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Mark {
    /// How many times it has been recovered.
    pub term: u32,
    /// Of its journal: the last that was given, the last that the archive has, and the last that was not waited for.
    pub serial: u64,
    pub archived: u64,
    pub waived: u64,
    /// How many events it has numbered.
    pub numbered: u64,
    pub last_sid: u32,
}

impl Mark {
    pub fn highest(self, other: Self) -> Self {
        Self {
            term: self.term.max(other.term),
            serial: self.serial.max(other.serial),
            archived: self.archived.max(other.archived),
            waived: self.waived.max(other.waived),
            numbered: self.numbered.max(other.numbered),
            last_sid: self.last_sid.max(other.last_sid),
        }
    }

    pub fn is_behind(self, other: Self) -> bool {
        self.term < other.term || self.serial < other.serial
    }
}

/// What a process tells RabbitMQ. Stored as JSON: a new field needs a default.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Testimony {
    /// That of the data in Redis.
    pub epoch: String,
    /// By partition.
    pub marks: Vec<Mark>,
    /// The latest sessions of producers that stopped with nothing in hand.
    pub ended: Vec<String>,
}

/// What it takes to open an installation's data.
#[derive(Debug, Clone)]
pub struct Identity {
    pub epoch: String,
    pub partitions: u16,
    /// The packed fact that holds the data key, sealed under the master key.
    pub data_key: Vec<u8>,
}
