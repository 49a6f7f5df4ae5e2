//! Private servers for tests, started the way `tallyhook dev` starts them.

use crate::until;
use rustix::process::{Pid, Signal, test_kill_process};
use std::{
    net::TcpListener,
    path::PathBuf,
    sync::{
        LazyLock,
        atomic::{AtomicU32, Ordering},
    },
};
use tallyhook::dev::{
    process::Process,
    servers::{RabbitMq, Redis, start_epmd},
};

/// `target/debug` or `target/release`, whichever this program is in.
pub fn build_folder() -> PathBuf {
    let folder = std::env::current_exe().unwrap().parent().unwrap().to_owned();
    if folder.ends_with("deps") { folder.parent().unwrap().into() } else { folder }
}

/// This run's files. They stay until the next run, for a look at the logs.
static SCRATCH: LazyLock<PathBuf> = LazyLock::new(|| {
    let root = build_folder().parent().unwrap().join("runs");
    for run in std::fs::read_dir(&root).into_iter().flatten().flatten() {
        let pid = run.file_name().to_string_lossy().parse().ok().and_then(Pid::from_raw);
        if pid.is_some_and(|pid| test_kill_process(pid).is_err() || pid == rustix::process::getpid()) {
            let _ = std::fs::remove_dir_all(run.path());
        }
    }
    root.join(std::process::id().to_string())
});

pub fn new_folder(name: &str) -> PathBuf {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    let folder = SCRATCH.join(format!("{name}-{}", COUNT.fetch_add(1, Ordering::Relaxed)));
    std::fs::create_dir_all(&folder).unwrap();
    folder
}

/// A port that no other test gets, below those that the system hands out. It can be closed and used again.
pub fn new_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let candidate = || (12_000 + (std::process::id() * 1009 + NEXT.fetch_add(1, Ordering::Relaxed)) % 20_000) as u16;
    std::iter::repeat_with(candidate).find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

pub const VOLATILE: &str = "appendonly no";

pub struct OwnRedis {
    pub setup: Redis,
    pub process: Process,
}

impl OwnRedis {
    pub fn start(settings: &str) -> Self {
        let setup = Redis { folder: new_folder("redis"), port: new_port(), settings: settings.into() };
        Self { process: setup.start().unwrap(), setup }
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.setup.port)
    }

    pub fn kill(&mut self) {
        self.process.stop(Signal::KILL);
    }

    pub fn revive(&mut self) {
        self.process = self.setup.start().unwrap();
    }

    /// With no persistence, so that it comes back empty unless it is given a backup.
    pub fn volatile(settings: &str) -> Self {
        Self::start(&format!("{VOLATILE}\n{settings}"))
    }

    /// A snapshot of a volatile one, taken while it runs.
    pub fn back_up(&self) -> Vec<u8> {
        self.ask("SAVE");
        let file = self.setup.folder.join("dump.rdb");
        let backup = std::fs::read(&file).unwrap();
        std::fs::remove_file(file).unwrap();
        backup
    }

    /// Kills a volatile one, and starts it with this backup or with nothing.
    pub fn replace(&mut self, backup: Option<&[u8]>) {
        self.kill();
        self.revive_with(backup);
    }

    pub fn revive_with(&mut self, backup: Option<&[u8]>) {
        let file = self.setup.folder.join("dump.rdb");
        backup.inspect(|backup| std::fs::write(&file, backup).unwrap());
        self.revive();
        let _ = std::fs::remove_file(file);
    }

    pub fn query<T: redis::FromRedisValue>(&self, words: &[&str]) -> redis::RedisResult<T> {
        query(&self.url(), words)
    }

    /// Runs a command that must succeed, and answers in text.
    pub fn ask(&self, command: &str) -> String {
        self.query(&command.split(' ').collect::<Vec<_>>()).unwrap_or_else(|error| panic!("{command}: {error}"))
    }

    pub fn slot_of(&self, key: &str) -> usize {
        self.query(&["CLUSTER", "KEYSLOT", key]).unwrap()
    }
}

pub const SLOTS_EACH: usize = 5462;

/// Three primaries, which share the slots in their order.
pub struct RedisCluster {
    pub nodes: [OwnRedis; 3],
    pub url: String,
}

impl RedisCluster {
    pub async fn start(settings: &str) -> Self {
        let bus_ports = [new_port(), new_port(), new_port()];
        let nodes =
            bus_ports.map(|port| OwnRedis::start(&format!("cluster-enabled yes\ncluster-port {port}\n{settings}")));
        for (index, node) in nodes.iter().enumerate() {
            let first = index * SLOTS_EACH;
            node.ask(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
            node.ask(&format!("CLUSTER ADDSLOTSRANGE {first} {}", (first + SLOTS_EACH - 1).min(16_383)));
            node.ask(&format!("CLUSTER MEET 127.0.0.1 {} {}", nodes[0].setup.port, bus_ports[0]));
        }
        until("the cluster", async || nodes.iter().all(|node| node.ask("CLUSTER INFO").contains("cluster_state:ok")))
            .await;
        let url = format!("redis+cluster://127.0.0.1:{},127.0.0.1:{}", nodes[0].setup.port, nodes[1].setup.port);
        Self { nodes, url }
    }
}

pub fn query<T: redis::FromRedisValue>(url: &str, words: &[&str]) -> redis::RedisResult<T> {
    redis::cmd(words[0]).arg(&words[1..]).query(&mut redis::Client::open(url)?.get_connection()?)
}

pub struct OwnRabbit {
    pub setup: RabbitMq,
    pub process: Process,
    _epmd: Process,
}

/// With those that `make newest` adds, which older versions refuse.
pub fn rabbitmq_settings(own: &str) -> String {
    format!("{own}\n{}", std::env::var("RABBITMQ_SETTINGS").unwrap_or_default())
}

impl OwnRabbit {
    pub fn start(settings: &str) -> Self {
        let setup = RabbitMq {
            folder: new_folder("rabbitmq"),
            node: "test".into(),
            port: new_port(),
            distribution_port: new_port(),
            epmd_port: new_port(),
            settings: rabbitmq_settings(settings),
        };
        let _epmd = start_epmd(setup.epmd_port, &setup.folder).unwrap();
        Self { process: setup.start().unwrap(), setup, _epmd }
    }

    pub fn kill(&mut self) {
        self.process.stop(Signal::KILL);
    }

    pub fn revive(&mut self) {
        self.process = self.setup.start().unwrap();
    }
}

/// Runs `rabbitmqctl`, and returns what it printed.
pub fn control(node: &RabbitMq, arguments: &[&str]) -> String {
    let output = node.command("rabbitmqctl").unwrap().args(arguments).output().unwrap();
    assert!(output.status.success(), "rabbitmqctl {arguments:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// Shared by the tests that do them no harm, each in a namespace of its own. They end with this process.
pub static REDIS: LazyLock<OwnRedis> = LazyLock::new(|| OwnRedis::start(""));
pub static RABBIT: LazyLock<OwnRabbit> = LazyLock::new(|| OwnRabbit::start(""));

/// Held while a `dev` runs: two that start together would both find its usual ports free.
pub static DEV_PORTS: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
