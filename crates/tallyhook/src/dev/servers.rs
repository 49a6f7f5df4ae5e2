//! A private Redis and RabbitMQ: on loopback, as the current user, with all their files in one folder.

use super::process::Process;
use anyhow::{Context, Result};
use std::{
    env, fs,
    io::{Read, Write},
    net::{Ipv4Addr, TcpStream},
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

/// Long enough for a large log to be replayed.
const START_WITHIN: Duration = Duration::from_secs(180);

/// Before PATH: Debian's `rabbitmq-server` there is a wrapper that switches to the system's user.
const PACKAGE_FOLDERS: [&str; 1] = ["/usr/lib/rabbitmq/bin"];
const HOMEBREW_FOLDERS: [&str; 3] = ["/opt/homebrew", "/usr/local", "/home/linuxbrew/.linuxbrew"];

/// `DEV_SERVERS_PATH` may name a folder to look in first, to try other versions.
pub fn chosen_folder() -> Option<PathBuf> {
    env::var_os("DEV_SERVERS_PATH").map(PathBuf::from)
}

pub fn find_program(name: &str) -> Result<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let homebrew = HOMEBREW_FOLDERS.iter().map(Path::new).flat_map(|root| {
        // RabbitMQ's formula may bring a versioned Erlang that is not linked into PATH.
        let kegs = fs::read_dir(root.join("opt")).into_iter().flatten().flatten();
        let erlangs = kegs.filter(|keg| keg.file_name().to_string_lossy().starts_with("erlang"));
        [root.join("bin"), root.join("sbin")].into_iter().chain(erlangs.map(|keg| keg.path().join("bin")))
    });
    let folders = chosen_folder()
        .into_iter()
        .chain(PACKAGE_FOLDERS.iter().map(PathBuf::from))
        .chain(env::split_paths(&path))
        .chain(homebrew);
    folders.map(|folder| folder.join(name)).find(|program| program.is_file()).with_context(|| {
        format!(
            "{name} is not installed. Run `sudo apt-get install rabbitmq-server redis-server` or \
             `brew install rabbitmq redis`"
        )
    })
}

/// The first bytes with which a local server answers a greeting.
fn answer(port: u16, greeting: &[u8]) -> Option<[u8; 5]> {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).ok()?;
    stream.set_read_timeout(Some(Duration::from_secs(1))).ok()?;
    stream.write_all(greeting).ok()?;
    let mut start = [0; 5];
    stream.read_exact(&mut start).ok().map(|()| start)
}

#[derive(Clone)]
pub struct Redis {
    pub folder: PathBuf,
    pub port: u16,
    /// More lines for its configuration.
    pub settings: String,
}

impl Redis {
    pub fn start(&self) -> Result<Process> {
        fs::create_dir_all(&self.folder)?;
        let ours = "bind 127.0.0.1\nappendonly yes\nappendfsync always\nsave \"\"\nmaxmemory-policy noeviction";
        fs::write(self.folder.join("redis.conf"), format!("port {}\n{ours}\n{}\n", self.port, self.settings))?;
        let mut command = Command::new(find_program("redis-server")?);
        let mut server =
            Process::spawn(command.arg("./redis.conf").current_dir(&self.folder), &self.folder.join("redis.log"))?;
        server.wait_until("Redis", START_WITHIN, || {
            answer(self.port, b"PING\r\n").is_some_and(|start| &start != b"-LOAD")
        })?;
        Ok(server)
    }
}

/// Starts Erlang's name server, which RabbitMQ would otherwise leave running on every interface.
pub fn start_epmd(port: u16, folder: &Path) -> Result<Process> {
    fs::create_dir_all(folder)?;
    let mut command = Command::new(find_program("epmd")?);
    command.args(["-address", "127.0.0.1", "-port", &port.to_string()]);
    let mut server = Process::spawn(&mut command, &folder.join("epmd.log"))?;
    server.wait_until("epmd", START_WITHIN, || TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_ok())?;
    Ok(server)
}

#[derive(Clone)]
pub struct RabbitMq {
    /// An absolute path. Nodes that share it share a cookie, and so can form a cluster.
    pub folder: PathBuf,
    /// Its data is stored under this name.
    pub node: String,
    pub port: u16,
    pub distribution_port: u16,
    pub epmd_port: u16,
    /// More lines for its configuration.
    pub settings: String,
}

impl RabbitMq {
    pub fn url(&self) -> String {
        format!("amqp://guest:guest@127.0.0.1:{}", self.port)
    }

    fn file(&self, ending: &str) -> PathBuf {
        self.folder.join(format!("{}.{ending}", self.node))
    }

    /// One of RabbitMQ's programs, aimed at this node and blind to the system's own settings.
    pub fn command(&self, program: &str) -> Result<Command> {
        let mut command = Command::new(find_program(program)?);
        for (name, _) in env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("RABBITMQ_")) {
            command.env_remove(name);
        }
        command.current_dir(&self.folder).env("HOME", &self.folder).env("ERL_EPMD_ADDRESS", "127.0.0.1");
        command.env("ERL_EPMD_PORT", self.epmd_port.to_string());
        command.env("RABBITMQ_NODENAME", format!("{}@localhost", self.node));
        command.env("RABBITMQ_DIST_PORT", self.distribution_port.to_string());
        command.env("RABBITMQ_CONFIG_FILE", self.file("conf")).env("RABBITMQ_CONF_ENV_FILE", self.file("env"));
        command.env("RABBITMQ_ADVANCED_CONFIG_FILE", self.file("config")).env("RABBITMQ_CONFIG_FILES", self.file("d"));
        command.env("RABBITMQ_ENABLED_PLUGINS_FILE", self.file("plugins"));
        command.env("RABBITMQ_MNESIA_BASE", self.folder.join("data")).env("RABBITMQ_LOG_BASE", &self.folder);
        Ok(command)
    }

    /// Starts it without waiting, as the nodes of a cluster must be.
    pub fn launch(&self) -> Result<Process> {
        fs::create_dir_all(&self.folder)?;
        let ours = "distribution.listener.interface = 127.0.0.1\nlog.file = false\nlog.console = true\nlog.console.level = warning";
        fs::write(
            self.file("conf"),
            format!("listeners.tcp.1 = 127.0.0.1:{}\n{ours}\n{}\n", self.port, self.settings),
        )?;
        fs::write(self.file("plugins"), "[].\n")?;
        let mut command = self.command("rabbitmq-server")?;
        // With input allowed the script becomes the server, so signals reach it. And no spinning while idle.
        command.env("RABBITMQ_ALLOW_INPUT", "1").env(
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS",
            "-noinput -start_epmd false +sbwt none +sbwtdcpu none +sbwtdio none -kernel inet_dist_use_interface {127,0,0,1}",
        );
        Process::spawn(&mut command, &self.file("log"))
    }

    pub fn wait(&self, server: &mut Process) -> Result<()> {
        server.wait_until("RabbitMQ", START_WITHIN, || answer(self.port, b"AMQP\0\0\x09\x01").is_some())
    }

    pub fn start(&self) -> Result<Process> {
        let mut server = self.launch()?;
        self.wait(&mut server).map(|()| server)
    }
}
