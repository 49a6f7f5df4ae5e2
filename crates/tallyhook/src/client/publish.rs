//! `tallyhook publish`.

use super::{
    Common, output,
    records::{self, Defaults},
    segment,
};
use crate::{
    dev::folder::find_running,
    settings::{self, Source},
};
use anyhow::{Context, Result, anyhow, bail, ensure};
use indicatif::ProgressBar;
use serde_json::json;
use std::{
    io::{IsTerminal, Read},
    path::PathBuf,
};
use tallyhook_broker::Broker;
use tallyhook_core::{
    Event,
    event::{Cause, check_name},
    health::Part,
    json::quote,
    text,
};

const BATCH_EVENTS: usize = 500;
const BATCH_BYTES: usize = 4 << 20;
const LONG_INPUT: usize = 200;

#[derive(clap::Args)]
#[command(after_help = r#"All the input is checked before anything is published.

Examples:
  tallyhook publish invoice.paid '{"total": 12}' --tenant acme --id inv-1
  tallyhook publish invoice.paid --file payloads.jsonl --amqp
  echo '{"type": "invoice.paid", "id": "inv-2", "data": {}}' | tallyhook publish"#)]
pub struct Args {
    /// The event type. Without it, each record is {"type", "data", "id"?, "tenant"?, "channels"?}
    #[arg(value_name = "TYPE")]
    kind: Option<String>,
    /// The payload, as JSON [default: from --file or standard input]
    #[arg(allow_negative_numbers = true)]
    data: Option<String>,
    /// JSON or JSON Lines to read; - is standard input
    #[arg(long, short, conflicts_with = "data")]
    file: Option<PathBuf>,
    /// The event's id, for a single event; a repeat is dropped
    #[arg(long)]
    id: Option<String>,
    /// A channel to give every event
    #[arg(long = "channel", value_name = "CHANNEL", value_delimiter = ',')]
    channels: Vec<String>,
    /// Publish to RabbitMQ at TALLYHOOK_AMQP_URL, not through the API; much faster for many events
    #[arg(long)]
    amqp: bool,
    /// The input's encoding, if it is neither UTF-8 nor UTF-16
    #[arg(long, value_name = "NAME")]
    charset: Option<String>,
    #[command(flatten)]
    common: Common,
}

impl Args {
    fn input(&self) -> Result<String> {
        let mut bytes = Vec::new();
        match (&self.data, &self.file) {
            (Some(data), _) => return Ok(data.clone()),
            (_, Some(path)) if path.as_os_str() != "-" => {
                bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
            }
            (_, None) if std::io::stdin().is_terminal() => bail!("give a payload, a --file, or input through a pipe"),
            _ => drop(std::io::stdin().read_to_end(&mut bytes)?),
        }
        Ok(text::decode(&bytes, self.charset.as_deref()).map_err(|cause| anyhow!("the input {cause}"))?.into_owned())
    }
}

pub async fn run(args: Args, mut source: Source) -> Result<()> {
    // Over HTTP the server applies its own limit.
    let max_payload = if args.amqp { settings::read_max_payload(&mut source) } else { usize::MAX / 2 };
    let defaults =
        Defaults { kind: args.kind.as_deref(), tenant: &args.common.tenant, channels: &args.channels, max_payload };
    let mut events =
        records::read(&args.input()?, &defaults).map_err(|error| anyhow!("{error}. Nothing was published"))?;
    ensure!(!events.is_empty(), "the input is empty");
    if let Some(id) = &args.id {
        ensure!(events.len() == 1, "--id is for one event, and the input has {}", events.len());
        check_name(id, Cause::Id).map_err(|fault| anyhow!("--id {}", fault.detail))?;
        events[0].1.id.clone_from(id);
    }
    let progress =
        if events.len() < LONG_INPUT { ProgressBar::hidden() } else { ProgressBar::new(events.len() as u64) };
    let outcome = if args.amqp {
        over_amqp(source, &events, &progress).await
    } else {
        over_http(&args.common, &events, &progress).await
    };
    let published = progress.position();
    progress.finish_and_clear();
    outcome.with_context(|| {
        format!("stopped at line {}, with {published} published before it", events[published as usize].0)
    })?;
    let ids: Vec<_> = events.iter().map(|(_, event)| &event.id).collect();
    let words = match ids[..] {
        [id] => format!("Published {}.", text::printable(id)),
        _ => format!("Published {published} events."),
    };
    output::done(args.common.json, &json!({ "published": published, "ids": ids }), words);
    Ok(())
}

/// One after another, so that they are numbered in the input's order.
async fn over_http(common: &Common, events: &[(usize, Event)], progress: &ProgressBar) -> Result<()> {
    let api = common.api()?;
    for (_, event) in events {
        let kind = quote(&event.kind);
        let id = quote(&event.id);
        let channels = json!(event.channels);
        let body = format!(r#"{{"type":{kind},"id":{id},"channels":{channels},"data":{}}}"#, event.payload);
        api.send(reqwest::Method::POST, &format!("/v1/tenants/{}/events", segment(event.tenant.as_str())), Some(body))
            .await?;
        progress.inc(1);
    }
    Ok(())
}

async fn over_amqp(mut source: Source, mut events: &[(usize, Event)], progress: &ProgressBar) -> Result<()> {
    if !source.has("amqp_url") {
        let dev = find_running().context("no `tallyhook dev` is running. Start one, or set TALLYHOOK_AMQP_URL")?;
        source.set("amqp_url", dev.amqp_url);
        source.set("namespace", dev.namespace);
        source.set("events_exchanges", dev.exchanges.to_string());
    }
    let config = settings::read_broker(&mut source);
    source.check()?;
    let (publisher, publishing) =
        Broker::new(config.context("TALLYHOOK_AMQP_URL is empty")?).publisher(Part::new("publish"));
    let publishing = tokio::spawn(publishing);
    while !events.is_empty() {
        let mut bytes = 0;
        let fitting = events.iter().take(BATCH_EVENTS).take_while(|(_, event)| {
            bytes += event.payload.len();
            bytes <= BATCH_BYTES
        });
        let batch;
        (batch, events) = events.split_at(fitting.count().max(1));
        publisher.events(batch.iter().map(|(_, event)| event.clone())).await?;
        progress.inc(batch.len() as u64);
    }
    drop(publisher);
    // All is confirmed; this only closes the connection politely.
    let _ = publishing.await;
    Ok(())
}
