//! A private PostgreSQL: on loopback, with all its files in one folder.

use super::{
    process::Process,
    servers::{chosen_folder, find_program},
};
use anyhow::{Context, Result, ensure};
use std::{
    fs,
    os::unix::fs::chown,
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

const START_WITHIN: Duration = Duration::from_secs(180);
/// Where Debian and Homebrew keep a folder for each version, none of which is on the PATH.
const VERSIONS: [&str; 3] = ["/usr/lib/postgresql", "/opt/homebrew/opt", "/usr/local/opt"];
/// PostgreSQL refuses to run as root, so root runs it as this user.
const NOBODY: u32 = 65534;

#[derive(Clone)]
pub struct Postgres {
    /// An absolute path.
    pub folder: PathBuf,
    pub port: u16,
    pub password: String,
    /// More lines for its configuration.
    pub settings: String,
}

impl Postgres {
    pub fn url(&self) -> String {
        format!("postgres://tallyhook:{}@127.0.0.1:{}/postgres", self.password, self.port)
    }

    pub fn data(&self) -> PathBuf {
        self.folder.join("data")
    }

    /// Of the chosen version, or else of the one that made the data, or else of the newest.
    fn find(&self, name: &str) -> Result<PathBuf> {
        if let Some(program) = chosen_folder().map(|folder| folder.join(name)).filter(|program| program.is_file()) {
            return Ok(program);
        }
        let made_by = fs::read_to_string(self.data().join("PG_VERSION")).unwrap_or_default();
        let folders = VERSIONS.iter().flat_map(fs::read_dir).flatten().flatten().map(|entry| entry.path());
        let version = |folder: &Path| folder.to_string_lossy().rsplit(['/', '@']).next()?.parse::<u32>().ok();
        let best = folders
            .filter(|folder| folder.join("bin/initdb").is_file())
            .max_by_key(|folder| (version(folder) == made_by.trim().parse().ok(), version(folder)));
        best.map(|folder| folder.join("bin").join(name)).or_else(|| find_program(name).ok()).context(
            "PostgreSQL is not installed. Run `sudo apt-get install postgresql` or `brew install postgresql@17`",
        )
    }

    pub fn command(&self, name: &str) -> Result<Command> {
        let program = self.find(name)?;
        let mut command = Command::new(&program);
        if rustix::process::geteuid().is_root() {
            // It keeps the right to pass through folders, since root's own are closed to others.
            command = Command::new("setpriv");
            command.args([format!("--reuid={NOBODY}"), format!("--regid={NOBODY}")]).arg("--clear-groups");
            command.args(["--inh-caps=+dac_override", "--ambient-caps=+dac_override"]).arg(program);
        }
        command.env_clear().env("PATH", std::env::var_os("PATH").unwrap_or_default()).current_dir(&self.folder);
        Ok(command)
    }

    /// In a folder of its own at first, so that an interrupted run leaves nothing half made.
    fn create(&self) -> Result<()> {
        let draft = self.folder.join("data.new");
        let password = self.folder.join("password");
        let _ = fs::remove_dir_all(&draft);
        fs::create_dir_all(&draft)?;
        fs::write(&password, &self.password)?;
        if rustix::process::geteuid().is_root() {
            chown(&draft, Some(NOBODY), Some(NOBODY))?;
        }
        let mut initdb = self.command("initdb")?;
        initdb.args(["--username=tallyhook", "--auth=scram-sha-256", "--encoding=UTF8", "--no-locale", "--no-sync"]);
        let ran = initdb.arg("--pwfile").arg(&password).arg(&draft).output().context("cannot run initdb")?;
        fs::remove_file(password)?;
        ensure!(ran.status.success(), "initdb failed: {}", String::from_utf8_lossy(&ran.stderr).trim());
        Ok(fs::rename(draft, self.data())?)
    }

    pub fn start(&self) -> Result<Process> {
        if !self.data().exists() {
            self.create()?;
        }
        let ours = "listen_addresses = '127.0.0.1'\nunix_socket_directories = ''\ndynamic_shared_memory_type = mmap";
        fs::write(self.data().join("postgresql.conf"), format!("port = {}\n{ours}\n{}\n", self.port, self.settings))?;
        let mut server =
            Process::spawn(self.command("postgres")?.arg("-D").arg(self.data()), &self.folder.join("postgres.log"))?;
        // The file's first line is the server's id, and its last what `pg_ctl` goes by.
        let own = format!("{}\n", server.id());
        let is_ready = |state: String| state.starts_with(&own) && state.trim_end().ends_with("ready");
        server.wait_until("PostgreSQL", START_WITHIN, || {
            fs::read_to_string(self.data().join("postmaster.pid")).is_ok_and(is_ready)
        })?;
        Ok(server)
    }
}
