//! Replies that are kept, so that a request which comes again with the same idempotency key does nothing twice.

use crate::{Result, Store};
use redis::Value;
use tallyhook_core::{Span, ids};

const PURPOSE: &str = "idempotency key";
/// How long a request that has died keeps its twins waiting.
const CLAIM_FOR: Span = Span::seconds(60);
const KEEP_FOR: Span = Span::hours(24);

pub enum Earlier {
    /// There was none, and the caller's request now has the key.
    None,
    Running,
    Replied(Vec<u8>),
}

impl Store {
    pub async fn claim_reply(&self, token: &str) -> Result<Earlier> {
        let (partition, key) = self.grant_place(PURPOSE, token);
        let call = self.plain(partition, "SET", &key).arg(&["", "NX", "GET", "PX"]).arg(CLAIM_FOR.0);
        Ok(match self.run_durably::<Option<String>>(call).await?.value {
            None => Earlier::None,
            Some(sealed) => self.shared.cipher.open(&key, &sealed).map_or(Earlier::Running, Earlier::Replied),
        })
    }

    pub async fn release_reply(&self, token: &str) -> Result<()> {
        self.revoke(&self.grant_id(PURPOSE, token)).await
    }

    pub async fn format_2_reply(&self, token: &str) -> Result<Option<Vec<u8>>> {
        let (partition, key) = self.grant_place(PURPOSE, token);
        let sealed: Option<String> = self.run(self.plain(partition, "GET", &key)).await?.value;
        Ok(sealed.and_then(|sealed| self.shared.cipher.open(&key, &sealed)))
    }

    /// Sealed, since it may hold a secret. Only the `most` newest of each owner are kept.
    pub async fn keep_reply(&self, token: &str, reply: &[u8], owner: &str, most: usize) -> Result<()> {
        let (partition, key) = self.grant_place(PURPOSE, token);
        let sealed = self.shared.cipher.seal(&key, reply);
        self.run_durably::<Value>(self.plain(partition, "SET", &key).arg(sealed).arg("PX").arg(KEEP_FOR.0)).await?;
        let (home, list) = (ids::place(owner, self.partitions()), format!("replies:{owner}"));
        let count: usize = self.run(self.plain(home, "RPUSH", &list).arg(format!("{partition} {key}"))).await?.value;
        self.run::<Value>(self.plain(home, "PEXPIRE", &list).arg(KEEP_FOR.0)).await?;
        if count > most
            && let Some(oldest) = self.run::<Option<String>>(self.plain(home, "LPOP", &list)).await?.value
            && let Some((Ok(partition), key)) = oldest.split_once(' ').map(|(partition, key)| (partition.parse(), key))
        {
            self.run::<Value>(self.plain(partition, "DEL", key)).await?;
        }
        Ok(())
    }
}
