//! Changing a record that others may be changing too.

use crate::{Backend, Error, Result, TRIES_AGAINST_OTHERS};
use tallyhook_store::{Put, Record};

impl Backend {
    /// `edit` is given the record that has this handle, if any does. Returns what it made, and what that replaced.
    pub(crate) async fn put<R: Record, E: From<Error>>(
        &self,
        handle: &str,
        edit: impl Fn(Option<&R>) -> Result<R, E>,
    ) -> Result<(R, Option<R>), E> {
        for _ in 0..TRIES_AGAINST_OTHERS {
            let old = self.store.record::<R>(handle).await.map_err(Error::from)?;
            let new = edit(old.as_ref().map(|old| &old.record))?;
            let refusal = match self.store.put_record(old.as_ref(), Some(&new)).await.map_err(Error::from)? {
                Put::Done => return Ok((new, old.map(|old| old.record))),
                Put::Changed => continue,
                Put::Taken => Error::conflict("is, or was, the name of another tenant").on("uid"),
                Put::TooMany => Error::invalid("name", format!("cannot be added: the limit is {}", R::LIMIT)),
            };
            return Err(refusal.into());
        }
        Err(Error::conflict("others keep changing this; try again").into())
    }

    /// False if there was none.
    pub(crate) async fn remove<R: Record>(&self, handle: &str) -> Result<bool> {
        while let Some(old) = self.store.record::<R>(handle).await? {
            if self.store.put_record(Some(&old), None).await? == Put::Done {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
