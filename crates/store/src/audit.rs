//! The audit trail. It belongs to the whole installation, and so to partition 0.

use crate::{Result, Store, scripts};
use serde_json::json;
use tallyhook_core::audit::{AuditEntry, AuditQuery};

const MOST_ENTRIES: u64 = 20_000;
/// An entry takes about 500 bytes, so the trail takes no more than a fiftieth of the memory budget.
const BUDGET_PER_ENTRY: u64 = 25_000;
const READ_AT_ONCE: usize = 500;

impl Store {
    /// Each `source` has a fair share of the trail that Redis keeps. It is safe to repeat.
    pub async fn add_audit(&self, source: &str, entry: &AuditEntry) -> Result<()> {
        self.measure_if_stale(&[0]).await;
        let budget = Some(self.last_memory(0).budget).filter(|budget| *budget > 0);
        let most = budget.map_or(MOST_ENTRIES, |budget| MOST_ENTRIES.min(budget / BUDGET_PER_ENTRY));
        let script =
            scripts::AddAudit { source: source.into(), id: entry.id.clone(), entry: json!(entry).to_string(), most };
        self.run_durably(self.call(0, script)).await.map(drop)
    }

    /// What Redis keeps while there is no archive.
    pub async fn audit(&self, query: &AuditQuery<'_>) -> Result<Vec<AuditEntry>> {
        let (low, mut high) = query.bounds();
        let mut found = Vec::new();
        while found.len() < query.limit {
            let range = [format!("({high}"), format!("({low}")];
            let call = self.read(0, "ZREVRANGEBYLEX", "audit").arg(&range).arg("LIMIT").arg(0).arg(READ_AT_ONCE);
            let members: Vec<String> = self.run(call).await?.value;
            let entries = members.iter().filter_map(|member| serde_json::from_str(member.split_once(' ')?.1).ok());
            found.extend(entries.filter(|entry| query.admits(entry)));
            let Some(last) = members.get(READ_AT_ONCE - 1) else { break };
            high = last.split(' ').next().unwrap_or_default().into();
        }
        found.truncate(query.limit);
        Ok(found)
    }
}
