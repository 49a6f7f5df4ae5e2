//! Bringing back the ids of the latest events after a rebuild, so that a repeat is dropped even without the archive.

use crate::{REMEMBER_IDS, Result, Store, events::hash_text, scripts};
use serde::{Deserialize, Serialize};
use tallyhook_core::{TenantId, Timestamp, ids::EventHash};

/// How far a partition has got with that. It goes through its tenants by name, and each one's events newest first.
#[derive(Clone, Serialize, Deserialize)]
pub struct Recall {
    /// The positions of the events whose ids are wanted.
    pub low: u64,
    pub high: u64,
    /// The last tenant that was begun; and if that is not through, the highest position that is left.
    pub tenant: String,
    pub left: Option<u64>,
}

impl Recall {
    pub(crate) fn ending_at(time: Timestamp) -> Self {
        let low = time.0.saturating_sub(REMEMBER_IDS.0) * 1000;
        Self { low, high: time.0 * 1000 + 999, tenant: String::new(), left: None }
    }

    pub(crate) fn to_text(&self) -> String {
        serde_json::json!(self).to_string()
    }
}

impl Store {
    /// `None` once it is through.
    pub async fn recall(&self, partition: u16) -> Result<Option<Recall>> {
        let text: Option<String> = self.run(self.read(partition, "HGET", "meta").arg("recall")).await?.value;
        Ok(text.and_then(|text| serde_json::from_str(&text).ok()))
    }

    pub async fn tenant_after(&self, partition: u16, after: &str) -> Result<Option<String>> {
        let next = self.read(partition, "ZRANGEBYLEX", "tenants").arg(format!("({after}"));
        Ok(self.run::<Vec<String>>(next.arg(&["+", "LIMIT", "0", "1"])).await?.value.pop())
    }

    /// Remembers these ids of the tenant in `next`, and moves the cursor there. With none, the recall ends.
    pub async fn recall_ids(&self, partition: u16, from: &Recall, next: Option<&Recall>, ids: &[&str]) -> Result<()> {
        let tenant = next.and_then(|next| TenantId::parse(&next.tenant).ok()).unwrap_or_default();
        let fingerprint = |id: &&str| self.id_fingerprint(&hash_text(EventHash::of(tenant.as_str(), id))).into();
        let script = scripts::RecallIds {
            cursor: from.to_text(),
            next: next.map(Recall::to_text).unwrap_or_default(),
            tenant: tenant.to_string(),
            fingerprints: ids.iter().map(fingerprint).collect(),
            limits: self.fresh_limits(partition).await,
        };
        self.run(self.call(partition, script)).await.map(drop)
    }
}
