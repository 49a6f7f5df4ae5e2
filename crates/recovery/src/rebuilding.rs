//! Rebuilds partitions from the archive. It restores settings and counters, so its time does not grow with the backlog.

use crate::{Keeper, Result, takeover::Taken};
use futures_util::{StreamExt, TryStreamExt, stream};
use std::{
    sync::atomic::{AtomicUsize, Ordering},
    time::{Duration, Instant},
};
use tallyhook_archive::Archive;
use tallyhook_store::{Attachment, Rebuild};

const PARTITIONS_AT_ONCE: usize = 4;
const RENEW_EVERY: Duration = Duration::from_secs(1);

impl Keeper {
    pub(crate) async fn rebuild(&self, taken: &[&Taken], token: &str) -> Result<()> {
        let Some(archive) = self.0.history.archive().filter(|_| !taken.is_empty()) else { return Ok(()) };
        let partitions = Vec::from_iter(taken.iter().map(|one| one.partition));
        let began = Instant::now();
        tracing::warn!(?partitions, "Redis is empty or has gone back in time, and is rebuilt from the archive");
        let attachment = Attachment { id: archive.id(), address: archive.address().into() };
        let rebuild =
            |one: &&Taken| Rebuild { partition: one.partition, archive: &attachment, mark: one.watermark.mark };
        let done = AtomicUsize::new(0);
        let restore = async |one: &Taken| {
            self.say(format!("rebuilding it, {} of {} partitions done", done.load(Ordering::Relaxed), taken.len()));
            self.restore(archive, one.partition, token).await?;
            self.resume(one, token).await?;
            done.fetch_add(1, Ordering::Relaxed);
            Result::<()>::Ok(())
        };
        let each = Vec::from_iter(taken.iter().map(|one| restore(one)));
        let work = async {
            self.say("removing what is out of date");
            self.store().wipe(&Vec::from_iter(taken.iter().map(rebuild)), token).await?;
            stream::iter(each).buffered(PARTITIONS_AT_ONCE).try_collect::<()>().await
        };
        // Those that wait their turn must not be taken over, in Redis or in the archive.
        let renew = async {
            let terms = Vec::from_iter(taken.iter().map(|one| (one.partition, one.term)));
            loop {
                tokio::time::sleep(RENEW_EVERY).await;
                let waiting = &partitions[done.load(Ordering::Relaxed)..];
                // A failure shows in the work itself.
                let _ = tokio::join!(self.store().lock_recovery(waiting, token), archive.keep_holding(&terms));
            }
        };
        tokio::select! {
            outcome = work => outcome?,
            () = renew => {}
        }
        tracing::info!(seconds = began.elapsed().as_secs_f32(), "Redis has been rebuilt; pending deliveries follow");
        Ok(())
    }

    async fn restore(&self, archive: &Archive, partition: u16, token: &str) -> Result<()> {
        archive.count_uncounted(partition).await?;
        let mut after = Default::default();
        loop {
            let page = archive.facts(partition, &after).await?;
            let Some(reached) = page.reached else { return Ok(()) };
            let count = page.facts.len() as u64;
            self.store().restore(partition, token, page.facts).await?;
            self.0.meters.restored.inc_by(count);
            after = reached;
        }
    }
}
