//! A private PostgreSQL for tests.

use crate::servers::{new_folder, new_port};
use rustix::process::{Pid, Signal, kill_process};
use std::{
    sync::LazyLock,
    time::{Duration, Instant},
};
use tallyhook::dev::{postgres::Postgres, process::Process};
use tokio_postgres::{NoTls, SimpleQueryMessage};

/// Shared by the tests that do it no harm, each in a schema of its own.
pub static POSTGRES: LazyLock<OwnPostgres> = LazyLock::new(|| OwnPostgres::start(""));

pub struct OwnPostgres {
    pub setup: Postgres,
    pub process: Process,
}

/// The ids of a process's children.
pub fn children(parent: u32) -> Vec<Pid> {
    let table = std::process::Command::new("ps").args(["-A", "-o", "pid=,ppid="]).output().unwrap().stdout;
    let numbers: Vec<i32> = String::from_utf8(table).unwrap().split_whitespace().map(|n| n.parse().unwrap()).collect();
    numbers.chunks(2).filter(|row| row[1] == parent as i32).filter_map(|row| Pid::from_raw(row[0])).collect()
}

impl OwnPostgres {
    pub fn start(settings: &str) -> Self {
        let setup = Postgres {
            folder: new_folder("postgres"),
            port: new_port(),
            password: "hush".into(),
            settings: settings.into(),
        };
        Self { process: setup.start().unwrap(), setup }
    }

    /// A standby that has all that this one has now, and then gets nothing more.
    pub fn lagging_standby(&self) -> Self {
        let setup = Postgres { folder: new_folder("standby"), port: new_port(), ..self.setup.clone() };
        let mut copy = self.setup.command("pg_basebackup").unwrap();
        copy.args(["--checkpoint=fast", "--no-sync", "--dbname", &self.setup.url(), "--pgdata"]).arg(setup.data());
        let ran = copy.output().unwrap();
        assert!(ran.status.success(), "pg_basebackup: {}", String::from_utf8_lossy(&ran.stderr));
        std::fs::write(setup.data().join("standby.signal"), "").unwrap();
        Self { process: setup.start().unwrap(), setup }
    }

    /// The same URL, through a proxy.
    pub fn url_at(&self, port: u16) -> String {
        Postgres { port, ..self.setup.clone() }.url()
    }

    /// Its children too, since each has a process group of its own.
    pub fn signal(&mut self, signal: Signal) {
        self.process.signal(Signal::STOP);
        for child in children(self.process.id()) {
            let _ = kill_process(child, signal);
        }
        self.process.signal(signal);
    }

    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.process.stop(Signal::KILL);
    }

    /// It refuses to start until the last of its killed children is gone.
    pub fn revive(&mut self) {
        let began = Instant::now();
        self.process = loop {
            match self.setup.start() {
                Ok(process) => break process,
                Err(error) => assert!(began.elapsed() < crate::PATIENCE, "{error}"),
            }
            std::thread::sleep(Duration::from_millis(200));
        };
    }

    /// Runs statements in a schema, and returns the first column of what they select.
    pub async fn sql(&self, schema: &str, statements: &str) -> Vec<String> {
        let (client, connection) = tokio_postgres::connect(&self.setup.url(), NoTls).await.unwrap();
        tokio::spawn(connection);
        client.batch_execute(&format!("SET search_path = \"{schema}\"")).await.unwrap();
        let first = |message| match message {
            SimpleQueryMessage::Row(row) => Some(row.get(0).unwrap_or_default().to_owned()),
            _ => None,
        };
        client.simple_query(statements).await.unwrap().into_iter().filter_map(first).collect()
    }

    pub async fn number(&self, schema: &str, query: &str) -> u64 {
        self.sql(schema, query).await[0].parse().unwrap()
    }
}

impl Drop for OwnPostgres {
    fn drop(&mut self) {
        self.process.stop(Signal::QUIT);
    }
}
