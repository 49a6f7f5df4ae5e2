//! Small collections that belong to the whole installation, and so to partition 0, such as tenants' records.
//! Each must be listed in `lua/lib/seeding.lua`.

use crate::{
    Error, Result, Store,
    schema::{codes::ResultCode, scripts},
};
use serde::{Serialize, de::DeserializeOwned};
use tallyhook_core::{
    Timestamp,
    bulk::BulkRun,
    catalog::EventType,
    limits,
    tenant::{Tenant, uid_handle},
    token::Token,
};

const READ_AT_ONCE: usize = 32;

pub trait Record: Serialize + DeserializeOwned {
    const COLLECTION: &str;
    const LIMIT: usize;

    /// It never changes.
    fn name(&self) -> &str;
    /// All that it can be found by, starting with the one that it is listed by. No two records share one.
    fn handles(&self) -> Vec<String> {
        vec![self.name().into()]
    }
}

impl Record for EventType {
    const COLLECTION: &str = "event_types";
    const LIMIT: usize = limits::EVENT_TYPES;

    fn name(&self) -> &str {
        &self.name
    }
}

impl Record for Tenant {
    const COLLECTION: &str = "tenants";
    const LIMIT: usize = u32::MAX as usize;

    fn name(&self) -> &str {
        self.id.as_str()
    }

    fn handles(&self) -> Vec<String> {
        [self.application_id.clone(), self.id.to_string()]
            .into_iter()
            .chain(self.uid.as_deref().map(uid_handle))
            .collect()
    }
}

impl Record for Token {
    const COLLECTION: &str = "tokens";
    const LIMIT: usize = limits::TOKENS;

    #[expect(clippy::misnamed_getters, reason = "a token's own name is for people, and need not be unique")]
    fn name(&self) -> &str {
        &self.id
    }
}

impl Record for BulkRun {
    const COLLECTION: &str = "bulk";
    const LIMIT: usize = 2 * limits::BULK_ACTIONS;

    fn name(&self) -> &str {
        &self.bulk.id
    }

    fn handles(&self) -> Vec<String> {
        let prefix = if self.bulk.is_over() { "ended " } else { Self::OPEN };
        vec![format!("{prefix}{}", self.bulk.id), self.bulk.id.clone()]
    }
}

/// Names something that an import has made, so that no later one brings it back once it is deleted.
#[derive(Serialize, serde::Deserialize)]
pub struct ImportMark(pub String);

impl Record for ImportMark {
    const COLLECTION: &str = "imported";
    const LIMIT: usize = u32::MAX as usize;

    fn name(&self) -> &str {
        &self.0
    }
}

/// A record, with the text that it was read from.
pub struct Versioned<R> {
    pub record: R,
    /// By Redis's clock.
    pub read_at: Timestamp,
    text: String,
}

#[derive(PartialEq, Eq)]
pub enum Put {
    Done,
    /// Another record has one of its handles.
    Taken,
    /// Someone else changed it first.
    Changed,
    TooMany,
}

impl Store {
    /// Those that there are, in the order asked.
    pub async fn records<R: Record>(&self, handles: &[String]) -> Result<Vec<Versioned<R>>> {
        let call = |some: &[String]| {
            self.call(0, scripts::GetRecords { collection: R::COLLECTION.into(), handles: some.into() })
        };
        let mut found = Vec::new();
        for reply in self.run_all(handles.chunks(READ_AT_ONCE).map(call).collect(), 0).await {
            let reply = reply?;
            for text in reply.value.into_iter().flatten() {
                let record = serde_json::from_str(&text)
                    .map_err(|_| Error::Unreadable(format!("one of the {}", R::COLLECTION)))?;
                found.push(Versioned { record, read_at: reply.now, text });
            }
        }
        Ok(found)
    }

    pub async fn record<R: Record>(&self, handle: &str) -> Result<Option<Versioned<R>>> {
        Ok(self.records(&[handle.into()]).await?.pop())
    }

    /// The handles that a collection is listed by, from beyond one.
    pub async fn handles<R: Record>(
        &self,
        beyond: Option<&str>,
        descending: bool,
        limit: usize,
    ) -> Result<Vec<String>> {
        let (command, first, last) = if descending { ("ZREVRANGEBYLEX", "+", "-") } else { ("ZRANGEBYLEX", "-", "+") };
        let call = self.read(0, command, &format!("records:{}:order", R::COLLECTION));
        let start = beyond.map_or(first.into(), |handle| format!("({handle}"));
        Ok(self.run(call.arg(start).arg(&[last, "LIMIT", "0"]).arg(limit)).await?.value)
    }

    /// A page of a collection, from beyond a handle.
    pub async fn listed<R: Record>(&self, beyond: Option<&str>, descending: bool, limit: usize) -> Result<Vec<R>> {
        let handles = self.handles::<R>(beyond, descending, limit).await?;
        Ok(self.records(&handles).await?.into_iter().map(|found| found.record).collect())
    }

    /// Creates, replaces or deletes a record.
    pub async fn put_record<R: Record>(&self, old: Option<&Versioned<R>>, new: Option<&R>) -> Result<Put> {
        let before = old.map(|old| &old.record);
        let script = scripts::PutRecord {
            collection: R::COLLECTION.into(),
            name: new.or(before).map(R::name).unwrap_or_default().into(),
            old: old.map(|old| old.text.clone()).unwrap_or_default(),
            new: new.and_then(|record| serde_json::to_string(record).ok()).unwrap_or_default(),
            old_handles: before.map(R::handles).unwrap_or_default(),
            new_handles: new.map(R::handles).unwrap_or_default(),
            limit: R::LIMIT,
        };
        Ok(match self.run_durably(self.call(0, script)).await?.value {
            ResultCode::Done => Put::Done,
            ResultCode::Taken => Put::Taken,
            ResultCode::TooMany => Put::TooMany,
            _ => Put::Changed,
        })
    }
}
