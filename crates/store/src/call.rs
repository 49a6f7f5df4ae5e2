//! One run of a script on one partition.

use crate::{
    library::{LIBRARY, Library},
    schema::signature::{Script, Signature},
};
use redis::{Arg, Cmd, ToRedisArgs};
use std::marker::PhantomData;
use tallyhook_core::recovery::Mark;

pub(crate) fn key_name(namespace: &str, partition: u16, name: &str) -> String {
    format!("{namespace}:{{{partition}}}:{name}")
}

/// `T` is the script's reply.
pub(crate) struct Call<T> {
    pub command: Command,
    pub partition: u16,
    reply: PhantomData<fn() -> T>,
}

/// A script's call or an ordinary command, ready to send.
pub(crate) struct Command {
    pub script: Option<&'static Signature>,
    /// Decides the cluster node.
    pub key: String,
    pub cmd: Cmd,
    /// Shares a transaction, and so a disk sync, with the one before it.
    pub joined: bool,
}

impl<T> Call<T> {
    /// For a script that runs without a marker.
    pub fn unmarked<S: Script>(script: &S, namespace: &str, partition: u16) -> Self {
        Self::new(script, namespace, partition, "", Mark::default())
    }

    /// `seen` is the highest that the caller has.
    pub fn new<S: Script>(script: &S, namespace: &str, partition: u16, epoch: &str, seen: Mark) -> Self {
        let key = key_name(namespace, partition, "meta");
        let mut cmd = redis::cmd("FCALL");
        let keys = [&key, &key_name(namespace, partition, "fence")];
        cmd.arg(LIBRARY.function_name(S::SIGNATURE)).arg(keys.len()).arg(&keys).arg(epoch);
        cmd.arg(seen.term).arg(seen.serial);
        script.write(&mut cmd);
        Self { command: Command { script: Some(S::SIGNATURE), key, cmd, joined: false }, partition, reply: PhantomData }
    }

    pub fn arg(mut self, value: impl ToRedisArgs) -> Self {
        self.command.cmd.arg(value);
        self
    }

    pub fn joined(mut self, joined: bool) -> Self {
        self.command.joined = joined;
        self
    }
}

impl Command {
    pub fn ordinary(key: String, cmd: Cmd) -> Self {
        Self { script: None, key, cmd, joined: false }
    }
}

/// The same call through EVALSHA, in place of FCALL and the function's name.
pub(crate) fn by_hash(script: &Signature, call: &Cmd) -> Cmd {
    let mut cmd = redis::cmd("EVALSHA");
    cmd.arg(&Library::standalone(script).1);
    for argument in call.args_iter().skip(2) {
        if let Arg::Simple(bytes) = argument {
            cmd.arg(bytes);
        }
    }
    cmd
}
