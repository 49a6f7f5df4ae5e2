//! A child process that cannot outlive its parent.

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process_group};
use std::{
    fs::File,
    net::{Ipv4Addr, TcpListener, UdpSocket},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    time::{Duration, Instant},
};

const STOP_WITHIN: Duration = Duration::from_secs(30);
/// Waits for its input to close, which happens however the parent ends. A frozen child is woken first.
const WATCHDOG: &str = "read _; kill -s CONT -- -$0; kill -s TERM -- -$0; \
    n=0; while [ $n -lt 100 ] && kill -s 0 -- -$0; do sleep 0.1; n=$((n+1)); done; kill -s KILL -- -$0";

/// It has a process group of its own, so that Ctrl-C reaches the parent alone, which stops things in order.
pub struct Process {
    child: Child,
    watchdog: Child,
    pub log: PathBuf,
}

impl Process {
    /// Its output is added to `log`.
    pub fn spawn(command: &mut Command, log: &Path) -> Result<Self> {
        let output = File::options().create(true).append(true).open(log)?;
        let name = command.get_program().display().to_string();
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output).process_group(0);
        let child = command.spawn().with_context(|| format!("cannot start {name}"))?;
        let mut watchdog = Command::new("sh");
        watchdog.args(["-c", WATCHDOG, &child.id().to_string()]).process_group(0);
        let watchdog = watchdog.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        Ok(Self { child, watchdog, log: log.into() })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&mut self, signal: Signal) {
        // Once it has been reaped, its id may be someone else's.
        if self.exited().is_none() {
            let _ = kill_process_group(Pid::from_child(&self.child), signal);
        }
    }

    pub fn exited(&mut self) -> Option<ExitStatus> {
        let status = self.child.try_wait().ok().flatten()?;
        let _ = (self.watchdog.kill(), self.watchdog.wait());
        Some(status)
    }

    /// Blocks until `ready` says so. Fails, with the end of the log, if the process ends or takes too long.
    pub fn wait_until(&mut self, what: &str, limit: Duration, mut ready: impl FnMut() -> bool) -> Result<()> {
        let began = Instant::now();
        while !ready() {
            if self.exited().is_some() || began.elapsed() > limit {
                bail!("{what} did not start. {}", self.last_words());
            }
            std::thread::sleep(Duration::from_millis(25));
        }
        Ok(())
    }

    pub fn last_words(&self) -> String {
        let log = String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into_owned();
        let lines: Vec<_> = log.lines().collect();
        format!("The end of {}:\n{}", self.log.display(), lines[lines.len().saturating_sub(15)..].join("\n"))
    }

    /// Sends a signal, and blocks until the process has ended; by force, if it takes too long.
    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        let began = Instant::now();
        self.signal(signal);
        self.signal(Signal::CONT);
        loop {
            if let Some(status) = self.exited() {
                return status;
            }
            if began.elapsed() > STOP_WITHIN {
                self.signal(Signal::KILL);
            }
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.stop(Signal::KILL);
    }
}

/// `preferred` if it is free, or else any free port on loopback. No other `dev` chooses it while this one runs.
pub fn free_port(preferred: u16) -> Result<u16> {
    // The system may offer a number whose UDP port is in use.
    [preferred, 0, 0, 0].into_iter().find_map(|port| claim(port).ok()).context("there is no free port on loopback")
}

/// A server binds its port only seconds after it is chosen. The UDP port of the same number marks it as taken meanwhile.
fn claim(port: u16) -> std::io::Result<u16> {
    let address = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?.local_addr()?;
    std::mem::forget(UdpSocket::bind(address)?);
    Ok(address.port())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_that_no_server_has_bound_yet_is_not_chosen_again() {
        let first = free_port(0).unwrap();
        assert_ne!(free_port(first).unwrap(), first);
    }
}
