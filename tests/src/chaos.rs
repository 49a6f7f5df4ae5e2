//! Faults, injected on a seeded schedule into an installation under load.

use crate::{
    Rig,
    ledger::{Inlet, Ledger},
    postgres::OwnPostgres,
    proxy::Proxy,
    servers::{OwnRabbit, OwnRedis, control},
    until,
};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::SliceRandom};
use rustix::process::Signal;
use serde_json::json;
use std::time::{Duration, Instant};
use tokio::{task::block_in_place, time::sleep};

const ROLES: [&str; 4] = ["api", "producer", "scheduler", "deliverer"];

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Server {
    Redis,
    RabbitMq,
    Postgres,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    Kill(&'static str),
    Freeze(&'static str),
    KillServer(Server),
    Cut(Server),
    Stall(Server),
    FreezePostgres,
    MemoryAlarm,
    DeleteJobsQueue,
    FlushScripts,
    RedisFull,
    RollingRestart,
}

pub const ARCHIVE_FAULTS: [Fault; 4] = [
    Fault::KillServer(Server::Postgres),
    Fault::FreezePostgres,
    Fault::Cut(Server::Postgres),
    Fault::Stall(Server::Postgres),
];

/// Faults with how long each lasts. Every kind comes once before any comes again.
pub fn schedule(seed: u64, longest: Duration, with_archive: bool) -> impl Iterator<Item = (Fault, Duration)> {
    let mut kinds =
        vec![Fault::MemoryAlarm, Fault::DeleteJobsQueue, Fault::FlushScripts, Fault::RedisFull, Fault::RollingRestart];
    kinds.extend(ROLES.into_iter().flat_map(|role| [Fault::Kill(role), Fault::Freeze(role)]));
    kinds.extend(
        [Server::Redis, Server::RabbitMq]
            .into_iter()
            .flat_map(|s| [Fault::KillServer(s), Fault::Cut(s), Fault::Stall(s)]),
    );
    kinds.extend(ARCHIVE_FAULTS.iter().filter(|_| with_archive));
    let mut rng = StdRng::seed_from_u64(seed);
    let round = move || {
        kinds.shuffle(&mut rng);
        // Mostly short, now and then long enough to outlast a lease or a heartbeat.
        kinds.iter().map(|kind| (*kind, longest.mul_f64(rng.random::<f64>().powi(4)))).collect::<Vec<_>>()
    };
    std::iter::repeat_with(round).flatten()
}

/// An installation with servers of its own, reached through proxies. It needs a multi-threaded runtime.
pub struct Arena {
    pub rig: Rig,
    pub ledger: Ledger,
    /// The longest that the API took to answer 503.
    pub slowest_refusal: Duration,
    redis: OwnRedis,
    rabbit: OwnRabbit,
    postgres: Option<OwnPostgres>,
    /// In the order of `Server`.
    proxies: Vec<Proxy>,
}

impl Arena {
    /// With an archive, Redis is given far less memory than the traffic needs.
    pub async fn open(rate: u64, with_archive: bool) -> Self {
        let (redis, rabbit) = block_in_place(|| (OwnRedis::start(""), OwnRabbit::start("")));
        let postgres = with_archive.then(|| block_in_place(|| OwnPostgres::start("")));
        let mut proxies = vec![Proxy::to(redis.setup.port).await, Proxy::to(rabbit.setup.port).await];
        let mut rig = Rig::on(&rabbit.setup.url(), &redis.url())
            .with("redis_url", &format!("redis://127.0.0.1:{}", proxies[0].port))
            .with("amqp_url", &format!("amqp://127.0.0.1:{}", proxies[1].port));
        if let Some(OwnPostgres { setup, .. }) = &postgres {
            proxies.push(Proxy::to(setup.port).await);
            rig.set("archive_url", &setup.url().replace(&setup.port.to_string(), &proxies[2].port.to_string()));
            rig = rig.with("memory_budget", "48MiB").with("subscription_backlog", "100KB");
        }
        let rig = rig.split().await;
        Self {
            ledger: Ledger::open(&rig, Inlet::of(&rig), rate).await.checking_feeds(),
            rig,
            slowest_refusal: Duration::ZERO,
            redis,
            rabbit,
            postgres,
            proxies,
        }
    }

    /// Injects a fault and ends it. Returns how long it then was until every subscription got new events.
    pub async fn suffer(&mut self, fault: Fault, lasting: Duration) -> Duration {
        match fault {
            Fault::Kill(role) => {
                self.rig.stop(role, Signal::KILL).await;
                sleep(lasting / 4).await;
                self.rig.launch(role);
            }
            Fault::Freeze(role) => {
                self.rig.node(role).process.signal(Signal::STOP);
                sleep(lasting).await;
                self.rig.node(role).process.signal(Signal::CONT);
            }
            Fault::KillServer(Server::Postgres) => {
                let postgres = self.postgres.as_mut().unwrap();
                postgres.kill();
                sleep(lasting).await;
                block_in_place(|| postgres.revive());
            }
            Fault::FreezePostgres => {
                let postgres = self.postgres.as_mut().unwrap();
                postgres.signal(Signal::STOP);
                sleep(lasting).await;
                postgres.signal(Signal::CONT);
            }
            Fault::KillServer(server) => {
                if server == Server::Redis {
                    self.redis.kill()
                } else {
                    self.rabbit.kill()
                }
                tokio::join!(self.admits_outage(server), sleep(lasting));
                block_in_place(|| if server == Server::Redis { self.redis.revive() } else { self.rabbit.revive() });
            }
            Fault::Cut(server) => self.proxies[server as usize].cut(),
            Fault::Stall(server) => {
                self.proxies[server as usize].stall(true);
                if lasting > Duration::from_secs(4) && server != Server::Postgres {
                    tokio::join!(self.admits_outage(server), sleep(lasting));
                } else {
                    sleep(lasting).await;
                }
                self.proxies[server as usize].stall(false);
            }
            Fault::MemoryAlarm => {
                block_in_place(|| control(&self.rabbit.setup, &["set_vm_memory_high_watermark", "0"]));
                tokio::join!(self.admits_outage(Server::RabbitMq), sleep(lasting / 4));
                block_in_place(|| control(&self.rabbit.setup, &["set_vm_memory_high_watermark", "0.4"]));
            }
            Fault::DeleteJobsQueue => {
                let amqp = self.rig.amqp().await;
                let queue = format!("{}.jobs", self.rig.namespace);
                amqp.channel.queue_delete(queue.into(), Default::default()).await.unwrap();
            }
            Fault::FlushScripts => self.rig.redis(&["FUNCTION", "FLUSH"]),
            Fault::RedisFull => {
                self.rig.redis::<()>(&["CONFIG", "SET", "maxmemory", "1mb"]);
                until("intake to stop", async || self.rig.metric("intake_stopped").await > 0.0).await;
                sleep(lasting).await;
                self.rig.redis::<()>(&["CONFIG", "SET", "maxmemory", "0"]);
            }
            Fault::RollingRestart => self.roll().await,
        }
        let recovery = self.ledger.flows().await;
        // Also proves that no process has died.
        self.rig.ready().await;
        recovery
    }

    /// Waits until the API answers 503 for what needs this server, and its readiness fails.
    async fn admits_outage(&mut self, server: Server) {
        let api = self.rig.api.clone();
        let mut slowest = self.slowest_refusal;
        let refused = async || {
            let began = Instant::now();
            let answer = match server {
                Server::Redis => api.get("/v1/tenants/t0/subscriptions").await,
                _ => api.call("POST", "/v1/tenants/nobody/events", json!({ "type": "probe", "data": 0 })).await,
            };
            slowest = slowest.max(began.elapsed());
            answer.status == 503
        };
        until("the API to answer 503", refused).await;
        self.slowest_refusal = slowest;
        until("readiness to fail", async || self.rig.node("api").probe("/readyz").await.0 == 503).await;
    }

    async fn roll(&mut self) {
        let restarts = async {
            for role in ["deliverer", "producer", "scheduler", "deliverer", "api"] {
                assert!(self.rig.stop(role, Signal::TERM).await, "{role} did not exit with 0");
                self.rig.start(role).await;
            }
        };
        assert_eq!(self.ledger.repeats_from(restarts).await, 0, "a rolling restart repeated requests");
    }

    /// How many lines all processes have logged.
    pub fn log_lines(&self) -> usize {
        self.rig.logs().lines().count()
    }
}
