//! The erasures and deletions that an archive has missed while it was detached.

use crate::{
    Result, Store,
    call::{Command, key_name},
    journal::read_ending,
    parse,
    schema::{codec::Codec, layouts::JournalHeader, scripts},
};
use tallyhook_core::{Timestamp, archived::Change};

const READ_AT_ONCE: usize = 200;

pub struct Missed {
    partition: u16,
    entries: Vec<Vec<u8>>,
    /// Each with when it was made.
    pub changes: Vec<(Timestamp, Change)>,
}

impl Store {
    /// The id of the archive that was last detached. Only that one can be told what it has missed.
    pub async fn detached(&self) -> Result<Option<String>> {
        // No script, since it is needed while Redis is being recovered too.
        let key = key_name(&self.shared.config.namespace, 0, "meta");
        let read = Command::ordinary(key.clone(), redis::cmd("HGET").arg(key).arg("detached").clone());
        parse(self.link.run(vec![read], 0).await.remove(0)?)
    }

    /// Some of a partition's, if it has any.
    pub async fn missed(&self, partition: u16) -> Result<Option<Missed>> {
        let first = self.read(partition, "ZRANGE", "missed").arg(0).arg(READ_AT_ONCE - 1).arg("WITHSCORES");
        let found: Vec<(Vec<u8>, u64)> = self.run(first).await?.value;
        let read = |(entry, at): &(Vec<u8>, u64)| {
            let mut body = entry.as_slice();
            let header = JournalHeader::read(&mut body)?;
            Some((Timestamp(*at), read_ending(header.kind, body)?))
        };
        let changes = found.iter().filter_map(read).collect();
        let entries = Vec::from_iter(found.into_iter().map(|(entry, _)| entry));
        Ok((!entries.is_empty()).then_some(Missed { partition, entries, changes }))
    }

    pub async fn clear_missed(&self, Missed { partition, entries, .. }: Missed) -> Result<()> {
        self.run(self.call(partition, scripts::ClearMissed { entries })).await.map(drop)
    }
}
