//! How full Redis is, and how much of that is charged to tenants.

use crate::{
    Error, Result, Store,
    call::{Command, key_name},
    link::Link,
    parse,
    schema::{codec::Record, layouts},
};
use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};
use tallyhook_core::health::lock;

/// How old a reading may be for those who only need it roughly.
const FRESH_FOR: Duration = Duration::from_secs(1);

/// From this share of the budget on, nothing is taken in and nothing comes back from the archive.
pub const FULL_AT: f64 = 0.95;

/// Shares of the budget between which history goes before its time.
pub const TRIM_FROM: f64 = 0.80;
pub const TRIM_TO: f64 = 0.75;

/// For a Redis that does not say how much memory it has.
const NO_BUDGET: u64 = u64::MAX / 100;

/// What INFO answered.
pub(crate) struct Info(pub String);

impl Info {
    pub fn text(&self, name: &str) -> &str {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or_default().trim()
    }

    pub fn number(&self, name: &str) -> u64 {
        self.text(name).parse().unwrap_or_default()
    }

    pub fn memory(&self, budget: Option<u64>) -> Memory {
        // Without `maxmemory`, half the machine leaves room for the fork that rewrites the log.
        let available = match (self.number("maxmemory"), self.number("total_system_memory")) {
            (0, 0) => NO_BUDGET,
            (0, machine) => budget.unwrap_or(machine / 2),
            (limit, _) => limit / 10 * 9,
        };
        let budget = budget.unwrap_or(available).min(available);
        // Trimming does not free scripts' garbage, so it goes against the room between the budget and `maxmemory`.
        let headroom = self.number("maxmemory").checked_sub(budget).unwrap_or(u64::MAX);
        let transient = self.number("mem_not_counted_for_evict") + self.counted_lua_memory().min(headroom);
        Memory { used: self.number("used_memory").saturating_sub(transient), budget }
    }

    /// The part of `used_memory` that is Lua's. Valkey, and Redis before 7.4, count none of it.
    fn counted_lua_memory(&self) -> u64 {
        let version = self.text("redis_version").split('.').map_while(|part| part.parse::<u32>().ok());
        if version.ge([7, 4]) { self.number("used_memory_vm_total") } else { 0 }
    }
}

pub(crate) async fn info(link: &Link, sections: &[&str]) -> Result<Vec<Info>> {
    let replies = link.on_primaries(redis::cmd("INFO").arg(sections).clone()).await.map_err(|error| match error {
        Error::Unavailable(why) if why.starts_with("NOPERM") => Error::Unfit(
            "Redis's ACL forbids INFO to this user, and Tallyhook reads its memory from that. Add `+info` to the user's rules".into(),
        ),
        other => other,
    })?;
    replies.into_iter().map(|reply| parse(reply).map(Info)).collect()
}

/// A primary's memory, in bytes.
#[derive(Debug, Clone, Copy, Default)]
pub struct Memory {
    pub used: u64,
    pub budget: u64,
}

impl Memory {
    pub(crate) fn fuller(self, other: Self) -> Self {
        if other.share() >= self.share() { other } else { self }
    }

    pub fn has_budget(self) -> bool {
        self.budget != NO_BUDGET
    }

    pub fn share(self) -> f64 {
        self.used as f64 / self.budget.max(1) as f64
    }
}

/// What was last seen of a partition.
#[derive(Clone, Default)]
pub(crate) struct Reading {
    at: Option<Instant>,
    /// Tells its primary from the others.
    node: String,
    memory: Memory,
    /// All that its tenants are charged, but for history.
    charged: f64,
}

impl Store {
    /// The fullest primary's.
    pub async fn memory(&self) -> Result<Memory> {
        let nodes = info(&self.link, &["memory", "server"]).await?;
        let each = nodes.iter().map(|node| node.memory(self.shared.config.memory_budget));
        Ok(each.fold(Memory::default(), Memory::fuller))
    }

    /// Reads the memory of the primary that holds each of these partitions. Tenants' shares follow from it.
    pub async fn measure(&self, partitions: &[u16]) -> Vec<Result<Memory>> {
        let config = &self.shared.config;
        let cluster = config.address.is_cluster();
        let read = if cluster { partitions.to_vec() } else { Vec::from_iter(0..self.partitions()) };
        let meta = |partition: &u16| key_name(&config.namespace, *partition, "meta");
        let totals = |key: String| Command::ordinary(key.clone(), redis::cmd("HGET").arg(key).arg("totals").clone());
        let info = |key| Command::ordinary(key, redis::cmd("INFO").arg(&["memory", "server"]).clone());
        let infos = read.iter().take(if cluster { read.len() } else { 1 }).map(meta).map(info);
        let commands = read.iter().map(meta).map(totals).chain(infos);
        let mut replies = self.link.run(commands.collect(), 0).await;
        let infos: Vec<_> = replies.drain(read.len()..).map(|reply| parse(reply?).map(Info)).collect();
        let nodes: Vec<_> = infos
            .into_iter()
            .map(|info| info.map(|info| (info.text("run_id").to_owned(), info.memory(config.memory_budget))))
            .collect();
        let node_at = |index: usize| nodes[if cluster { index } else { 0 }].clone();

        let mut readings = lock(&self.shared.readings);
        for (index, (partition, totals)) in read.iter().zip(replies).enumerate() {
            let Ok((node, memory)) = node_at(index) else { continue };
            let totals = totals.and_then(parse::<Vec<u8>>).ok().and_then(|raw| layouts::Totals::from_bytes(&raw));
            let layouts::Totals { backlog, standing, .. } = totals.unwrap_or_default();
            let charged = backlog + standing;
            readings[usize::from(*partition)] = Reading { at: Some(Instant::now()), node, memory, charged };
        }
        (0..partitions.len()).map(|index| Ok(node_at(index)?.1)).collect()
    }

    /// Measures those of these partitions that have not been lately. One that fails keeps its last reading.
    pub async fn measure_if_stale(&self, partitions: &[u16]) {
        let is_stale =
            |p: &u16| lock(&self.shared.readings)[usize::from(*p)].at.is_none_or(|at| at.elapsed() > FRESH_FOR);
        let stale: Vec<_> = partitions.iter().copied().filter(is_stale).collect();
        if !stale.is_empty() {
            self.measure(&stale).await;
        }
    }

    /// A packed `Limits` for a partition, from the last readings.
    pub(crate) fn limits(&self, partition: u16) -> Vec<u8> {
        let readings = lock(&self.shared.readings);
        let own = &readings[usize::from(partition)];
        let budget = if own.at.is_some() { own.memory.budget } else { u64::MAX };
        let on_primary: f64 = readings.iter().filter(|other| other.node == own.node).map(|other| other.charged).sum();
        // A script knows its own partition's part better than any reading.
        self.shared.config.backlog.limits(budget, on_primary - own.charged).to_bytes()
    }

    /// The same, from readings that are recent.
    pub(crate) async fn fresh_limits(&self, partition: u16) -> Vec<u8> {
        self.measure_if_stale(&[partition]).await;
        self.limits(partition)
    }

    /// Its primary's, by the last reading.
    pub fn last_memory(&self, partition: u16) -> Memory {
        lock(&self.shared.readings)[usize::from(partition)].memory
    }

    /// For each primary that holds any of these partitions, all that it holds, by the last readings.
    pub(crate) fn primaries_of(&self, partitions: &[u16]) -> Vec<Vec<u16>> {
        let readings = lock(&self.shared.readings);
        let mut primaries = BTreeMap::<_, Vec<_>>::new();
        for (partition, reading) in (0..).zip(readings.iter()).filter(|(_, reading)| reading.at.is_some()) {
            primaries.entry(&reading.node).or_default().push(partition);
        }
        primaries.into_values().filter(|all| all.iter().any(|partition| partitions.contains(partition))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scripts_garbage_is_left_out_where_redis_counts_it_and_has_room_for_it() {
        let used = |version: &str, maxmemory: u64| {
            let text =
                format!("redis_version:{version}\nused_memory:800\nused_memory_vm_total:300\nmaxmemory:{maxmemory}");
            Info(text).memory(Some(900)).used
        };
        assert_eq!(
            [used("7.2.4", 0), used("7.4.0", 0), used("8.0.6", 2000), used("8.0.6", 1000)],
            [800, 500, 500, 700]
        );
    }
}
