//! What the archive has before it has its counts.
//!
//! A delivery is copied as it is then, which may be settled, while the journal's entry that counts it comes later. If
//! Redis is lost in between, that delivery is not sent again, and so would never be counted. So each watermark keeps
//! such counts until their entries arrive, and a rebuild adds what is left.

use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashSet};
use tallyhook_core::{
    TenantId, Timestamp,
    archived::{Change, DeliveryRecord, JournalEntry},
    delivery::Status,
    usage::{Metered, Usage, day_of},
};

/// All are written again with each copy. Only an archive that is far behind has more.
const MOST_KEPT: usize = 1000;

/// By the millisecond in which it happened, and the tenant.
#[derive(Default)]
pub(crate) struct Uncounted(BTreeMap<(u64, String), Usage>);

/// The time, the tenant, and the events, delivered, failed, attempts and bytes.
#[derive(Serialize, Deserialize)]
struct Row(u64, String, [u64; 5]);

fn settlement(record: &DeliveryRecord) -> Option<Usage> {
    let attempts = u64::from(!record.attempts.is_empty());
    match record.status {
        _ if record.attempts.iter().any(|attempt| attempt.is_manual) => None,
        Status::Delivered => Some(Usage { delivered: 1, attempts, bytes: record.size.into(), ..Usage::default() }),
        Status::Failed => Some(Usage { failed: 1, attempts, ..Usage::default() }),
        Status::Pending | Status::Skipped => None,
    }
}

impl Uncounted {
    pub fn from_text(text: &str) -> Self {
        let read = |Row(at, tenant, [events, delivered, failed, attempts, bytes])| {
            ((at, tenant), Usage { events, delivered, failed, attempts, bytes, ..Usage::default() })
        };
        Self(serde_json::from_str::<Vec<Row>>(text).unwrap_or_default().into_iter().map(read).collect())
    }

    pub fn to_text(&self) -> String {
        let rows = self.0.iter().take(MOST_KEPT).map(|((at, tenant), one)| {
            Row(*at, tenant.clone(), [one.events, one.delivered, one.failed, one.attempts, one.bytes])
        });
        serde_json::to_string(&Vec::from_iter(rows)).unwrap_or_default()
    }

    pub fn into_metered(self) -> impl Iterator<Item = Metered> {
        self.0.into_iter().map(|((at, tenant), usage)| Metered { tenant, day: day_of(Timestamp(at)), usage })
    }

    fn add(&mut self, at: Timestamp, tenant: &str, usage: Usage) {
        if tenant != TenantId::SYSTEM {
            *self.0.entry((at.0, tenant.into())).or_default() += usage;
        }
    }

    /// Takes the entries of one copy. The last that has counts covers all that had happened by its time, since a copy
    /// ends with a whole millisecond.
    pub fn follow(&mut self, entries: &[JournalEntry]) {
        let last = entries.iter().rposition(|entry| matches!(entry.changes.first(), Some(Change::Metered(_))));
        let counted_to = last.map(|index| entries[index].at);
        self.0.retain(|(at, _), _| Some(Timestamp(*at)) > counted_to);
        let mut events = HashSet::new();
        let mut deliveries = HashSet::new();
        for (index, entry) in entries.iter().enumerate() {
            let is_later = Some(index) > last;
            let is_numbering = matches!(entry.changes.last(), Some(Change::Numbered(_)));
            for change in &entry.changes {
                let Change::Delivery { tenant, sid, record, settled_at, .. } = change else { continue };
                if is_later && is_numbering && events.insert(record.event.as_ref().map(|event| event.key)) {
                    self.add(entry.at, tenant, Usage { events: 1, ..Usage::default() });
                }
                // One that was settled before its entry was made is only being copied again.
                let is_ahead = *settled_at >= entry.at && (is_later || Some(*settled_at) > counted_to);
                if let Some(usage) = settlement(record).filter(|_| is_ahead && deliveries.insert((sid, record.number)))
                {
                    self.add(*settled_at, tenant, usage);
                }
            }
        }
    }
}
