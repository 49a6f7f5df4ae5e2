//! The marker in each partition: which installation, format and data key its keys belong to.

use crate::{
    Call, Config, Error, Result, Store,
    journal::fact_value,
    link::Link,
    parse,
    schema::{
        codes::MarkMode,
        constants::{EARLIER_FORMATS, FORMAT},
        scripts::{Mark, Marked, Rewrap},
    },
    seal::Cipher,
};
use redis::Value;
use tallyhook_core::{ids, recovery::Identity};

const OWNER: &str = "data key";

#[derive(Clone)]
struct Marker {
    epoch: String,
    format: String,
    partitions: u16,
    data_key: String,
    /// Set in partition 0 once every partition has been marked.
    complete: bool,
    /// It has had a subscription.
    is_used: bool,
}

struct Markers<'a> {
    link: &'a Link,
    config: &'a Config,
    started_over: bool,
}

impl Markers<'_> {
    async fn access(
        &self,
        partitions: std::ops::Range<u16>,
        mode: MarkMode,
        fields: &[(&str, String)],
    ) -> Result<Vec<Option<Marker>>> {
        let fields = fields.iter().flat_map(|(name, value)| [(*name).into(), value.clone()]).collect();
        let script = Mark { mode, fields, started_over: self.started_over };
        let call = |partition| Call::<Marked>::unmarked(&script, &self.config.namespace, partition).command;
        let replies = self.link.run(partitions.map(call).collect(), 0).await;
        let read = |reply: Result<Value>| {
            let (_, _, marked, _): (Value, Value, Marked, Value) = parse(reply?)?;
            let Marked { epoch, format, partitions, data_key, complete, sid_serial } = marked;
            let complete = complete.is_some();
            let is_used = sid_serial.is_some();
            Ok(epoch.map(|epoch| Marker { epoch, format, partitions, data_key, complete, is_used }))
        };
        replies.into_iter().map(read).collect()
    }

    async fn read_all(&self) -> Result<Vec<Option<Marker>>> {
        self.access(0..self.config.partitions, MarkMode::Read, &[]).await
    }

    async fn write(
        &self,
        partitions: std::ops::Range<u16>,
        mode: MarkMode,
        marker: &Marker,
    ) -> Result<Vec<Option<Marker>>> {
        let fields = [
            ("epoch", marker.epoch.clone()),
            ("format", marker.format.clone()),
            ("partitions", marker.partitions.to_string()),
            ("data_key", marker.data_key.clone()),
            // It has nothing from before serials were given.
            ("is_new", "1".into()),
        ];
        self.access(partitions, mode, &fields).await
    }

    async fn complete(&self) -> Result<()> {
        self.access(0..1, MarkMode::Set, &[("complete", "1".into())]).await.map(drop)
    }

    /// Partition 0's marker. Of several first starts at once, the first to write it wins.
    async fn first(&self) -> Result<Marker> {
        let others_exist = self.read_all().await?.iter().any(Option::is_some);
        let fresh = Marker {
            epoch: ids::random_text(12),
            format: FORMAT.into(),
            partitions: self.config.partitions,
            data_key: self.wrap(&ids::random_bytes()),
            complete: false,
            is_used: false,
        };
        self.write(0..1, if others_exist { MarkMode::Read } else { MarkMode::Create }, &fresh)
            .await?
            .remove(0)
            .ok_or(Error::Lost)
    }

    fn wrap(&self, data_key: &[u8; 32]) -> String {
        Cipher::new(&self.config.master_key.0).seal(OWNER, data_key)
    }

    /// Checks that this program and its settings fit the data.
    fn check_fit(&self, marker: &Marker) -> Result<()> {
        let format = &marker.format;
        let stored = marker.partitions;
        if format != FORMAT && !EARLIER_FORMATS.contains(&format.as_str()) {
            return Err(Error::Unfit(format!(
                "Redis holds format {format}, and this version reads {FORMAT}; upgrade it"
            )));
        }
        if stored != self.config.partitions {
            return Err(Error::Unfit(format!("TALLYHOOK_PARTITIONS must stay {stored}, as the data in Redis has it")));
        }
        Ok(())
    }

    /// The data key, and whether the previous master key was needed for it.
    fn unlock(&self, marker: &Marker) -> Result<([u8; 32], bool)> {
        self.check_fit(marker)?;
        let unwrap = |key: &crate::MasterKey| Cipher::new(&key.0).open(OWNER, &marker.data_key)?.try_into().ok();
        let current = unwrap(&self.config.master_key).map(|key| (key, false));
        current.or_else(|| Some((unwrap(self.config.previous_master_key.as_ref()?)?, true))).ok_or_else(|| {
            Error::Unfit(
                "TALLYHOOK_MASTER_KEY is not the key that sealed the data in Redis. To change keys, give the old \
                 one as TALLYHOOK_PREVIOUS_MASTER_KEY"
                    .into(),
            )
        })
    }
}

/// The marker that the archive's copy of the installation would have.
fn archived_marker(Identity { epoch, partitions, data_key }: &Identity) -> Marker {
    Marker {
        epoch: epoch.clone(),
        format: FORMAT.into(),
        partitions: *partitions,
        data_key: String::from_utf8_lossy(fact_value(data_key)).into(),
        complete: true,
        is_used: true,
    }
}

impl Markers<'_> {
    /// The data key, unless Redis holds another installation than the archive does.
    async fn open_archived(&self, identity: &Identity) -> Result<Option<[u8; 32]>> {
        let found = Vec::from_iter(self.read_all().await?.into_iter().flatten());
        if found.iter().any(|marker| marker.is_used && marker.epoch != identity.epoch) {
            return Ok(None);
        }
        let archived = archived_marker(identity);
        let own = Vec::from_iter(found.into_iter().filter(|marker| marker.epoch == identity.epoch));
        own.iter().try_for_each(|marker| self.check_fit(marker))?;
        // Either may have missed a change of the master key.
        let by_redis = own.first().and_then(|marker| self.unlock(marker).ok());
        by_redis.map_or_else(|| self.unlock(&archived), Ok).map(|(data_key, _)| Some(data_key))
    }
}

pub(crate) async fn open(link: &Link, config: &Config, archived: Option<&Identity>) -> Result<(String, Cipher)> {
    let markers = Markers { link, config, started_over: false };
    if let Some(identity) = archived
        && let Some(data_key) = markers.open_archived(identity).await?
    {
        return Ok((identity.epoch.clone(), Cipher::new(&data_key)));
    }
    let first = markers.first().await?;
    let (data_key, _) = markers.unlock(&first)?;
    if !first.complete {
        markers.write(1..config.partitions, MarkMode::Create, &first).await?;
        markers.complete().await?;
    }
    if !markers.read_all().await?.iter().all(|marker| marker.as_ref().is_some_and(|m| m.epoch == first.epoch)) {
        return Err(Error::Lost);
    }
    Ok((first.epoch, Cipher::new(&data_key)))
}

pub(crate) async fn needs_migration(link: &Link, config: &Config) -> Result<bool> {
    let markers = Markers { link, config, started_over: false }.read_all().await?;
    Ok(markers.iter().flatten().any(|marker| marker.format != FORMAT))
}

impl Store {
    /// Seals the data key under the master key, where it is under the previous one. True if it was anywhere.
    pub async fn change_master_key(&self) -> Result<bool> {
        let markers = Markers { link: &self.link, config: &self.shared.config, started_over: false };
        let mut has_changed = false;
        // Partition 0 decides at the next start, so it goes last.
        for (partition, marker) in (0..self.partitions()).zip(markers.read_all().await?).rev() {
            if let Ok((data_key, true)) = markers.unlock(&marker.ok_or(Error::Recovering)?) {
                self.run_durably(self.call(partition, Rewrap { wrapped: markers.wrap(&data_key) })).await?;
                has_changed = true;
            }
        }
        Ok(has_changed)
    }

    /// For the next day, the events of tenants that have not been made again are rejected, and so kept.
    pub async fn start_over(&self) -> Result<()> {
        Markers { link: &self.link, config: &self.shared.config, started_over: true }.read_all().await.map(drop)
    }

    /// Checks the markers and the master key, and changes nothing. Returns the epoch, unless Redis is empty.
    pub async fn examine(config: &Config) -> Result<Option<String>> {
        let markers = Markers { link: &Link::new(config.address.clone()), config, started_over: false };
        let all = markers.read_all().await?;
        let Some(first) = all.iter().flatten().next() else { return Ok(None) };
        markers.unlock(first)?;
        let whole = all.iter().all(|marker| marker.as_ref().is_some_and(|m| m.epoch == first.epoch));
        let first_start = all[0].as_ref().is_some_and(|marker| !marker.complete);
        if whole || first_start { Ok(Some(first.epoch.clone())) } else { Err(Error::Lost) }
    }

    /// Checks the same of what an archive has.
    pub fn examine_archived(config: &Config, identity: &Identity) -> Result<()> {
        let markers = Markers { link: &Link::new(config.address.clone()), config, started_over: false };
        markers.unlock(&archived_marker(identity)).map(drop)
    }

    /// Marks the partitions that were lost as empty. The epoch changes, so that no running process goes
    /// on with what it remembers of them.
    pub async fn accept_loss(config: &Config) -> Result<()> {
        let markers = Markers { link: &Link::new(config.address.clone()), config, started_over: false };
        let Some(survivor) = markers.read_all().await?.into_iter().flatten().next() else { return Ok(()) };
        markers.unlock(&survivor)?;
        // Each survivor keeps its own format, since a migration may be part of the way through them.
        markers.write(0..config.partitions, MarkMode::Create, &Marker { format: FORMAT.into(), ..survivor }).await?;
        markers.access(0..config.partitions, MarkMode::Set, &[("epoch", ids::random_text(12))]).await?;
        Markers { started_over: true, ..markers }.read_all().await?;
        markers.complete().await
    }
}
