//! The journal: what the archive has yet to copy.

use crate::{
    Call, Error, Reply, Result, Store,
    attempts::unpack_attempts,
    events::unpack_record,
    loss::hole_numbers,
    schema::{
        codec::{Codec, Record},
        codes::{Cause, FactKind, JournalKind, SubscriptionStatus},
        constants::STATE_SIZE_2,
        layouts::{
            self, ArchivedBacklog, Counters, Delivery, DeliveryKey, JournalHeader, Numbering, State, UnmatchedEvent,
            UnmatchedHeader,
        },
        scripts::{self, JournalRead},
    },
    usage::read_metered,
};
use std::{collections::HashMap, sync::Arc};
use tallyhook_core::{
    Timestamp,
    archived::{Backlog, Change, Counts, DeliveryRecord, EventRecord, Fact, Journal, JournalEntry},
    delivery::Status,
    recovery::Mark,
};

/// What to tell Redis once the archive has a journal's entries.
pub struct Receipt {
    pub partition: u16,
    term: u32,
    count: usize,
    serial: u64,
    /// For each subscription that parks or withholds, its highest number among them.
    copied: HashMap<u32, u64>,
}

impl Receipt {
    /// For entries that the archive did not take. It only ends the reader's turn.
    pub fn cancelled(self) -> Self {
        Self { count: 0, ..self }
    }
}

#[derive(PartialEq, Eq)]
pub enum Seeding {
    Moved,
    /// The journal has to be copied first.
    Waiting,
    Done,
}

struct Subscription {
    first_parked: u64,
    is_withholding: bool,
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
    copied: HashMap<u32, u64>,
}

impl<R: Iterator<Item = Option<Vec<u8>>>> Reader<R> {
    /// `None` for one that is deleted.
    fn delivery(&mut self, key: &DeliveryKey) -> Option<Change> {
        let delivery = Delivery::from_bytes(&self.records.next()??)?;
        let Subscription { first_parked, is_withholding, tenant, id } = self.subscriptions.get(&key.sid)?;
        let tenant = tenant.clone();
        let subscription = id.clone();
        if *is_withholding || key.number >= *first_parked {
            self.copied.entry(key.sid).and_modify(|last| *last = key.number.max(*last)).or_insert(key.number);
        }
        let record = DeliveryRecord {
            number: key.number,
            status: delivery.status,
            is_replay: delivery.cause == Cause::Replay,
            accepted_at: Timestamp(delivery.accepted),
            size: delivery.size,
            attempts: unpack_attempts(&delivery.attempts),
            event: self.event(&tenant, &delivery.event),
        };
        let settled_at = Timestamp(if delivery.status == Status::Pending { 0 } else { delivery.time });
        Some(Change::Delivery { tenant, subscription, sid: key.sid, record, settled_at })
    }

    /// Should the deletion of a subscription be lost, it must still know which numbers it has given.
    fn numbered(&mut self, mut body: &[u8]) -> Vec<Change> {
        let count = Numbering::read(&mut body).unwrap_or_default().count;
        let change =
            |key: DeliveryKey| self.delivery(&key).unwrap_or(Change::Number { sid: key.sid, number: key.number });
        DeliveryKey::each(body).map(change).chain([Change::Numbered(count)]).collect()
    }

    fn event(&mut self, tenant: &Arc<str>, hash: &[u8]) -> Option<Arc<EventRecord>> {
        if let Some((hash, raw)) = self.unread.remove_entry(hash) {
            self.events.insert(hash, raw.and_then(|raw| unpack_record(tenant, &raw)).map(Arc::new));
        }
        self.events.get(hash)?.clone()
    }

    fn changes(&mut self, kind: JournalKind, mut body: &[u8]) -> Vec<Change> {
        match kind {
            JournalKind::Deliveries => DeliveryKey::each(body).filter_map(|key| self.delivery(&key)).collect(),
            JournalKind::Numbered => self.numbered(body),
            JournalKind::Facts => std::iter::from_fn(|| read_fact(&mut body)).flat_map(with_its_hole).collect(),
            JournalKind::Seeding => vec![Change::Seeding],
            JournalKind::Seeded => vec![Change::Seeded],
            JournalKind::Backlog => ArchivedBacklog::each(body).map(backlog).collect(),
            JournalKind::Opened => [self.numbered(body), vec![Change::Opened]].concat(),
            JournalKind::Audited => Vec::from_iter(serde_json::from_slice(body).ok().map(Change::Audited)),
            JournalKind::Metered => read_metered(body).map(Change::Metered).collect(),
            JournalKind::Counted => Counters::each(body).map(counted).collect(),
            JournalKind::Unmatched => {
                let tenant = UnmatchedHeader::read(&mut body).unwrap_or_default().tenant.into();
                UnmatchedEvent::each(body).filter_map(|one| self.event(&tenant, &one.hash)).map(Change::Event).collect()
            }
            JournalKind::Erased | JournalKind::TenantDeleted | JournalKind::SubscriptionDeleted => {
                Vec::from_iter(read_ending(kind, body))
            }
        }
    }
}

/// An erasure or a deletion.
pub(crate) fn read_ending(kind: JournalKind, body: &[u8]) -> Option<Change> {
    let name = || String::from_utf8_lossy(body).into();
    match kind {
        JournalKind::Erased => serde_json::from_slice(body).ok().map(Change::Erased),
        JournalKind::TenantDeleted => Some(Change::TenantDeleted(name())),
        JournalKind::SubscriptionDeleted => Some(Change::SubscriptionDeleted(name())),
        _ => None,
    }
}

fn read_fact(rest: &mut &[u8]) -> Option<Fact> {
    let whole = *rest;
    let layouts::Fact { kind, expires, length, key, field, .. } = layouts::Fact::read(rest)?;
    rest.split_off(..length as usize)?;
    let packed = (kind != FactKind::Removed).then(|| whole[..whole.len() - rest.len()].to_vec());
    let sid = field.parse().ok().filter(|_| key == "state");
    Some(Fact { key, field, sid, expires_at: Timestamp::unless_zero(expires), packed })
}

fn with_its_hole(fact: Fact) -> impl Iterator<Item = Change> {
    let hole = fact.key.strip_prefix("holes:").and_then(|sid| {
        let last = str::from_utf8(fact_value(fact.packed.as_ref()?)).ok()?.parse().ok()?;
        Some(Change::Hole { sid: sid.parse().ok()?, numbers: hole_numbers(&fact.field, last)? })
    });
    [Change::Fact(fact)].into_iter().chain(hole)
}

pub(crate) fn fact_value(mut packed: &[u8]) -> &[u8] {
    layouts::Fact::read(&mut packed);
    packed
}

fn backlog(ArchivedBacklog { sid, last, first_parked, restore_next, restore_last, id }: ArchivedBacklog) -> Change {
    let restoring = restore_next.max(1)..=if restore_next > 0 { restore_last } else { 0 };
    Change::Backlog(Backlog { subscription: id, sid, last, parked: first_parked..=last, restoring })
}

fn counted(Counters { sid, sent, failed, last_sent }: Counters) -> Change {
    Change::Counted { sid, counts: Counts { sent, failed, last_sent } }
}

fn read(partition: u16, Reply { now, mark, value: read }: Reply<JournalRead>) -> Option<(Journal, Receipt)> {
    let bytes = read.records.iter().chain(&read.events).flatten().chain(&read.entries).map(Vec::len).sum();
    let mut subscriptions = HashMap::new();
    for (sid, raw) in read.sids.into_iter().zip(read.states) {
        // One from format 2 lacks the last fields.
        let state = raw.and_then(|raw| State::from_bytes(&[raw, vec![0; State::SIZE - STATE_SIZE_2]].concat()));
        let Some(state) = state.filter(|state| state.status != SubscriptionStatus::Deleted) else { continue };
        let subscription = Subscription {
            first_parked: state.last - state.parked + 1,
            is_withholding: state.unsafe_serial > mark.archived.max(mark.waived),
            tenant: state.tenant.into(),
            id: state.id.into(),
        };
        subscriptions.insert(sid, subscription);
    }
    let mut reader = Reader {
        records: read.records.into_iter(),
        unread: read.hashes.into_iter().zip(read.events).collect(),
        events: HashMap::new(),
        subscriptions,
        copied: HashMap::new(),
    };
    let mut entries = Vec::new();
    for mut entry in read.entries.iter().map(Vec::as_slice) {
        let JournalHeader { serial, at, kind } = JournalHeader::read(&mut entry)?;
        entries.push(JournalEntry { serial, at: Timestamp(at), changes: reader.changes(kind, entry) });
    }
    let term = mark.term;
    let serial = entries.last().map_or(0, |entry| entry.serial);
    let receipt = Receipt { partition, term, count: entries.len(), serial, copied: reader.copied };
    let later_usage = read.later_usage.iter().flat_map(|body| read_metered(body)).collect();
    Some((Journal { partition, term, read_at: now, entries, bytes, more: read.more, later_usage }, receipt))
}

impl Store {
    /// The oldest entries of each partition's journal, up to a serial. It has none for this `reader` while another is
    /// at work on it.
    pub async fn journals(&self, wanted: &[(u16, u64)], reader: &str) -> Vec<Result<(Journal, Receipt)>> {
        let call = |&(partition, through): &(u16, u64)| {
            self.call(partition, scripts::ReadJournal { reader: reader.into(), through })
        };
        // Only what replicas have, or a failover could take back what the archive has been told.
        let replies = self.run_all(wanted.iter().map(call).collect(), self.shared.config.replicas).await;
        let unreadable = |partition| Error::Unreadable(format!("the journal of partition {partition}"));
        wanted.iter().zip(replies).map(|((p, _), reply)| read(*p, reply?).ok_or_else(|| unreadable(p))).collect()
    }

    /// Returns the partitions in which that let deliveries go.
    pub async fn trim_journals(&self, receipts: Vec<Receipt>, reader: &str) -> Result<Vec<u16>> {
        let call = |Receipt { partition, term, count, serial, copied }| {
            let copied = copied.into_iter().map(|(sid, number)| DeliveryKey { sid, number }.to_bytes()).collect();
            self.call(partition, scripts::TrimJournal { reader: reader.into(), count, serial, term, copied })
        };
        self.release(receipts.into_iter().map(call).collect()).await
    }

    /// Stops waiting for the archive to have these partitions' journals up to their marks. Returns the same.
    pub async fn waive(&self, marks: &[(u16, Mark)]) -> Result<Vec<u16>> {
        let call = |(partition, mark): &(u16, Mark)| {
            self.call(*partition, scripts::Waive { serial: mark.serial, term: mark.term })
        };
        self.release(marks.iter().map(call).collect()).await
    }

    async fn release(&self, mut calls: Vec<Call<scripts::Released>>) -> Result<Vec<u16>> {
        let mut ready = Vec::new();
        while !calls.is_empty() {
            let partitions = Vec::from_iter(calls.iter().map(|call| call.partition));
            for (partition, reply) in partitions.into_iter().zip(self.run_all(std::mem::take(&mut calls), 0).await) {
                let released = reply?.value;
                ready.extend((released.ready > 0).then_some(partition));
                calls.extend(released.more.then(|| self.call(partition, scripts::Waive { serial: 0, term: 0 })));
            }
        }
        Ok(ready)
    }

    /// Takes one step of putting in the journal what Redis had before that began.
    pub async fn seed(&self, partition: u16, may_begin: bool) -> Result<Seeding> {
        let step = self.run(self.call(partition, scripts::Seed { may_begin })).await?.value;
        Ok(match (step.done, step.must_wait) {
            (true, _) => Seeding::Done,
            (_, true) => Seeding::Waiting,
            _ => Seeding::Moved,
        })
    }
}
