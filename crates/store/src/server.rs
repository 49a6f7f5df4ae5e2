//! What Redis says about itself: whether it is fit to hold deliveries, and how full it is.

use crate::{Config, Error, Result, Store, call::Command, key_name, link::Link, parse};
use std::collections::HashMap;

struct Info(String);

impl Info {
    fn text(&self, name: &str) -> &str {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or_default().trim()
    }

    fn number(&self, name: &str) -> u64 {
        self.text(name).parse().unwrap_or_default()
    }

    fn memory(&self, budget: Option<u64>) -> Memory {
        // Without `maxmemory`, half the machine leaves room for the fork that rewrites the log.
        let available = match (self.number("maxmemory"), self.number("total_system_memory")) {
            (0, 0) => u64::MAX / 100,
            (0, machine) => budget.unwrap_or(machine / 2),
            (limit, _) => limit / 10 * 9,
        };
        let used = self.number("used_memory").saturating_sub(self.number("mem_not_counted_for_evict"));
        Memory { used, budget: budget.unwrap_or(available).min(available) }
    }
}

async fn info(link: &Link, section: &str) -> Result<Vec<Info>> {
    let replies = link.on_primaries(redis::cmd("INFO").arg(section).clone()).await?;
    replies.into_iter().map(|reply| parse(reply).map(Info)).collect()
}

/// The fullest primary's memory, in bytes.
#[derive(Debug, Clone, Copy, Default)]
pub struct Memory {
    pub used: u64,
    pub budget: u64,
}

impl Memory {
    fn fuller(self, other: Self) -> Self {
        if other.share() >= self.share() { other } else { self }
    }

    pub fn share(self) -> f64 {
        self.used as f64 / self.budget.max(1) as f64
    }
}

impl Store {
    pub async fn memory(&self) -> Result<Memory> {
        let nodes = info(&self.link, "memory").await?;
        let each = nodes.iter().map(|node| node.memory(self.shared.config.memory_budget));
        Ok(each.fold(Memory::default(), Memory::fuller))
    }

    /// The memory of the primary that holds each of these partitions.
    pub(crate) async fn memory_at(&self, partitions: impl Iterator<Item = u16>) -> Result<Vec<Memory>> {
        let config = &self.shared.config;
        if !config.address.is_cluster() {
            return Ok(vec![self.memory().await?; partitions.count()]);
        }
        let ask = |partition| {
            Command::ordinary(key_name(&config.namespace, partition, "meta"), redis::cmd("INFO").arg("memory").clone())
        };
        let replies = self.link.run(partitions.map(ask).collect(), 0).await;
        replies.into_iter().map(|reply| Ok(Info(parse(reply?)?).memory(config.memory_budget))).collect()
    }
}

/// A check of Redis's own settings. Each finding names its mend.
#[derive(Debug, Default)]
pub struct Server {
    pub version: String,
    pub memory: Memory,
    /// Tallyhook will not run with these.
    pub faults: Vec<String>,
    /// These put confirmed events at risk.
    pub warnings: Vec<String>,
}

impl Server {
    pub async fn inspect(config: &Config) -> Result<Self> {
        let link = Link::new(config.address.clone());
        let mut found = Self::default();
        for node in info(&link, "default").await? {
            found.review(&node, config);
        }
        let settings = redis::cmd("CONFIG").arg("GET").arg("*appendfsync*").clone();
        // Managed services may refuse CONFIG.
        for reply in link.on_primaries(settings).await.unwrap_or(vec![redis::Value::Nil]) {
            found.review_sync(&parse(reply).unwrap_or_default());
        }
        for list in [&mut found.faults, &mut found.warnings] {
            list.sort();
            list.dedup();
        }
        Ok(found)
    }

    /// The faults as one error.
    pub fn fitness(&self) -> Result<()> {
        if self.faults.is_empty() { Ok(()) } else { Err(Error::Unfit(self.faults.join(" "))) }
    }

    fn review(&mut self, node: &Info, config: &Config) {
        self.version = node.text("redis_version").to_owned();
        if self.version.split('.').next().and_then(|major| major.parse::<u32>().ok()).is_some_and(|major| major < 7) {
            self.faults.push(format!("Redis is version {}; upgrade it to 7.0 or later.", self.version));
        }
        self.memory = self.memory.fuller(node.memory(config.memory_budget));
        let policy = node.text("maxmemory_policy");
        if !matches!(policy, "noeviction" | "") {
            self.faults.push(format!(
                "Redis may evict deliveries, as its maxmemory-policy is {policy}. Set `maxmemory-policy noeviction`."
            ));
        }
        if node.text("aof_enabled") != "1" {
            self.warnings.push(
                "Redis keeps no append-only file, so a restart LOSES CONFIRMED EVENTS. Set `appendonly yes` and \
                 `appendfsync always`."
                    .into(),
            );
        }
        let replicas = node.number("connected_slaves");
        if replicas < config.replicas.into() {
            self.warnings.push(format!(
                "Redis has {replicas} replicas, so nothing moves. Add one, or lower TALLYHOOK_REDIS_REPLICAS."
            ));
        }
    }

    fn review_sync(&mut self, settings: &HashMap<String, String>) {
        match settings.get("appendfsync").map(String::as_str) {
            Some("always") => {}
            Some(other) => self.warnings.push(format!(
                "Redis does not sync every write (appendfsync is {other}), so a crash CAN LOSE CONFIRMED EVENTS \
                 and reuse numbers. Set `appendfsync always`."
            )),
            None => self.warnings.push(
                "Redis would not say whether it syncs every write. Make sure that `appendfsync always` is set.".into(),
            ),
        }
        if settings.get("no-appendfsync-on-rewrite").is_some_and(|value| value == "yes") {
            self.warnings
                .push("Redis stops syncing while it rewrites its log. Set `no-appendfsync-on-rewrite no`.".into());
        }
    }
}
