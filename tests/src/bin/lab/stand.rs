//! One sender set up for measuring, and what Linux tells of its processes.

use crate::{
    load::{self, Load, Outcome},
    receiver::Receiver,
};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use std::{process::Command, time::Duration};
use tallyhook::dev::process::Process;
use tallyhook_store::IdTable;
use tallyhook_tests::{
    Api, Rig,
    outbox::Outbox,
    postgres::OwnPostgres,
    rig::Build,
    servers::{OwnRedis, RABBIT},
    until,
};

/// The user and system time that begin at this place among the numbers of `/proc/<pid>/stat`, in seconds.
fn seconds_at(pid: u32, place: usize) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).expect("the benchmark needs Linux");
    let after_name = stat.rsplit(')').next().unwrap().split_whitespace();
    after_name.skip(place).take(2).map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
}

/// Seconds of processor time that a process has used.
pub fn cpu(pid: u32) -> f64 {
    seconds_at(pid, 11)
}

/// The same for this program's children that have ended.
pub fn cpu_of_children() -> f64 {
    seconds_at(std::process::id(), 13)
}

/// A line of `/proc/<pid>/status`, in MB.
pub fn megabytes(pid: u32, name: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    status.split(name).nth(1).unwrap().split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1024.0 / 1e6
}

/// Each has a new Redis and new queues.
pub struct Stand {
    pub rig: Rig,
    pub receiver: Receiver,
    pub redis: OwnRedis,
    relay: Option<Process>,
}

impl Stand {
    fn new(receiver: Receiver) -> Self {
        Self::on(OwnRedis::start(""), receiver)
    }

    fn on(redis: OwnRedis, receiver: Receiver) -> Self {
        Self { rig: Rig::on(&RABBIT.setup.url(), &redis.url()), receiver, redis, relay: None }
    }

    pub async fn relay(copies: u64) -> Self {
        let mut stand = Self::new(Receiver::start(Duration::ZERO, None));
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["relay", &stand.rig.amqp_url, &stand.rig.namespace, &stand.receiver.url, &copies.to_string()]);
        let relay = stand.rig.spawn(command);
        until("the relay", async || stand.rig.logs().contains("ready")).await;
        stand.relay = Some(relay);
        stand
    }

    /// With the subscriptions that `load` needs, each with `settings`.
    pub async fn tallyhook(load: &Load, settings: Value, receiver: Receiver, environment: &[(&str, &str)]) -> Self {
        let mut stand = Self::new(receiver);
        environment.iter().for_each(|(name, value)| stand.rig.set(name, value));
        stand.serve(load, settings).await
    }

    /// As the docs recommend: with an archive, and a Redis that has no persistence.
    pub async fn recommended(load: &Load, postgres: &OwnPostgres) -> Self {
        let mut stand = Self::on(OwnRedis::volatile(""), Receiver::start(Duration::ZERO, None));
        stand.rig.set("archive_url", &postgres.setup.url());
        stand.serve(load, json!({})).await
    }

    pub async fn traced(load: &Load, collector: &str, share: &str) -> Self {
        let mut stand = Self::new(Receiver::start(Duration::ZERO, None));
        stand.rig.set_variable("OTEL_EXPORTER_OTLP_ENDPOINT", collector);
        stand.rig.set_variable("OTEL_TRACES_SAMPLER", "parentbased_traceidratio");
        stand.rig.set_variable("OTEL_TRACES_SAMPLER_ARG", share);
        stand.serve(load, json!({})).await
    }

    pub async fn with_outbox(load: &Load, postgres: &OwnPostgres) -> Self {
        let mut stand = Self::new(Receiver::start(Duration::ZERO, None));
        Outbox::create(&mut stand.rig, postgres).await;
        stand.serve(load, json!({})).await
    }

    pub async fn of_build(build: Build, redis: OwnRedis, environment: &[(&str, &str)], load: &Load) -> Self {
        let mut stand = Self::on(redis, Receiver::start(Duration::ZERO, None));
        stand.rig = stand.rig.built(build);
        environment.iter().for_each(|(name, value)| stand.rig.set(name, value));
        stand.serve(load, json!({})).await
    }

    async fn serve(self, load: &Load, settings: Value) -> Self {
        let mut stand = self;
        stand.rig.start("serve").await;
        let count = load.tenants * load.types * load.copies;
        stand
            .subscribe(count, |n| {
                let mut settings = settings.clone();
                (settings["url"], settings["topics"]) =
                    (json!(stand.receiver.url), json!([format!("t{}", n / load.tenants % load.types)]));
                (format!("tenant-{}", n % load.tenants), settings)
            })
            .await;
        for tenant in (0..load.tenants).filter(|_| load.route == load::Route::Svix) {
            stand.rig.api.call("PUT", &format!("/v1/tenants/tenant-{tenant}"), json!({})).await.expect(200);
        }
        if settings["dialect"] == "sns" || settings["dialect"] == "tabs" {
            let links = || stand.receiver.arrivals.lock().unwrap().confirmations.clone();
            until("confirmations", async || links().len() as u64 == count).await;
            for link in links() {
                Api::new(&link, "").get("").await.expect(200);
            }
        }
        stand
    }

    pub async fn usual(load: &Load) -> Self {
        Self::tallyhook(load, json!({}), Receiver::start(Duration::ZERO, None), &[]).await
    }

    pub async fn subscribe(&self, count: u64, each: impl Fn(u64) -> (String, Value)) {
        let mut api = self.rig.api.clone();
        api.http = reqwest::Client::builder().no_proxy().build().unwrap();
        let create = async |(tenant, settings): (String, Value)| drop(api.subscribe(&tenant, settings).await);
        stream::iter((0..count).map(each)).for_each_concurrent(64, create).await;
    }

    pub fn sender(&self) -> u32 {
        self.relay.as_ref().unwrap_or_else(|| &self.rig.nodes[0].process).id()
    }

    /// The outcome, and the microseconds for each delivery that the sender, Redis, RabbitMQ and this program used.
    pub async fn measure(&self, load: &Load) -> (Outcome, [f64; 4]) {
        let pids = [self.sender(), self.redis.process.id(), RABBIT.process.id(), std::process::id()];
        let before = pids.map(cpu);
        let outcome = load::run(&self.rig, &self.receiver, load).await;
        let spent = std::array::from_fn(|index| (cpu(pids[index]) - before[index]) * 1e6 / outcome.deliveries as f64);
        (outcome, spent)
    }

    pub fn redis_bytes(&self) -> f64 {
        let info: String = self.rig.redis(&["INFO", "memory"]);
        let number = |name: &str| info.split(name).nth(1).unwrap().lines().next().unwrap().parse::<f64>().unwrap();
        number("used_memory:") - number("mem_not_counted_for_evict:")
    }

    /// What the remembered ids of the load's tenants take of that.
    pub fn id_bytes(&self, load: &Load) -> f64 {
        let mut sizes = redis::pipe();
        for tenant in (0..load.tenants).map(|n| format!("tenant-{n}")) {
            let key = self.rig.key(&tenant, &format!("ids:{}:{tenant}", IdTable::Recent as u8));
            sizes.cmd("MEMORY").arg("USAGE").arg(key).arg("SAMPLES").arg(50);
        }
        let mut connection = redis::Client::open(self.redis.url()).unwrap().get_connection().unwrap();
        sizes.query::<Vec<Option<f64>>>(&mut connection).unwrap().into_iter().flatten().sum()
    }

    /// Those inside scripts too.
    pub fn redis_commands(&self) -> f64 {
        let info: String = self.rig.redis(&["INFO", "commandstats"]);
        info.split(":calls=").skip(1).map(|rest| rest.split(',').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    /// Redis times its scripts by the wall clock. At the highest priority it does not wait for a core, so that is their
    /// processor time. Only root may set it.
    pub fn time_scripts(&self, least_micros: u32) {
        if rustix::process::setpriority_process(rustix::process::Pid::from_raw(self.redis.process.id() as i32), -20)
            .is_err()
        {
            eprintln!("  Redis's priority cannot be raised, so its scripts' times include waiting for a core");
        }
        // Only now, since a long slow log counts as Redis's memory.
        self.redis.ask(&format!("CONFIG SET slowlog-log-slower-than {least_micros} slowlog-max-len 1000000"));
        self.redis.ask("SLOWLOG RESET");
    }

    /// The milliseconds of each command that has run for that long, with its script's name if it called one.
    pub fn script_times(&self) -> Vec<(Option<String>, f64)> {
        type Entry = (u64, u64, f64, Vec<Vec<u8>>, String, String);
        let script = |words: &[Vec<u8>]| {
            let function = String::from_utf8_lossy(words.get(1).filter(|_| words[0] == b"FCALL")?);
            Some(function.splitn(3, '_').last()?.to_owned())
        };
        let entries: Vec<Entry> = self.rig.redis(&["SLOWLOG", "GET", "-1"]);
        entries.into_iter().map(|(_, _, micros, words, ..)| (script(&words), micros / 1000.0)).collect()
    }

    /// Ends the sender, and deletes what it left on the servers.
    pub async fn clear(mut self) {
        (self.relay, self.rig.nodes) = (None, Vec::new());
        let amqp = self.rig.amqp().await;
        for queue in ["events", "waiting", "witness", "jobs", "rejected"] {
            amqp.channel.queue_delete(format!("{}.{queue}", amqp.namespace).into(), Default::default()).await.unwrap();
        }
        self.redis.kill();
        std::fs::remove_dir_all(&self.redis.setup.folder).unwrap();
    }

    pub async fn once(self, load: &Load) -> (Outcome, [f64; 4]) {
        let measured = self.measure(load).await;
        self.clear().await;
        measured
    }
}
