//! Faults, injected on a seeded schedule into an installation under load.

use crate::{
    Rig,
    churn::Churn,
    ledger::{Audit, Inlet, Ledger},
    miscounts::Miscounts,
    outbox::Outbox,
    postgres::OwnPostgres,
    proxy::Proxy,
    sentinel::Pair,
    servers::{OwnRabbit, OwnRedis, RedisCluster, VOLATILE, control},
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
    /// The application's own PostgreSQL.
    Outbox,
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
    LaggingStandby,
    Lose(Loss),
    /// With every process killed at that moment.
    LoseAndKillAll(Loss),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    Wipe,
    OlderCopy,
    /// To a replica that lags.
    Failover,
    Shard,
}

/// With an archive, Redis has no persistence.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    RedisAlone,
    Archived,
    Sentinel,
    Cluster,
}

enum Redises {
    One(OwnRedis),
    Pair(Box<Pair>),
    Cluster(Box<RedisCluster>),
}

/// RabbitMQ 3.10 cannot start a queue again if it is killed within seconds of declaring it.
const QUEUES_LAST_AFTER: Duration = Duration::from_secs(20);
/// For so long, producers keep what it takes to give the same numbers again.
const NO_HOLE_WITHIN: Duration = Duration::from_secs(60);

pub const ARCHIVE_FAULTS: [Fault; 5] = [
    Fault::LaggingStandby,
    Fault::KillServer(Server::Postgres),
    Fault::FreezePostgres,
    Fault::Cut(Server::Postgres),
    Fault::Stall(Server::Postgres),
];

fn faults_of(layout: Layout) -> Vec<Fault> {
    let both_ways = |loss| vec![Fault::Lose(loss), Fault::LoseAndKillAll(loss)];
    match layout {
        Layout::Sentinel => both_ways(Loss::Failover),
        Layout::Cluster => both_ways(Loss::Shard),
        Layout::Archived => {
            [faults_of(Layout::RedisAlone), ARCHIVE_FAULTS.into(), both_ways(Loss::Wipe), both_ways(Loss::OlderCopy)]
                .concat()
        }
        Layout::RedisAlone => {
            let mut kinds = vec![
                Fault::MemoryAlarm,
                Fault::DeleteJobsQueue,
                Fault::FlushScripts,
                Fault::RedisFull,
                Fault::RollingRestart,
            ];
            kinds.extend(ROLES.into_iter().flat_map(|role| [Fault::Kill(role), Fault::Freeze(role)]));
            for server in [Server::Redis, Server::RabbitMq, Server::Outbox] {
                kinds.extend([Fault::KillServer(server), Fault::Cut(server), Fault::Stall(server)]);
            }
            kinds
        }
    }
}

/// Faults with how long each lasts. Every kind comes once before any comes again.
pub fn schedule(seed: u64, longest: Duration, layout: Layout) -> impl Iterator<Item = (Fault, Duration)> {
    let mut kinds = faults_of(layout);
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
    opened: Instant,
    churn: Churn,
    /// How many holes have been accounted for.
    holes: usize,
    violations: Vec<String>,
    redis: Redises,
    rabbit: OwnRabbit,
    application: OwnPostgres,
    postgres: Option<OwnPostgres>,
    /// In the order of `Server`.
    proxies: Vec<Proxy>,
}

impl Redises {
    async fn start(layout: Layout) -> Self {
        match layout {
            Layout::RedisAlone => Self::One(OwnRedis::start("")),
            Layout::Archived => Self::One(OwnRedis::volatile("")),
            Layout::Sentinel => Self::Pair(Box::new(Pair::start().await)),
            Layout::Cluster => Self::Cluster(Box::new(RedisCluster::start(VOLATILE).await)),
        }
    }

    /// The one that faults happen to.
    fn victim(&mut self) -> &mut OwnRedis {
        match self {
            Self::One(redis) => redis,
            Self::Pair(pair) => &mut pair.primary,
            Self::Cluster(cluster) => &mut cluster.nodes[0],
        }
    }
}

impl Arena {
    /// With an archive, Redis is given far less memory than the traffic needs.
    pub async fn open(rate: u64, layout: Layout) -> Self {
        let mut redis = Redises::start(layout).await;
        let rabbit = block_in_place(|| OwnRabbit::start(""));
        let postgres = (layout != Layout::RedisAlone).then(|| block_in_place(|| OwnPostgres::start("")));
        let mut proxies = vec![Proxy::to(redis.victim().setup.port).await, Proxy::to(rabbit.setup.port).await];
        let redis_url = match &redis {
            Redises::One(_) => format!("redis://127.0.0.1:{}", proxies[0].port),
            Redises::Pair(pair) => pair.url(),
            Redises::Cluster(cluster) => cluster.url.clone(),
        };
        let mut rig = Rig::on(&rabbit.setup.url(), &redis.victim().url())
            .with("redis_url", &redis_url)
            .with("amqp_url", &format!("amqp://127.0.0.1:{}", proxies[1].port));
        let application = block_in_place(|| OwnPostgres::start(""));
        Outbox::create(&mut rig, &application).await;
        proxies.push(Proxy::to(application.setup.port).await);
        rig.set("outbox_url", &application.url_at(proxies[Server::Outbox as usize].port));
        if let Some(postgres) = &postgres {
            proxies.push(Proxy::to(postgres.setup.port).await);
            rig.set("archive_url", &postgres.url_at(proxies[Server::Postgres as usize].port));
            rig = rig.with("memory_budget", "48MiB").with("subscription_backlog", "100KB");
        }
        let rig = rig.split().await;
        let ledger = Ledger::open(&rig, Inlet::of(&rig), rate).await;
        Self {
            // Without an archive, a full Redis gives up history.
            ledger: if postgres.is_some() {
                ledger.checking_feeds().with_followers()
            } else {
                ledger.checking_what_feeds_have()
            },
            opened: Instant::now(),
            churn: Churn::start(&rig.api),
            rig,
            slowest_refusal: Duration::ZERO,
            holes: 0,
            violations: Vec::new(),
            redis,
            rabbit,
            application,
            postgres,
            proxies,
        }
    }

    /// Injects a fault and ends it. Returns how long it then was until every subscription got new events.
    pub async fn suffer(&mut self, fault: Fault, lasting: Duration) -> Duration {
        let loses_redis = matches!(fault, Fault::Lose(_) | Fault::LoseAndKillAll(_) | Fault::KillServer(Server::Redis));
        let loses_redis = loses_redis && self.postgres.is_some();
        if loses_redis {
            self.account_for_holes(Some("faults that lost nothing".into())).await;
            // The promise is for one server at a time.
            let is_protected = async || self.rig.metric("partitions_unprotected").await == 0.0;
            until("the archive to catch up", is_protected).await;
        }
        match fault {
            Fault::Lose(loss) => self.lose(loss, lasting, false).await,
            Fault::LoseAndKillAll(loss) => self.lose(loss, lasting, true).await,
            Fault::LaggingStandby => {
                let primary = self.postgres.as_ref().unwrap();
                let standby = block_in_place(|| primary.lagging_standby());
                self.proxies[Server::Postgres as usize].switch_to(standby.setup.port);
                until("the standby to be noticed", async || self.rig.metric("archive_behind").await > 0.0).await;
                sleep(lasting).await;
                self.proxies[Server::Postgres as usize].switch_to(primary.setup.port);
                let folder = standby.setup.folder.clone();
                drop(standby);
                std::fs::remove_dir_all(folder).unwrap();
            }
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
            Fault::KillServer(server @ (Server::Postgres | Server::Outbox)) => {
                let postgres =
                    if server == Server::Outbox { &mut self.application } else { self.postgres.as_mut().unwrap() };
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
                if server == Server::RabbitMq {
                    sleep(QUEUES_LAST_AFTER.saturating_sub(self.opened.elapsed())).await;
                }
                if server == Server::Redis {
                    self.redis.victim().kill()
                } else {
                    self.rabbit.kill()
                }
                tokio::join!(self.admits_outage(server), sleep(lasting));
                block_in_place(|| {
                    if server == Server::Redis { self.redis.victim().revive() } else { self.rabbit.revive() }
                });
            }
            Fault::Cut(server) => self.proxies[server as usize].cut(),
            Fault::Stall(server) => {
                self.proxies[server as usize].stall(true);
                if lasting > Duration::from_secs(4) && matches!(server, Server::Redis | Server::RabbitMq) {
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
        if loses_redis {
            let may_skip = matches!(fault, Fault::LoseAndKillAll(_)) || lasting > NO_HOLE_WITHIN;
            self.account_for_holes((!may_skip).then(|| format!("{fault:?}"))).await;
        }
        recovery
    }

    /// Any new hole is a violation, if there is something to `blame` for it.
    async fn account_for_holes(&mut self, blame: Option<String>) {
        let before = std::mem::replace(&mut self.holes, self.ledger.holes().await);
        self.violations.extend(blame.filter(|_| self.holes > before).map(|blame| format!("holes after {blame}")));
    }

    async fn lose(&mut self, loss: Loss, lasting: Duration, kills_all: bool) {
        let backup = (loss == Loss::OlderCopy).then(|| self.redis.victim().back_up());
        if let Redises::Pair(pair) = &self.redis {
            pair.lag().await;
        }
        sleep(Duration::from_millis(200) + lasting / 4).await;
        let roles = if kills_all { self.rig.kill_all() } else { Vec::new() };
        self.redis.victim().kill();
        match &mut self.redis {
            Redises::Pair(pair) => pair.fail_over().await,
            redis => block_in_place(|| redis.victim().revive_with(backup.as_deref())),
        }
        for role in roles {
            self.rig.launch(&role);
        }
    }

    /// Ends the load, and checks all the books.
    pub async fn close(mut self, quiet: Duration) -> Audit {
        self.account_for_holes(Some("faults that lost nothing".into())).await;
        let (rounds, violations) = self.churn.close().await;
        let mut audit = self.ledger.close(quiet).await;
        audit.violations.extend(violations.into_iter().chain(self.violations));
        audit.violations.extend((rounds == 0).then(|| "no subscription was made meanwhile".into()));
        audit
    }

    pub async fn balances(self) {
        let folder = self.rig.folder.clone();
        let audit = self.close(crate::PATIENCE / 2).await;
        assert!(audit.violations.is_empty() && audit.deliveries > 0, "{audit:#?}\nin {}", folder.display());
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

    pub fn watch_usage(&self) -> Miscounts {
        Miscounts::watch(self.postgres.as_ref().unwrap().setup.url(), self.rig.namespace.clone())
    }

    /// How many lines all processes have logged.
    pub fn log_lines(&self) -> usize {
        self.rig.logs().lines().count()
    }
}
