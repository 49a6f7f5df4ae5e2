//! Changing a record that others may be changing too.

use crate::{
    App,
    fault::{Fault, Result},
};
use tallyhook_store::{Put, Record};

const TRIES_AGAINST_OTHERS: usize = 20;

impl App {
    /// `edit` is given the record that has this handle, if any does. Returns what it made, and whether that is new.
    pub(super) async fn put<R: Record>(
        &self,
        handle: &str,
        edit: impl Fn(Option<&R>) -> Result<R>,
    ) -> Result<(R, bool)> {
        for _ in 0..TRIES_AGAINST_OTHERS {
            let old = self.store.record::<R>(handle).await?;
            let new = edit(old.as_ref().map(|old| &old.record))?;
            match self.store.put_record(old.as_ref(), Some(&new)).await? {
                Put::Done => return Ok((new, old.is_none())),
                Put::Changed => {}
                Put::Taken => return Err(Fault::conflict("is, or was, the name of another tenant").on("uid")),
                Put::TooMany => {
                    return Err(Fault::invalid("name", format!("cannot be added: the limit is {}", R::LIMIT)));
                }
            }
        }
        Err(Fault::conflict("others keep changing this; try again"))
    }

    /// False if there was none.
    pub(super) async fn remove<R: Record>(&self, handle: &str) -> Result<bool> {
        while let Some(old) = self.store.record::<R>(handle).await? {
            if self.store.put_record(Some(&old), None).await? == Put::Done {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
