//! Checks the data: that Redis has it, that the archive has all that it should, and that neither is behind.

use super::{Args, Findings};
use crate::settings::Settings;
use anyhow::{Result, anyhow};
use bytesize::ByteSize;
use tallyhook_archive::{self as archive, Archive, Watermark};
use tallyhook_broker::Broker;
use tallyhook_core::recovery::{Identity, Mark};
use tallyhook_history as history;
use tallyhook_recovery::loss::{as_it_is, witnessed};
use tallyhook_store::{Error, Phase, Status, Store};

/// Returns what it found, if the data could be examined: its epoch, unless there is none.
pub(super) async fn check(
    settings: &Settings,
    args: &Args,
    has_redis: bool,
    findings: &mut Findings,
) -> Option<Option<String>> {
    let server = match check_archive(settings, has_redis, findings).await {
        Ok(server) => server,
        Err(error) => {
            findings.fail(format!("{error}."));
            None
        }
    };
    if !has_redis {
        return None;
    }
    let identity = server.as_ref().and_then(|server| server.identity.as_ref());
    let epoch = match examine(settings, args, identity, findings).await {
        Ok(epoch) => epoch,
        Err(error) => {
            findings.fail(format!("{error}."));
            return None;
        }
    };
    if epoch.is_none() {
        findings.ok("This namespace is empty; the first start will set it up.");
    } else if let Err(error) = compare(settings, server.as_ref(), findings).await {
        findings.fail(format!("{error}."));
    }
    Some(epoch)
}

async fn check_archive(
    settings: &Settings,
    has_redis: bool,
    findings: &mut Findings,
) -> Result<Option<archive::Server>> {
    let recorded = if has_redis { Store::attachment_of(&settings.store).await? } else { None };
    let Some(config) = &settings.archive else {
        return recorded.map_or(Ok(None), |_| Err(history::Error::NotConfigured.into()));
    };
    let server = Archive::prepare(config).await?;
    findings.ok(format!("PostgreSQL {} answers, and has the archive's tables.", server.version));
    if !server.syncs {
        findings.warn("PostgreSQL does not sync, so a crash CAN LOSE PARKED EVENTS. Set `fsync = on`.");
    }
    if server.has_lagging_standbys {
        findings.warn(
            "PostgreSQL has standbys that are not synchronous, so a failover CAN LOSE CONFIRMED EVENTS. Set \
             `synchronous_standby_names`.",
        );
    }
    if let Some(other) = recorded.filter(|recorded| recorded.id != server.id) {
        return Err(history::Error::OtherArchive(other.address).into());
    }
    let archive = as_it_is(config, &server.id, "");
    archive.rehearse().await.map_err(|error| {
        anyhow!("{error}. Tallyhook must be able to write to the archive, and to make and drop its tables")
    })?;
    let extent = archive.extent().await?;
    let since = extent.days.first().map(|day| format!(", from {}", day.start().civil().format("%Y-%m-%d")));
    findings.ok(format!("The archive takes {}{}.", ByteSize(extent.bytes), since.unwrap_or_default()));
    Ok(Some(server))
}

/// The epoch of the data, be that in Redis or only in the archive.
async fn examine(
    settings: &Settings,
    args: &Args,
    identity: Option<&Identity>,
    findings: &mut Findings,
) -> Result<Option<String>, Error> {
    match (Store::examine(&settings.store).await, identity) {
        (Ok(None) | Err(Error::Lost), Some(identity)) => {
            Store::examine_archived(&settings.store, identity).map(|()| Some(identity.epoch.clone()))
        }
        (Err(Error::Lost), None) if args.accept_data_loss => {
            findings.warn("Marking the lost partitions as empty. Restart every role.");
            Store::accept_loss(&settings.store).await?;
            Store::examine(&settings.store).await
        }
        (examined, _) => examined,
    }
}

/// Compares Redis with the archive and with what RabbitMQ has been told.
async fn compare(settings: &Settings, server: Option<&archive::Server>, findings: &mut Findings) -> Result<()> {
    let identity = server.and_then(|server| server.identity.as_ref());
    let Some(store) = Store::open_unchanged(settings.store.clone(), identity).await? else {
        findings.ok("The data is whole, and the master key opens it. The next start will migrate it.");
        return Ok(());
    };
    // These two first, since Redis goes on meanwhile. RabbitMQ has a check of its own.
    let mut seen = witnessed(&Broker::new(settings.broker.clone()), &store).await.unwrap_or_default();
    seen.resize(store.partitions().into(), Mark::default());
    let archive =
        settings.archive.as_ref().zip(server).map(|(config, server)| as_it_is(config, &server.id, store.epoch()));
    let read_watermarks = async || match &archive {
        Some(archive) => archive.watermarks(store.partitions()).await,
        None => Ok(Vec::new()),
    };
    seen.iter_mut().zip(read_watermarks().await?).for_each(|(own, found)| *own = own.highest(found.mark));
    let statuses =
        store.statuses(&Vec::from_iter(0..store.partitions())).await.into_iter().collect::<Result<Vec<_>, _>>()?;
    let watermarks = read_watermarks().await?;
    report_redis(&statuses, &seen, &watermarks, findings);
    if archive.is_some() {
        report_archive(&statuses, &seen, &watermarks, findings);
    }
    Ok(())
}

fn report_redis(statuses: &[Status], seen: &[Mark], watermarks: &[Watermark], findings: &mut Findings) {
    let is_behind = |(status, seen): &(&Status, &Mark)| status.is_lost || status.mark.is_behind(**seen);
    let behind = statuses.iter().zip(seen).filter(is_behind).count();
    let can_rebuild = !watermarks.is_empty() && watermarks.iter().all(|one| one.is_whole);
    if behind > 0 && can_rebuild {
        findings.warn(format!(
            "Redis is empty or has gone back in time in {behind} partitions. Tallyhook rebuilds them from the archive by \
             itself, unless another Redis is still in use."
        ));
    } else if statuses.iter().any(|status| status.is_lost) {
        findings.fail(format!("{}.", Error::Lost));
    } else if behind > 0 {
        findings.warn(format!(
            "Redis has gone back in time in {behind} partitions, and what it had since is lost. Tallyhook goes on past a \
             declared hole."
        ));
    } else if statuses.iter().any(|status| status.phase != Phase::Open) {
        findings.ok("The master key opens the data. Redis has restarted or failed over, and Tallyhook checks it before it goes on.");
    } else {
        findings.ok("The data is whole, and the master key opens it.");
    }
}

fn report_archive(statuses: &[Status], seen: &[Mark], watermarks: &[Watermark], findings: &mut Findings) {
    let confirmed = statuses.iter().zip(seen).map(|(status, seen)| status.mark.archived.max(seen.archived));
    let is_copied =
        |(status, watermark): (&Status, &Watermark)| watermark.is_whole && (status.is_seeded || status.is_lost);
    if confirmed.zip(watermarks).any(|(serial, watermark)| watermark.mark.serial < serial) {
        findings.fail(format!("{}.", archive::Error::Behind));
    } else if !statuses.iter().zip(watermarks).all(is_copied) {
        findings.warn(
            "The first copy of the settings and the backlog to the archive is not over, so Redis MUST NOT BE LOST yet. Any \
             running role makes that copy.",
        );
    } else if statuses.iter().any(|status| status.mark.waived > status.mark.archived) {
        findings.warn("The archive has not caught up, so Redis has the only copy of the latest events and changes.");
    } else {
        findings.ok("The archive has all that it takes to rebuild Redis.");
    }
}
