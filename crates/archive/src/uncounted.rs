//! What the archive has before it has its counts.
//!
//! A delivery is copied as it is then, which may be settled, while the journal's entries that count it come later. If
//! Redis is lost in between, that delivery is not sent again, and so would never be counted. So each watermark keeps
//! such counts until their entries arrive, and a rebuild adds what is left.

use crate::{Archive, Result, pool::Work, progress, usage};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashSet};
use tallyhook_core::{
    TenantId, Timestamp,
    archived::{Change, Counts, DeliveryRecord, JournalEntry},
    delivery::Status,
    usage::{Metered, Usage, day_of},
};
use tokio_postgres::{Client, types::Type};

/// All are written again with each copy. Only an archive that is far behind has more.
const MOST_KEPT: usize = 5000;

/// The millisecond in which it happened, the tenant, the sid, and whether it was in a replay.
type Place = (u64, String, u32, bool);
/// The events, delivered, failed and bytes.
type Outcomes = [u64; 4];

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Uncounted {
    outcomes: Vec<(Place, Outcomes)>,
    /// For a tenant and a day: the attempts, and those of replays.
    attempts: Vec<((String, u32), [u64; 2])>,
}

fn sums<K: Ord, const N: usize>(rows: impl IntoIterator<Item = (K, [u64; N])>) -> Vec<(K, [u64; N])> {
    let mut sums = BTreeMap::new();
    for (key, counts) in rows {
        let sum = sums.entry(key).or_insert([0; N]);
        *sum = std::array::from_fn(|index| sum[index] + counts[index]);
    }
    sums.into_iter().take(MOST_KEPT).collect()
}

fn outcome_of(record: &DeliveryRecord) -> Option<Outcomes> {
    match record.status {
        Status::Delivered => Some([0, 1, 0, record.size.into()]),
        Status::Failed => Some([0, 0, 1, 0]),
        Status::Pending | Status::Skipped => None,
    }
}

fn has_counts(entry: &JournalEntry) -> bool {
    matches!(entry.changes.first(), Some(Change::Metered(_) | Change::Counted { .. }))
}

impl Uncounted {
    pub fn from_text(text: &str) -> Self {
        serde_json::from_str(text).unwrap_or_default()
    }

    pub fn to_text(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }

    /// Takes the new entries of one copy, and the usage in those that came after it.
    pub fn follow(&mut self, entries: &[JournalEntry], later: &[Metered]) {
        if entries.is_empty() {
            return;
        }
        self.follow_outcomes(entries);
        // An attempt has been made whether or not its delivery goes again, so all of them count.
        let attempts = |one: &Metered| ((one.tenant.clone(), one.day), [one.usage.attempts, one.usage.replay_attempts]);
        self.attempts = sums(later.iter().map(attempts).filter(|(_, counts)| *counts != [0, 0]));
    }

    /// The last entry that has counts covers all that had happened by its time, since a copy ends with a whole
    /// millisecond.
    fn follow_outcomes(&mut self, entries: &[JournalEntry]) {
        let last = entries.iter().rposition(has_counts);
        let counted_to = last.map(|index| entries[index].at);
        let mut outcomes = std::mem::take(&mut self.outcomes);
        outcomes.retain(|((at, ..), _)| Some(Timestamp(*at)) > counted_to);
        let mut events = HashSet::new();
        let mut deliveries = HashSet::new();
        for (index, entry) in entries.iter().enumerate() {
            let is_later = Some(index) > last;
            let is_numbering = matches!(entry.changes.last(), Some(Change::Numbered(_)));
            for change in &entry.changes {
                let Change::Delivery { tenant, sid, record, settled_at, .. } = change else { continue };
                if is_later && is_numbering && events.insert(record.event.as_ref().map(|event| event.key)) {
                    outcomes.push(((entry.at.0, tenant.to_string(), *sid, false), [1, 0, 0, 0]));
                }
                // One that was settled before its entry was made is only being copied again.
                let is_ahead = *settled_at >= entry.at && (is_later || Some(*settled_at) > counted_to);
                let outcome = outcome_of(record).filter(|_| is_ahead && deliveries.insert((sid, record.number)));
                if let Some(counts) = outcome {
                    outcomes.push(((settled_at.0, tenant.to_string(), *sid, record.is_replay), counts));
                }
            }
        }
        self.outcomes = sums(outcomes);
    }

    fn metered(&self) -> Vec<Metered> {
        let outcomes = self.outcomes.iter().map(|&((at, ref tenant, _, is_replay), counts)| {
            let [events, delivered, failed, bytes] = counts;
            let usage = match is_replay {
                true => Usage { replayed: delivered, ..Usage::default() },
                false => Usage { events, delivered, failed, bytes, ..Usage::default() },
            };
            Metered { tenant: tenant.clone(), day: day_of(Timestamp(at)), usage }
        });
        let attempts = self.attempts.iter().map(|&((ref tenant, day), [attempts, replay_attempts])| {
            let usage = Usage { attempts, replay_attempts, ..Usage::default() };
            Metered { tenant: tenant.clone(), day, usage }
        });
        outcomes.chain(attempts).filter(|one| one.tenant != TenantId::SYSTEM).collect()
    }

    /// By sid.
    fn counts(&self) -> BTreeMap<u32, Counts> {
        let mut all = BTreeMap::<_, Counts>::new();
        for ((at, _, sid, _), [_, delivered, failed, _]) in &self.outcomes {
            let counts = all.entry(*sid).or_default();
            counts.sent += delivered;
            counts.failed += failed;
            counts.last_sent = counts.last_sent.max(*at);
        }
        all
    }
}

impl Archive {
    /// For a partition that is being rebuilt, whose journal is gone.
    pub async fn count_uncounted(&self, partition: u16) -> Result<()> {
        let own = format!("epoch = $1 AND partition = {partition}");
        let take = format!(
            "UPDATE watermarks SET uncounted = DEFAULT \
             FROM (SELECT uncounted AS old FROM watermarks WHERE {own} FOR UPDATE) before WHERE {own} RETURNING old"
        );
        let work = async |client: &Client| {
            let row = client.query_typed_opt(&take, &[(&self.pool.epoch(), Type::TEXT)]).await?;
            let uncounted = row.map(|row| Uncounted::from_text(row.get(0))).unwrap_or_default();
            progress::add_counts(client, partition, uncounted.counts()).await?;
            usage::add(client, &Vec::from_iter(&uncounted.metered())).await
        };
        self.pool.transaction(Work::Write, work).await
    }
}
