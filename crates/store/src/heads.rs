//! Whether subscriptions have got new events, for many at once.

use crate::{
    Result, Store,
    schema::{codec::Record, layouts::DeliveryKey, scripts},
};

const HEADS_AT_ONCE: usize = 500;

/// A subscription's sid, and the last number that its feed had.
pub type Head = (u32, u64);

pub struct HeadsChecked {
    /// Those that are the last no more, or whose subscription is gone.
    pub moved: Vec<Head>,
    /// The rest need no other look for as long as this stays the same. `None` if they do.
    pub version: Option<u64>,
}

impl Store {
    /// With no heads, it only reads the version.
    pub async fn check_heads(&self, partition: u16, heads: &[Head]) -> Result<HeadsChecked> {
        let mut moved = Vec::new();
        let mut versions = Vec::new();
        // One script after the other, so that deliveries get their turn in between.
        for some in heads.chunks(HEADS_AT_ONCE).chain(heads.is_empty().then_some(heads)) {
            let packed = some.iter().flat_map(|&(sid, number)| DeliveryKey { sid, number }.to_bytes()).collect();
            let reply = self.run(self.call(partition, scripts::WatchHeads { heads: packed })).await?.value;
            moved.extend(reply.moved.iter().filter_map(|place| some.get(*place as usize)));
            versions.push((!reply.withholds).then_some(reply.numbered));
        }
        Ok(HeadsChecked { moved, version: versions.into_iter().min().flatten() })
    }
}
