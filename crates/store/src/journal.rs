//! The journal: what the archive has yet to copy.

use crate::{
    Error, Reply, Result, Store,
    attempts::unpack_attempts,
    events::unpack_record,
    schema::{
        codec::{Codec, Record},
        codes::JournalKind,
        layouts::{Delivery, DeliveryKey, JournalHeader, Journaled, UnmatchedEvent, UnmatchedHeader},
        scripts::{self, JournalRead},
    },
};
use std::{collections::HashMap, sync::Arc};
use tallyhook_core::{
    Timestamp,
    archived::{Change, DeliveryRecord, EventRecord, Journal, JournalEntry},
    delivery::Status,
};

/// What to tell Redis once the archive has a journal's entries.
pub struct Receipt {
    partition: u16,
    last: JournalHeader,
    /// By sid, the highest parked number among them.
    parked: HashMap<u32, u64>,
}

struct Subscription {
    first_parked: u64,
    tenant: Arc<str>,
    id: Arc<str>,
}

/// Matches the keys in a reply's entries with the records that came with them.
struct Reader<R> {
    records: R,
    /// By hash: the key's value, until it is first needed and read.
    unread: HashMap<Vec<u8>, Option<Vec<u8>>>,
    events: HashMap<Vec<u8>, Option<Arc<EventRecord>>>,
    subscriptions: HashMap<u32, Subscription>,
    parked: HashMap<u32, u64>,
}

impl<R: Iterator<Item = Option<Vec<u8>>>> Reader<R> {
    /// `None` for one that is deleted or pending again. In the second case a later entry will have it.
    fn delivery(&mut self, key: DeliveryKey) -> Option<Change> {
        let delivery = Delivery::from_bytes(&self.records.next()??)?;
        let Subscription { first_parked, tenant, id } = self.subscriptions.get(&key.sid)?;
        let tenant = tenant.clone();
        let subscription = id.clone();
        if key.number >= *first_parked {
            self.parked.entry(key.sid).and_modify(|last| *last = key.number.max(*last)).or_insert(key.number);
        } else if delivery.status == Status::Pending {
            return None;
        }
        let record = DeliveryRecord {
            number: key.number,
            status: delivery.status,
            accepted_at: Timestamp(delivery.accepted),
            size: delivery.size,
            attempts: unpack_attempts(&delivery.attempts),
            event: self.event(&tenant, &delivery.event),
        };
        Some(Change::Delivery { tenant, subscription, record })
    }

    fn event(&mut self, tenant: &Arc<str>, hash: &[u8]) -> Option<Arc<EventRecord>> {
        if let Some((hash, raw)) = self.unread.remove_entry(hash) {
            self.events.insert(hash, raw.and_then(|raw| unpack_record(tenant, &raw)).map(Arc::new));
        }
        self.events.get(hash)?.clone()
    }

    fn changes(&mut self, kind: JournalKind, mut body: &[u8]) -> Vec<Change> {
        match kind {
            JournalKind::Deliveries => DeliveryKey::each(body).filter_map(|key| self.delivery(key)).collect(),
            JournalKind::Unmatched => {
                let tenant = UnmatchedHeader::read(&mut body).unwrap_or_default().tenant.into();
                UnmatchedEvent::each(body).filter_map(|one| self.event(&tenant, &one.hash)).map(Change::Event).collect()
            }
            JournalKind::Erased => serde_json::from_slice(body).into_iter().map(Change::Erased).collect(),
            JournalKind::TenantDeleted => vec![Change::TenantDeleted(String::from_utf8_lossy(body).into())],
            JournalKind::SubscriptionDeleted => vec![Change::SubscriptionDeleted(String::from_utf8_lossy(body).into())],
        }
    }
}

fn read(partition: u16, Reply { now, value: read }: Reply<JournalRead>) -> Option<(Journal, Receipt)> {
    let subscription = |raw: &Vec<u8>| {
        let Journaled { sid, first_parked, tenant, id } = Record::from_bytes(raw)?;
        Some((sid, Subscription { first_parked, tenant: tenant.into(), id: id.into() }))
    };
    let mut reader = Reader {
        records: read.records.into_iter(),
        unread: read.hashes.into_iter().zip(read.events).collect(),
        events: HashMap::new(),
        subscriptions: read.subscriptions.iter().map(subscription).collect::<Option<_>>()?,
        parked: HashMap::new(),
    };
    let mut entries = Vec::new();
    let mut last = JournalHeader::default();
    for mut entry in read.entries.iter().map(Vec::as_slice) {
        last = JournalHeader::read(&mut entry)?;
        entries.push(JournalEntry {
            serial: last.serial,
            at: Timestamp(last.at),
            changes: reader.changes(last.kind, entry),
        });
    }
    let journal = Journal { partition, read_at: now, entries, more: read.more };
    Some((journal, Receipt { partition, last, parked: reader.parked }))
}

impl Store {
    /// The oldest entries of each partition's journal. It has none for this `reader` while another is at work on it.
    pub async fn journals(&self, partitions: &[u16], reader: &str) -> Vec<Result<(Journal, Receipt)>> {
        let call = |partition: &u16| self.call(*partition, scripts::ReadJournal { reader: reader.into() });
        // Only what replicas have, or a failover could take back what the archive has been told.
        let replies = self.run_all(partitions.iter().map(call).collect(), self.shared.config.replicas).await;
        let unreadable = |partition| Error::Unreadable(format!("the journal of partition {partition}"));
        partitions.iter().zip(replies).map(|(p, reply)| read(*p, reply?).ok_or_else(|| unreadable(p))).collect()
    }

    pub async fn trim_journals(&self, receipts: Vec<Receipt>) -> Result<()> {
        let call = |Receipt { partition, last, parked }| {
            let parked = parked.into_iter().map(|(sid, number)| DeliveryKey { sid, number }.to_bytes()).collect();
            self.call(partition, scripts::TrimJournal { serial: last.serial, at: last.at, parked })
        };
        self.run_all(receipts.into_iter().map(call).collect(), 0).await.into_iter().try_for_each(|one| one.map(drop))
    }
}
