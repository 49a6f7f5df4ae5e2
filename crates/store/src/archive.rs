//! Which archive an installation has, and taking deliveries back from it.

use crate::{
    Config, Error, Purpose, Result, Store,
    attempts::pack_attempts,
    call::{Command, key_name},
    events::{pack_restored, restored_hash},
    link::Link,
    parse,
    schema::{
        codec::Record,
        codes::Cause,
        layouts::{self, ArchivedDelivery, Delivery},
        scripts,
    },
};
use std::ops::RangeInclusive;
use tallyhook_core::{archived::DeliveryRecord, delivery::Statuses};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Attachment {
    /// The archive's own random id.
    pub id: String,
    /// Its hosts and database, as they were when it was last reached.
    pub address: String,
}

/// What a script needs from the archive before it can go on.
#[derive(Debug, Clone, PartialEq)]
pub struct ArchiveRequest(layouts::ArchiveRequest);

/// The default is no answer.
#[derive(Default)]
pub struct ArchiveAnswer {
    pub(crate) answered: Vec<u8>,
    pub(crate) deliveries: Vec<Vec<u8>>,
    pub(crate) events: Vec<Vec<u8>>,
}

impl ArchiveRequest {
    pub(crate) fn read(raw: &[u8]) -> Result<Self> {
        Record::from_bytes(raw).map(Self).ok_or(Error::Unreadable("a reply".into()))
    }

    pub fn purpose(&self) -> Purpose {
        self.0.purpose
    }

    pub fn subscription(&self) -> &str {
        &self.0.subscription
    }

    pub fn statuses(&self) -> Statuses {
        self.0.filter.with(self.0.status)
    }

    pub fn numbers(&self) -> RangeInclusive<u64> {
        self.0.low..=self.0.high
    }

    /// How many deliveries, and how many bytes of payloads, to answer with at most.
    pub fn limits(&self) -> (usize, usize) {
        (self.0.count.into(), self.0.bytes as usize)
    }

    /// `records` are all that match, in order, up to the number `through`.
    pub fn answer(self, records: &[DeliveryRecord], through: u64) -> ArchiveAnswer {
        let pack = |record: &DeliveryRecord| {
            let delivery = Delivery {
                status: record.status,
                erased: record.event.as_ref().is_some_and(|archived| archived.event.erased),
                cause: if record.is_replay { Cause::Replay } else { Cause::New },
                size: record.size,
                accepted: record.accepted_at.0,
                time: record.attempts.last().filter(|last| last.error.is_none()).map_or(0, |last| last.at.0),
                event: restored_hash(record.event.as_ref().map(|event| event.key).unwrap_or_default()),
                attempts: pack_attempts(&record.attempts),
                ..Delivery::default()
            };
            let event = record.event.as_deref().map(pack_restored).unwrap_or_default();
            (ArchivedDelivery { number: record.number, record: delivery.to_bytes() }.to_bytes(), event)
        };
        let (deliveries, events) = records.iter().map(pack).unzip();
        ArchiveAnswer { answered: layouts::ArchiveRequest { high: through, ..self.0 }.to_bytes(), deliveries, events }
    }
}

async fn read_attachment(link: &Link, config: &Config) -> Result<Option<Attachment>> {
    let read = |partition| {
        let key = key_name(&config.namespace, partition, "meta");
        Command::ordinary(key.clone(), redis::cmd("HMGET").arg(key).arg(&["archive", "archive_address"]).clone())
    };
    for reply in link.run((0..config.partitions).map(read).collect(), 0).await {
        if let (Some(id), Some(address)) = parse(reply?)? {
            return Ok(Some(Attachment { id, address }));
        }
    }
    Ok(None)
}

impl Store {
    pub async fn attachment(&self) -> Result<Option<Attachment>> {
        read_attachment(&self.link, &self.shared.config).await
    }

    /// The same without opening the store, which might migrate it.
    pub async fn attachment_of(config: &Config) -> Result<Option<Attachment>> {
        read_attachment(&Link::new(config.address.clone()), config).await
    }

    /// Starts to keep a journal for this archive, or with `None` stops. False if the installation has another, or
    /// to stop, has something parked.
    pub async fn attach(&self, attachment: Option<&Attachment>) -> Result<bool> {
        if attachment.is_none() && self.totals().await?.parked > 0.0 {
            return Ok(false);
        }
        self.attach_everywhere(attachment, false).await
    }

    /// Begins again with this archive, whichever it had before. All that Redis has is then copied to it.
    pub async fn attach_afresh(&self, attachment: &Attachment) -> Result<()> {
        self.attach_everywhere(Some(attachment), true).await.map(drop)
    }

    async fn attach_everywhere(&self, attachment: Option<&Attachment>, afresh: bool) -> Result<bool> {
        // In turn, so that of two archives that are attached at once, the same one loses everywhere.
        for partition in 0..self.partitions() {
            let (archive, address) = attachment.map(|one| (one.id.clone(), one.address.clone())).unwrap_or_default();
            let reply = self.run_replicated(self.call(partition, scripts::Attach { archive, address, afresh })).await;
            // It is given the archive when it is rebuilt, or once it is open.
            if reply.as_ref().is_err_and(|error| *error == Error::Recovering) && attachment.is_some() {
                continue;
            }
            if !reply?.value {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Takes subscriptions' ids, each with the highest number that the archive is about to drop.
    pub async fn note_expired(&self, expired: &[(String, u64)]) -> Result<()> {
        let call = |(id, number): &(String, u64)| {
            Some(self.call(self.partition_of_id(id)?, scripts::NoteExpired { id: id.clone(), number: *number }))
        };
        self.run_all(expired.iter().filter_map(call).collect(), 0).await.into_iter().try_for_each(|one| one.map(drop))
    }

    /// Takes pending deliveries that were erased under format 2 off their subscriptions' counts.
    pub async fn note_erased(&self, erased: &[(String, Vec<u64>)]) -> Result<()> {
        for (id, numbers) in erased {
            let Some(partition) = self.partition_of_id(id) else { continue };
            let numbers = numbers.iter().map(u64::to_string).collect();
            self.run_durably(self.call(partition, scripts::NoteErased { id: id.clone(), numbers })).await?;
        }
        Ok(())
    }
}
