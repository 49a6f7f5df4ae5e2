//! One installation of Tallyhook: a namespace, its settings, and its processes.

use crate::{
    Api, PATIENCE,
    amqp::{Amqp, Outgoing},
    eventually,
    outbox::Outbox,
    postgres::OwnPostgres,
    servers::{self, RABBIT, REDIS, build_folder, new_folder, new_port},
};
use rustix::process::Signal;
use std::{
    collections::BTreeMap,
    io::Write,
    path::PathBuf,
    process::{Command, Stdio},
    time::Instant,
};
use tallyhook::dev::process::Process;
use tallyhook_core::{Span, ids};

pub const ADMIN_TOKEN: &str = "the-admin-token-of-the-tests";
pub const MASTER_KEY: &str = "dGhlIG1hc3RlciBrZXkgb2YgdGhlIHRlc3RzLi4uLi4=";
pub const PARTITIONS: u16 = 16;

/// Which `tallyhook` a rig starts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Build {
    Current,
    /// The last release of each stored format, which `make` builds from its commit.
    Format1,
    Format2,
}

impl Build {
    pub const RELEASED: [Self; 2] = [Self::Format1, Self::Format2];

    /// Where a release's source and programs are.
    pub fn folder(self) -> PathBuf {
        let commit = match self {
            Self::Current => panic!("the current build is no release"),
            Self::Format1 => "6fb0d6f",
            Self::Format2 => "fa1a6e5",
        };
        build_folder().with_file_name("releases").join(commit)
    }

    fn program(self) -> PathBuf {
        match self {
            Self::Current => build_folder().join("tallyhook"),
            released => released.folder().join(build_folder().file_name().unwrap()).join("tallyhook"),
        }
    }
}

pub struct Rig {
    pub namespace: String,
    pub folder: PathBuf,
    pub api: Api,
    pub nodes: Vec<Node>,
    /// Straight to the servers, whatever the product is told.
    pub amqp_url: String,
    pub redis_url: String,
    pub outbox: Option<Outbox>,
    settings: BTreeMap<String, String>,
    build: Build,
}

/// A running role.
pub struct Node {
    pub role: String,
    pub process: Process,
    pub metrics_port: u16,
}

/// What a command printed.
pub struct Ran {
    pub ok: bool,
    pub out: String,
    pub err: String,
}

impl Rig {
    /// On the shared servers, with nothing running yet.
    pub fn new() -> Self {
        Self::on(&RABBIT.setup.url(), &REDIS.url())
    }

    pub fn on(amqp_url: &str, redis_url: &str) -> Self {
        let namespace = format!("t{}", ids::random_text(8));
        let port = new_port();
        let api = Api::new(&format!("http://127.0.0.1:{port}"), ADMIN_TOKEN);
        let folder = new_folder("rig");
        let settings = BTreeMap::new();
        let rig = Self {
            namespace: namespace.clone(),
            folder,
            api,
            nodes: Vec::new(),
            amqp_url: amqp_url.into(),
            redis_url: redis_url.into(),
            outbox: None,
            settings,
            build: Build::Current,
        };
        [
            ("amqp_url", amqp_url),
            ("redis_url", redis_url),
            ("namespace", &namespace),
            ("listen", &format!("127.0.0.1:{port}")),
            ("admin_token", ADMIN_TOKEN),
            ("master_key", MASTER_KEY),
            ("allow_networks", "127.0.0.1/32"),
        ]
        .into_iter()
        .fold(rig, |rig, (name, value)| rig.with(name, value))
    }

    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.set(name, value);
        self
    }

    /// With an archive, and a Redis that keeps history for only a second.
    pub fn archived_in(self, postgres: &OwnPostgres) -> Self {
        self.with("archive_url", &postgres.setup.url()).with("retention", "1s").with("archive_retention", "48h")
    }

    pub fn has_archive(&self) -> bool {
        self.settings.get("TALLYHOOK_ARCHIVE_URL").is_some_and(|url| !url.is_empty())
    }

    /// If there is an archive, waits until it alone has this tenant's history and whatever is parked.
    pub async fn history_leaves_redis(&self, tenant: &str) {
        let lists = [
            format!("delivered:{tenant}"),
            format!("undelivered:{tenant}"),
            format!("unmatched:{tenant}"),
            "journal".into(),
        ];
        let held = || lists.iter().any(|list| self.redis(&["EXISTS", &self.key(tenant, list)]));
        crate::until("history to leave Redis", async || !self.has_archive() || !held()).await;
    }

    /// For the processes started from now on.
    pub fn built(mut self, build: Build) -> Self {
        self.build = build;
        self
    }

    /// For the processes started from now on. An empty value is none.
    pub fn set(&mut self, name: &str, value: &str) {
        self.settings.insert(format!("TALLYHOOK_{}", name.to_uppercase()), value.into());
    }

    /// A variable that is none of Tallyhook's own settings.
    pub fn set_variable(&mut self, name: &str, value: &str) {
        self.settings.insert(name.into(), value.into());
    }

    /// All roles in one process.
    pub async fn serve(self) -> Self {
        self.running(&["serve"]).await
    }

    /// Each role in its own process, with two deliverers.
    pub async fn split(self) -> Self {
        self.running(&["api", "producer", "scheduler", "deliverer", "deliverer"]).await
    }

    pub async fn running(mut self, roles: &[&str]) -> Self {
        for role in roles {
            self.launch(role);
        }
        self.ready().await;
        self
    }

    pub async fn ready(&mut self) {
        for node in &mut self.nodes {
            node.ready().await;
        }
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let program = self.build.program();
        assert!(program.exists(), "{} is not built; run the tests with `make test`", program.display());
        let mut command = Command::new(program);
        command.args(arguments).env_clear().envs(&self.settings).current_dir(&self.folder);
        command.env("PATH", std::env::var_os("PATH").unwrap_or_default()).env("HOME", &self.folder);
        command.env("TALLYHOOK_METRICS_LISTEN", "127.0.0.1:0");
        command
    }

    /// A client command, aimed at this rig's API.
    pub fn client(&self, arguments: &[&str]) -> Command {
        let mut command = self.command(arguments);
        command.env("TALLYHOOK_URL", &self.api.base).env("TALLYHOOK_TOKEN", ADMIN_TOKEN);
        command
    }

    /// Starts a process whose output goes to a file of its own.
    pub fn spawn(&self, mut command: Command) -> Process {
        let name = command.get_args().next().unwrap().to_string_lossy().into_owned();
        Process::spawn(&mut command, &self.folder.join(format!("{name}-{}.log", ids::random_text(4)))).unwrap()
    }

    /// Starts a role without waiting for it.
    pub fn launch(&mut self, role: &str) -> &mut Node {
        let mut command = self.command(&[role]);
        let metrics_port = new_port();
        command.env("TALLYHOOK_METRICS_LISTEN", format!("127.0.0.1:{metrics_port}"));
        self.nodes.push(Node { role: role.into(), process: self.spawn(command), metrics_port });
        self.nodes.last_mut().unwrap()
    }

    pub async fn start(&mut self, role: &str) {
        self.launch(role).ready().await;
    }

    /// The longest running process of a role.
    pub fn node(&mut self, role: &str) -> &mut Node {
        self.nodes.iter_mut().find(|node| node.role == role).unwrap()
    }

    /// Ends the longest running process of a role, and tells whether it exited with 0.
    pub async fn stop(&mut self, role: &str, signal: Signal) -> bool {
        let mut node = self.nodes.remove(self.nodes.iter().position(|node| node.role == role).unwrap());
        tokio::task::spawn_blocking(move || node.process.stop(signal).success()).await.unwrap()
    }

    pub async fn restart(&mut self, role: &str, signal: Signal) {
        self.stop(role, signal).await;
        self.start(role).await;
    }

    /// Kills every process at once. Returns their roles.
    pub fn kill_all(&mut self) -> Vec<String> {
        self.nodes.iter_mut().for_each(|node| node.process.signal(Signal::STOP));
        let kill = |mut node: Node| {
            node.process.stop(Signal::KILL);
            node.role
        };
        self.nodes.drain(..).map(kill).collect()
    }

    /// Waits until no journal has anything that the archive lacks.
    pub async fn is_copied(&self) {
        crate::until("the copy", async || !self.keys().iter().any(|key| key.ends_with(":journal"))).await;
    }

    /// Whether `doctor` says that Redis may be lost.
    pub async fn can_be_rebuilt(&self) -> bool {
        run(self.command(&["doctor"]), b"").await.out.contains("all that it takes to rebuild")
    }

    /// Everything that this rig's processes have printed.
    pub fn logs(&self) -> String {
        let files = std::fs::read_dir(&self.folder).unwrap().flatten().map(|entry| entry.path());
        let logs = files.filter(|path| path.extension().is_some_and(|ending| ending == "log"));
        logs.map(|path| std::fs::read_to_string(path).unwrap()).collect()
    }

    pub async fn amqp(&self) -> Amqp {
        Amqp::connect(&self.amqp_url, &self.namespace).await.unwrap()
    }

    pub fn redis<T: redis::FromRedisValue>(&self, words: &[&str]) -> T {
        servers::query(&self.redis_url, words).unwrap()
    }

    /// What Redis uses, without what comes and goes: replies on their way, and from version 7.4 the scripts' garbage.
    pub fn redis_bytes(&self) -> u64 {
        let info: redis::InfoDict = self.redis(&["INFO", "memory", "server"]);
        let version: String = info.get("redis_version").unwrap();
        let counts_lua = version.split('.').map(|part| part.parse::<u32>().unwrap()).ge([7, 4]);
        let bytes = |name| info.get::<u64>(name).unwrap();
        bytes("used_memory") - bytes("mem_clients_normal") - if counts_lua { bytes("used_memory_vm_total") } else { 0 }
    }

    /// The name of a key in the partition that holds a tenant.
    pub fn key(&self, tenant: &str, name: &str) -> String {
        format!("{}:{{{}}}:{name}", self.namespace, ids::place(tenant, PARTITIONS))
    }

    pub fn keys(&self) -> Vec<String> {
        self.redis(&["KEYS", &format!("{}:*", self.namespace)])
    }

    /// Moves this namespace's clock forward. Leases expire too, so nothing should be in flight.
    pub fn advance(&self, by: Span) {
        let mut pipeline = redis::pipe();
        for partition in 0..PARTITIONS {
            pipeline.hincr(format!("{}:{{{partition}}}:meta", self.namespace), "clock_offset", by.0);
        }
        let Some(hosts) = self.redis_url.strip_prefix("redis+cluster://") else {
            let mut redis = redis::Client::open(&*self.redis_url).unwrap().get_connection().unwrap();
            return pipeline.atomic().exec(&mut redis).unwrap();
        };
        let cluster = redis::cluster::ClusterClient::new(hosts.split(',').map(|host| format!("redis://{host}")));
        let mut cluster = cluster.unwrap().get_connection().unwrap();
        pipeline.cmd_iter().for_each(|command| command.exec(&mut cluster).unwrap());
    }

    /// An idle producer is slow to say that it is still there, so it is sent an event that matches nothing.
    pub async fn pass_time_with_a_producer(&self, span: Span) {
        self.advance(span);
        self.amqp().await.publish([Outgoing::new("x", "0").tenant("no-such-tenant")]).await;
    }

    /// Moves the clock past the time for which ids are remembered, and waits until they have gone.
    pub async fn forget_ids(&self) {
        self.pass_time_with_a_producer(Span::minutes(13)).await;
        crate::until("ids to be forgotten", async || !self.keys().iter().any(|key| key.contains(":ids:"))).await;
    }

    /// The sum, over all processes, of the series whose names and labels start with `series`.
    pub async fn metric(&self, series: &str) -> f64 {
        let mut sum = 0.0;
        for node in &self.nodes {
            sum += node.metric(series).await;
        }
        sum
    }

    pub async fn metric_reaches(&self, series: &str, value: f64) {
        let began = Instant::now();
        let look =
            async || Some(self.metric(series).await).filter(|seen| *seen == value || began.elapsed() > PATIENCE / 2);
        assert_eq!(eventually(series, look).await, value, "{series}");
    }
}

impl Default for Rig {
    fn default() -> Self {
        Self::new()
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let logs = self.logs();
            let lines: Vec<_> = logs.lines().filter(|line| !line.contains(" INFO ")).collect();
            eprintln!("--- {}\n{}", self.folder.display(), lines[lines.len().saturating_sub(25)..].join("\n"));
        }
    }
}

impl Node {
    /// The status and body of a probe; 0 if it does not answer.
    pub async fn probe(&self, path: &str) -> (u16, String) {
        let answer = Api::new(&format!("http://127.0.0.1:{}", self.metrics_port), "").try_call("GET", path, None).await;
        answer.map_or((0, String::new()), |answer| (answer.status, answer.text))
    }

    pub async fn ready(&mut self) {
        let began = Instant::now();
        while self.probe("/readyz").await.0 != 200 {
            let alive = self.process.exited().is_none() && began.elapsed() < PATIENCE;
            assert!(alive, "{} is not ready. {}", self.role, self.process.last_words());
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    }

    pub async fn metric(&self, series: &str) -> f64 {
        let (_, text) = self.probe("/metrics").await;
        let lines =
            text.lines().filter(|line| line.strip_prefix("tallyhook_").is_some_and(|rest| rest.starts_with(series)));
        lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }
}

/// Runs a command to its end.
pub async fn run(mut command: Command, input: &[u8]) -> Ran {
    let input = input.to_vec();
    let finish = move || {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        // A command that fails early does not read its input.
        let _ = child.stdin.take().unwrap().write_all(&input);
        child.wait_with_output().unwrap()
    };
    let output = tokio::task::spawn_blocking(finish).await.unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ran { ok: output.status.success(), out: text(output.stdout), err: text(output.stderr) }
}
