//! The marker in each partition: which installation, format and data key its keys belong to.

use crate::{
    Call, Config, Error, Result, Store,
    link::Link,
    parse,
    schema::{
        codes::MarkMode,
        constants::{EARLIER_FORMATS, FORMAT},
        scripts::{Mark, Marked},
    },
    seal::Cipher,
};
use redis::Value;
use tallyhook_core::ids;

const OWNER: &str = "data key";

#[derive(Clone)]
struct Marker {
    epoch: String,
    format: String,
    partitions: u16,
    data_key: String,
    /// Set in partition 0 once every partition has been marked.
    complete: bool,
}

struct Markers<'a> {
    link: &'a Link,
    config: &'a Config,
}

impl Markers<'_> {
    async fn access(
        &self,
        partitions: std::ops::Range<u16>,
        mode: MarkMode,
        fields: &[(&str, String)],
    ) -> Result<Vec<Option<Marker>>> {
        let fields = fields.iter().flat_map(|(name, value)| [(*name).into(), value.clone()]).collect();
        let script = Mark { mode, fields };
        let call = |partition| Call::<Marked>::new(&script, &self.config.namespace, partition, "").command;
        let replies = self.link.run(partitions.map(call).collect(), 0).await;
        let read = |reply: Result<Value>| {
            let (_, _, Marked { epoch, format, partitions, data_key, complete }): (Value, Value, _) = parse(reply?)?;
            Ok(epoch.map(|epoch| Marker { epoch, format, partitions, data_key, complete: complete.is_some() }))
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
        };
        self.write(0..1, if others_exist { MarkMode::Read } else { MarkMode::Create }, &fresh)
            .await?
            .remove(0)
            .ok_or(Error::Lost)
    }

    fn wrap(&self, data_key: &[u8; 32]) -> String {
        Cipher::new(&self.config.master_key.0).seal(OWNER, data_key)
    }

    /// Checks that this program and its settings fit the data. Also tells whether the previous key was needed.
    fn unlock(&self, marker: &Marker) -> Result<([u8; 32], bool)> {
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

pub(crate) async fn open(link: &Link, config: &Config) -> Result<(String, Cipher)> {
    let markers = Markers { link, config };
    let first = markers.first().await?;
    let (data_key, rotate) = markers.unlock(&first)?;
    if !first.complete {
        markers.write(1..config.partitions, MarkMode::Create, &first).await?;
        markers.complete().await?;
    }
    if !markers.read_all().await?.iter().all(|marker| marker.as_ref().is_some_and(|m| m.epoch == first.epoch)) {
        return Err(Error::Lost);
    }
    if rotate {
        // Partition 0 decides at the next start, so it goes last.
        let rewrapped = [("data_key", markers.wrap(&data_key))];
        markers.access(1..config.partitions, MarkMode::Set, &rewrapped).await?;
        markers.access(0..1, MarkMode::Set, &rewrapped).await?;
        tracing::info!("the master key has been changed; TALLYHOOK_PREVIOUS_MASTER_KEY is no longer needed");
    }
    Ok((first.epoch, Cipher::new(&data_key)))
}

impl Store {
    /// Checks the markers and the master key, and changes nothing. Returns the epoch, unless Redis is empty.
    pub async fn examine(config: &Config) -> Result<Option<String>> {
        let markers = Markers { link: &Link::new(config.address.clone()), config };
        let all = markers.read_all().await?;
        let Some(first) = all.iter().flatten().next() else { return Ok(None) };
        markers.unlock(first)?;
        let whole = all.iter().all(|marker| marker.as_ref().is_some_and(|m| m.epoch == first.epoch));
        let first_start = all[0].as_ref().is_some_and(|marker| !marker.complete);
        if whole || first_start { Ok(Some(first.epoch.clone())) } else { Err(Error::Lost) }
    }

    /// Marks the partitions that were lost as empty. The epoch changes, so that no running process goes
    /// on with what it remembers of them.
    pub async fn accept_loss(config: &Config) -> Result<()> {
        let markers = Markers { link: &Link::new(config.address.clone()), config };
        let Some(survivor) = markers.read_all().await?.into_iter().flatten().next() else { return Ok(()) };
        markers.unlock(&survivor)?;
        // Each survivor keeps its own format, since a migration may be part of the way through them.
        markers.write(0..config.partitions, MarkMode::Create, &Marker { format: FORMAT.into(), ..survivor }).await?;
        markers.access(0..config.partitions, MarkMode::Set, &[("epoch", ids::random_text(12))]).await?;
        markers.complete().await
    }
}
