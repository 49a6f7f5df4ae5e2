//! Finding tenants by a part of what they are called. It goes through them all, in small steps.

use crate::{Result, Store};
use serde::Deserialize;
use std::collections::BTreeSet;

const STEP: usize = 1000;

#[derive(Deserialize)]
struct Names {
    name: String,
    uid: Option<String>,
    application_id: String,
}

impl Store {
    /// Goes through the fields of a hash. One may come twice.
    pub(crate) async fn scan(&self, partition: u16, key: &str, mut visit: impl FnMut(String, &[u8])) -> Result<()> {
        let mut cursor = "0".to_owned();
        loop {
            let step = self.read(partition, "HSCAN", key).arg(&cursor).arg("COUNT").arg(STEP);
            let (next, fields): (String, Vec<(String, Vec<u8>)>) = self.run(step).await?.value;
            fields.into_iter().for_each(|(name, value)| visit(name, &value));
            if next == "0" {
                return Ok(());
            }
            cursor = next;
        }
    }

    /// The ids of up to `most` tenants whose id, name, uid or application id holds `text`, in any case. Those that have
    /// just that name come first.
    pub async fn search_tenants(&self, text: &str, most: usize) -> Result<Vec<String>> {
        let text = text.to_lowercase();
        let matches = |name: &String| name.to_lowercase().contains(&text);
        let mut exact = BTreeSet::new();
        let mut found = BTreeSet::new();
        self.scan(0, "records:tenants", |id, record| {
            let Ok(Names { name, uid, application_id }) = serde_json::from_slice(record) else { return };
            // An application's id is random, so a short text would be in many by chance.
            let application_id = text.starts_with("app_").then_some(application_id);
            if exact.len() < most && name.to_lowercase() == text {
                exact.insert(id);
            } else if found.len() < most && [Some(name), uid, application_id].iter().flatten().any(matches) {
                found.insert(id);
            }
        })
        .await?;
        for partition in 0..self.partitions() {
            let mut after = Some(String::new());
            while let Some(start) = after.filter(|_| found.len() < most) {
                let ids = self.run(self.tenants_of(partition, &start, STEP)).await?.value;
                after = ids.get(STEP - 1).cloned();
                found.extend(ids.into_iter().filter(matches));
            }
        }
        Ok(exact.iter().chain(found.difference(&exact)).take(most).cloned().collect())
    }
}
