//! A Sentinel, and a pair of servers under it.

use crate::{
    servers::{OwnRedis, new_folder, new_port, query},
    until,
};
use std::{collections::HashMap, process::Command};
use tallyhook::dev::{process::Process, servers::find_program};

pub struct Sentinel {
    pub port: u16,
    _process: Process,
}

impl Sentinel {
    /// It calls the primary `main`.
    pub async fn watching(primary: &OwnRedis, replicas: usize) -> Self {
        let folder = new_folder("sentinel");
        let port = new_port();
        let settings = format!(
            "bind 127.0.0.1\nport {port}\nsentinel monitor main 127.0.0.1 {} 1\n\
             sentinel down-after-milliseconds main 3000\nsentinel failover-timeout main 5000\n",
            primary.setup.port
        );
        std::fs::write(folder.join("sentinel.conf"), settings).unwrap();
        until("replication", async || primary.ask("INFO replication").matches("state=online").count() == replicas)
            .await;
        let mut command = Command::new(find_program("redis-server").unwrap());
        command.arg(folder.join("sentinel.conf")).arg("--sentinel");
        let sentinel = Self { port, _process: Process::spawn(&mut command, &folder.join("log")).unwrap() };
        sentinel.knows(replicas).await;
        sentinel
    }

    /// Waits until it has this many replicas to choose from.
    async fn knows(&self, replicas: usize) {
        let url = format!("redis://127.0.0.1:{}", self.port);
        let is_fit =
            |replica: &&HashMap<String, String>| replica["flags"] == "slave" && replica["master-link-status"] == "ok";
        let count = || {
            let known: Vec<_> = query(&url, &["SENTINEL", "REPLICAS", "main"]).unwrap_or_default();
            known.iter().filter(is_fit).count()
        };
        until("the sentinel", async || count() == replicas).await;
    }
}

/// A primary and a replica, neither with persistence.
pub struct Pair {
    pub primary: OwnRedis,
    replica: OwnRedis,
    sentinel: Sentinel,
}

impl Pair {
    pub async fn start() -> Self {
        let [primary, replica] = [(); 2].map(|()| OwnRedis::volatile("repl-diskless-sync-delay 0"));
        replica.ask(&format!("REPLICAOF 127.0.0.1 {}", primary.setup.port));
        Self { sentinel: Sentinel::watching(&primary, 1).await, primary, replica }
    }

    pub fn url(&self) -> String {
        format!("redis+sentinel://127.0.0.1:{}/main", self.sentinel.port)
    }

    /// From now on the replica falls behind.
    pub async fn lag(&self) {
        self.sentinel.knows(1).await;
        self.replica.ask("CONFIG SET masterauth wrong");
        self.primary.query::<u64>(&["CLIENT", "KILL", "TYPE", "replica"]).unwrap();
    }

    /// Once the primary has been killed, waits for the failover, and brings it back as the replica.
    pub async fn fail_over(&mut self) {
        let role = || self.replica.query::<String>(&["INFO", "replication"]).unwrap_or_default();
        until("a new primary", async || role().contains("role:master")).await;
        std::mem::swap(&mut self.primary, &mut self.replica);
        self.replica.setup.settings += &format!("\nreplicaof 127.0.0.1 {}", self.primary.setup.port);
        self.replica.revive();
        self.replica.setup.settings = self.primary.setup.settings.clone();
    }
}
