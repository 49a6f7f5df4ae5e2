//! The steps of recovering a partition that may have gone back in time.

use crate::{
    Error, Recall, Reopening, Result, Status, Store,
    call::{Call, Command, key_name},
    memory::Info,
    parse,
    schema::{
        codec::Record,
        constants::{FORMAT, SEEDED, SERIALS_PER_TERM},
        layouts, scripts,
    },
    witness::pack_mark,
};
use std::collections::HashMap;
use tallyhook_core::{Timestamp, archived::Progress, recovery::Mark};

const SCANNED_AT_ONCE: usize = 2000;

/// What a partition that is rebuilt starts from.
pub struct Rebuild<'a> {
    pub partition: u16,
    pub archive: &'a crate::Attachment,
    /// How far the archive has it, with the new term.
    pub mark: Mark,
}

/// The terms on which a partition goes on.
#[derive(Debug, Clone, Default)]
pub struct Resumption {
    pub term: u32,
    /// The most events that it may have numbered.
    pub ceiling: u64,
    /// Nothing has been lost, so no producer need be heard from.
    pub is_intact: bool,
    /// Numbers have been lost that no producer holds.
    pub is_in_doubt: bool,
    /// Its first copy to the archive must begin again.
    pub must_seed: bool,
    /// The time of the last entry that the archive has.
    pub archived_at: Timestamp,
}

fn pack_progress(Progress { last, expired, pending, first_pending, counts }: Progress) -> Vec<u8> {
    let has_counts = counts.is_some();
    let counts = counts.unwrap_or_default();
    let progress = layouts::Progress {
        last,
        expired,
        pending,
        first_pending,
        has_counts,
        sent: counts.sent,
        failed: counts.failed,
        last_sent: counts.last_sent,
    };
    progress.to_bytes()
}

impl Store {
    /// How partitions are, whatever state they are in. This closes one that is behind what this process has seen.
    pub async fn statuses(&self, partitions: &[u16]) -> Vec<Result<Status>> {
        let call = |partition: &u16| {
            let Mark { term, serial, .. } = self.standing(*partition).seen;
            self.call(*partition, scripts::ReadStatus { epoch: self.epoch().into(), term, serial })
        };
        let replies = self.run_all(partitions.iter().map(call).collect(), 0).await;
        let statuses = Vec::from_iter(replies.into_iter().map(|reply| Ok(reply?.value)));
        for (partition, status) in partitions.iter().zip(&statuses) {
            if let Ok(Status { mark, is_lost: false, .. }) = status {
                self.observe(*partition, *mark);
            }
        }
        statuses
    }

    /// Returns those that the process with this `token` may now recover. It loses one after five idle seconds.
    pub async fn lock_recovery(&self, partitions: &[u16], token: &str) -> Vec<u16> {
        let call = |partition: &u16| self.call(*partition, scripts::LockRecovery { token: token.into() });
        let replies = self.run_all(partitions.iter().map(call).collect(), 0).await;
        let locked = partitions.iter().zip(replies).filter(|(_, reply)| reply.as_ref().is_ok_and(|one| one.value));
        locked.map(|(partition, _)| *partition).collect()
    }

    async fn on_its_node(&self, partition: u16, command: &redis::Cmd) -> Result<redis::Value> {
        let key = key_name(&self.shared.config.namespace, partition, "meta");
        self.link.run(vec![Command::ordinary(key, command.clone())], 0).await.remove(0)
    }

    /// Whether a partition's Redis syncs every write, and has never been a replica since it started.
    pub async fn keeps_every_write(&self, partition: u16) -> Result<bool> {
        let info = self.on_its_node(partition, redis::cmd("INFO").arg(&["persistence", "replication"])).await?;
        let info = Info(parse(info)?);
        if info.text("aof_enabled") != "1" || info.text("second_repl_offset") != "-1" {
            return Ok(false);
        }
        // Managed services may refuse CONFIG.
        let settings = self.on_its_node(partition, redis::cmd("CONFIG").arg(&["GET", "appendfsync"])).await;
        let settings: HashMap<String, String> = settings.and_then(parse).unwrap_or_default();
        Ok(settings.get("appendfsync").is_some_and(|when| when == "always"))
    }

    /// Empties partitions, and gives them markers for what the archive has.
    pub async fn wipe(&self, rebuilds: &[Rebuild<'_>], token: &str) -> Result<()> {
        let call =
            |rebuild: &Rebuild<'_>| self.wipe_call(rebuild.partition, token, self.marker_for(rebuild), Vec::new());
        self.run_all(rebuilds.iter().map(call).collect(), 0).await.into_iter().try_for_each(|reply| reply.map(drop))?;
        let partitions = Vec::from_iter(rebuilds.iter().map(|rebuild| rebuild.partition));
        let on_one_node = if self.shared.config.address.is_cluster() { 1 } else { partitions.len().max(1) };
        for some in partitions.chunks(on_one_node) {
            self.remove_keys(some, token).await?;
        }
        Ok(())
    }

    fn wipe_call(&self, partition: u16, token: &str, marker: Vec<Vec<u8>>, keys: Vec<Vec<u8>>) -> Call<redis::Value> {
        self.call(partition, scripts::Wipe { token: token.into(), marker, keys })
    }

    fn marker_for(&self, Rebuild { archive, mark, .. }: &Rebuild<'_>) -> Vec<Vec<u8>> {
        let serial = mark.serial as f64;
        let totals = layouts::Totals {
            journaled: serial,
            archived: serial,
            numbered: mark.numbered as f64,
            ..Default::default()
        };
        let texts = [
            ("epoch", self.epoch().to_owned()),
            ("format", FORMAT.into()),
            ("partitions", self.partitions().to_string()),
            ("complete", "1".into()),
            ("archive", archive.id.clone()),
            ("archive_address", archive.address.clone()),
            ("seed", SEEDED.into()),
            ("term", mark.term.to_string()),
            ("sid_serial", mark.last_sid.to_string()),
            ("version_serial", (u64::from(mark.term) * SERIALS_PER_TERM).to_string()),
        ];
        let fields =
            texts.into_iter().map(|(name, text)| (name, text.into_bytes())).chain([("totals", totals.to_bytes())]);
        fields.flat_map(|(name, value)| [name.into(), value]).collect()
    }

    /// The partitions are on one node. Each page also renews their locks.
    async fn remove_keys(&self, partitions: &[u16], token: &str) -> Result<()> {
        let namespace = &self.shared.config.namespace;
        let mut cursor = 0;
        loop {
            let mut scan = redis::cmd("SCAN");
            scan.arg(cursor).arg("MATCH").arg(format!("{namespace}:{{*")).arg("COUNT").arg(SCANNED_AT_ONCE);
            let (next, keys): (u64, Vec<Vec<u8>>) = parse(self.on_its_node(partitions[0], &scan).await?)?;
            let call = |partition| {
                let prefix = key_name(namespace, partition, "");
                let own = keys.iter().filter(|key| key.starts_with(prefix.as_bytes())).cloned().collect();
                self.wipe_call(partition, token, Vec::new(), own)
            };
            self.run_on(partitions.iter().copied(), call).await?;
            if next == 0 {
                return Ok(());
            }
            cursor = next;
        }
    }

    /// Takes packed facts, each with its subscription's progress if it is the state of one.
    pub async fn restore(&self, partition: u16, token: &str, page: Vec<(Vec<u8>, Progress)>) -> Result<()> {
        let (facts, progress) = page.into_iter().map(|(fact, progress)| (fact, pack_progress(progress))).unzip();
        self.run(self.call(partition, scripts::Restore { token: token.into(), facts, progress })).await.map(drop)
    }

    /// `ended` are the sessions that need not be waited for.
    pub async fn resume(&self, partition: u16, token: &str, terms: Resumption, ended: &[String]) -> Result<()> {
        let script = scripts::Resume {
            token: token.into(),
            term: terms.term,
            seen: pack_mark(self.standing(partition).seen),
            ceiling: terms.ceiling,
            ended: ended.into(),
            is_intact: terms.is_intact,
            is_in_doubt: terms.is_in_doubt,
            must_seed: terms.must_seed,
            archived_at: terms.archived_at.0,
            recall: Recall::ending_at(terms.archived_at).to_text(),
        };
        self.run(self.call(partition, script)).await.map(drop)
    }

    /// Takes a partition that has been resumed as far as it goes without waiting.
    pub async fn reopen(&self, partition: u16) -> Result<Reopening> {
        let mut holes = 0;
        loop {
            let step = self.run(self.call(partition, scripts::Reopen {})).await?.value;
            holes += step.holes;
            if !step.more {
                return Ok(Reopening { holes, ..step });
            }
        }
    }

    /// With an archive, a partition that is lost is about to be rebuilt.
    pub(crate) fn explain(&self, error: Error) -> Error {
        if error == Error::Lost && self.shared.has_archive { Error::Recovering } else { error }
    }
}
