//! Whether anything has been written to Redis, which one command tells. While nothing is, nothing needs another look.

use crate::{Store, memory::info};
use std::time::{Duration, Instant};

/// Redis's counts start again when it does, and could come back to what they were.
const LONGEST_QUIET: Duration = Duration::from_secs(60);

pub struct Changes {
    store: Store,
    /// The counts when it last said yes, and when that was.
    seen: Option<(String, Instant)>,
}

impl Store {
    pub fn watch_changes(&self) -> Changes {
        Changes { store: self.clone(), seen: None }
    }
}

impl Changes {
    /// False only if no client has written anything since it last said yes, and that was within a minute.
    pub async fn any(&mut self) -> bool {
        let counts = self.counts().await;
        let is_same =
            |(before, at): &(String, Instant)| Some(before) == counts.as_ref() && at.elapsed() < LONGEST_QUIET;
        if self.seen.as_ref().is_some_and(is_same) {
            return false;
        }
        self.seen = counts.map(|counts| (counts, Instant::now()));
        true
    }

    /// For when the look that followed a yes has failed.
    pub fn forget(&mut self) {
        self.seen = None;
    }

    /// Not on a cluster, where one node that hangs would hold up the answer for all.
    async fn counts(&self) -> Option<String> {
        if self.store.shared.config.address.is_cluster() {
            return None;
        }
        let node = info(&self.store.link, &["persistence"]).await.ok()?.pop()?;
        let counts = ["rdb_changes_since_last_save", "rdb_last_save_time"].map(|name| node.text(name));
        (!counts[0].is_empty()).then(|| counts.join(" "))
    }
}
