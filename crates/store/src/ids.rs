//! Forgetting the ids of events, once no repeat of them can come.

use crate::{
    IdTable, Result, Store,
    events::HashText,
    schema::{
        codec::{Code, Codec},
        layouts::Fingerprint,
        scripts,
    },
};
use std::collections::HashMap;
use tallyhook_core::{Span, TenantId, Timestamp};

/// An id is remembered for at least this long.
pub const REMEMBER_IDS: Span = Span::minutes(10);
const TABLES_AT_ONCE: usize = 32;

/// A table that may hold ids which are old enough to go.
pub struct DueIds {
    pub tenant: TenantId,
    pub table: IdTable,
}

impl Store {
    pub(crate) fn id_fingerprint(&self, hash: &HashText) -> <Fingerprint as Codec>::Value {
        let keyed = self.shared.cipher.keyed_hash("event id", hash);
        std::array::from_fn(|index| keyed[index])
    }

    /// Says that a producer has been consuming this events queue for a while, with nothing in its way.
    pub async fn note_intake(&self, queue: u16) -> Result<()> {
        self.run(self.call(0, scripts::NoteIntake { queue: queue.into() })).await.map(drop)
    }

    /// The time up to which ids may be forgotten. While an events queue has no working consumer, RabbitMQ may still
    /// hold messages that were numbered, so their ids' time stands still.
    pub async fn id_cutoff(&self, queues: u16) -> Result<Timestamp> {
        let noted: HashMap<u16, u64> = self.run(self.read(0, "HGETALL", "intake")).await?.value;
        let earliest = noted.into_iter().filter(|(queue, _)| *queue < queues).map(|(_, time)| time).min();
        Ok(Timestamp(earliest.unwrap_or_default().saturating_sub(REMEMBER_IDS.0)))
    }

    /// Some of a partition's tables that are worth a sweep up to `cutoff`.
    pub async fn due_ids(&self, partition: u16, cutoff: Timestamp) -> Result<Vec<DueIds>> {
        let range = self.read(partition, "ZRANGE", "remembering").arg("-inf").arg(cutoff.0);
        let names: Vec<String> = self.run(range.arg(&["BYSCORE", "LIMIT", "0"]).arg(TABLES_AT_ONCE)).await?.value;
        let read = |name: &String| {
            let (table, tenant) = name.split_once(':')?;
            Some(DueIds { tenant: TenantId::parse(tenant).ok()?, table: IdTable::from_code(table.parse().ok()?)? })
        };
        Ok(names.iter().filter_map(read).collect())
    }

    /// Takes one step of sweeping each of a partition's tables, up to its own cutoff. `due` is the cutoff at which they
    /// were found.
    pub async fn forget_ids(&self, tables: &[(DueIds, Timestamp)], due: Timestamp) -> Result<()> {
        self.measure_if_stale(&Vec::from_iter(tables.first().map(|(due, _)| self.partition_of(&due.tenant)))).await;
        let call = |(DueIds { tenant, table }, cutoff): &(DueIds, Timestamp)| {
            let partition = self.partition_of(tenant);
            let limits = self.limits(partition);
            let tenant = tenant.to_string();
            self.call(partition, scripts::ForgetIds { tenant, which: *table, cutoff: cutoff.0, due: due.0, limits })
        };
        self.run_all(tables.iter().map(call).collect(), 0).await.into_iter().try_for_each(|reply| reply.map(drop))
    }
}
