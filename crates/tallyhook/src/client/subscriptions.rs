//! `tallyhook subscriptions`.

use super::{Common, output};
use crate::settings::read_text;
use anyhow::{Context, Result, anyhow, bail};
use clap::Subcommand;
use serde_json::{Map, Value, json};
use std::path::PathBuf;
use tallyhook_core::{headers, json::read};

/// What `--json` prints beside the settings, so that a file may hold that.
const ONLY_SHOWN: [&str; 23] = [
    "id",
    "tenant",
    "status",
    "filter_error",
    "increment_id",
    "pending",
    "replay",
    "in_flight",
    "held",
    "events_sent",
    "delivered",
    "failed",
    "failure_rate",
    "unreliable",
    "last_sent_at",
    "last_error",
    "failing_since",
    "created_at",
    "updated_at",
    "warnings",
    "feed_token",
    "previous",
    "public_key",
];

#[derive(clap::Args)]
#[command(after_help = "Examples:
  tallyhook subscriptions create https://example.com/hooks --topic 'invoice.*' --tenant acme
  tallyhook subscriptions change sub_… --retry 5s,1m --rate-limit 10 --unset filter
  tallyhook subscriptions list --state failing")]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    common: Common,
}

#[derive(Subcommand)]
enum Action {
    /// List them (the default)
    List {
        /// List those of all tenants that are in this state; `failing` if the last attempt failed
        #[arg(long, value_parser = ["failing", "disabled", "paused"])]
        state: Option<String>,
    },
    /// Create one, and print its secret and feed token
    Create {
        /// Where requests go
        #[arg(required_unless_present_any = ["file", "no_url"])]
        url: Option<String>,
        /// Send nothing, and only keep its events for the feed
        #[arg(long, conflicts_with = "url")]
        no_url: bool,
        #[command(flatten)]
        fields: Fields,
    },
    /// Show one
    #[command(alias = "get")]
    Show { id: String },
    /// Change one
    #[command(alias = "update")]
    Change {
        id: String,
        /// Where requests go
        #[arg(long)]
        url: Option<String>,
        /// Restore a field's default
        #[arg(long, value_name = "FIELD")]
        unset: Vec<String>,
        #[command(flatten)]
        fields: Fields,
    },
    /// Delete one, with its backlog and log
    Delete {
        id: String,
        #[command(flatten)]
        confirmation: super::confirmation::Confirmation,
    },
    /// Number and hold its events
    Pause { id: String },
    /// Deliver again, after a pause or after it was disabled
    Resume { id: String },
    /// Send it a test event
    Test {
        id: String,
        /// Its type; the payload is that type's example in the catalog
        #[arg(long = "type", value_name = "TYPE")]
        kind: Option<String>,
    },
    /// Print its secret and feed token
    Secret { id: String },
    /// Replace its secret
    RotateSecret {
        id: String,
        /// The new secret [default: made for you]
        #[arg(long)]
        secret: Option<String>,
        /// How long the old one signs too [default: 24h]
        #[arg(long, value_name = "DURATION")]
        overlap: Option<String>,
        /// Replace the feed token as well
        #[arg(long)]
        feed_token: bool,
    },
}

#[derive(clap::Args, Clone)]
struct Fields {
    /// Settings in JSON, as the API takes them or `--json` prints them; flags override them
    #[arg(long, short)]
    file: Option<PathBuf>,
    /// Event types; * matches any run of characters
    #[arg(long = "topic", value_name = "TOPIC", value_delimiter = ',')]
    topics: Option<Vec<String>>,
    /// Take only events that have one of these channels
    #[arg(long = "channel", value_name = "CHANNEL", value_delimiter = ',')]
    channels: Option<Vec<String>>,
    /// The wire format [default: standard]
    #[arg(long)]
    dialect: Option<String>,
    /// One of the dialect's options
    #[arg(long = "option", value_name = "NAME=VALUE")]
    options: Option<Vec<String>>,
    /// The signing secret [default: made for you]
    #[arg(long)]
    secret: Option<String>,
    /// An extra header
    #[arg(long = "header", value_name = "NAME: VALUE")]
    headers: Option<Vec<String>>,
    /// Delays between attempts, like 5s,5m,2h; or none
    #[arg(long, value_name = "DELAYS", value_delimiter = ',')]
    retry: Option<Vec<String>>,
    /// What follows the last retry
    #[arg(long, value_parser = ["fail", "disable", "delete"])]
    on_exhausted: Option<String>,
    /// How long a request may take
    #[arg(long, value_name = "DURATION")]
    timeout: Option<String>,
    /// Most requests at once
    #[arg(long, value_name = "COUNT")]
    max_in_flight: Option<u32>,
    /// One request at a time, in number order
    #[arg(long)]
    ordered: bool,
    /// Requests a second
    #[arg(long, value_name = "RATE")]
    rate_limit: Option<f64>,
    /// Send up to this many events in one request
    #[arg(long, value_name = "COUNT")]
    batch: Option<u32>,
    /// How long a batch may wait to fill
    #[arg(long, value_name = "DURATION", requires = "batch")]
    batch_wait: Option<String>,
    /// A CEL condition over `type` and `data`
    #[arg(long)]
    filter: Option<String>,
    /// A note for people
    #[arg(long)]
    description: Option<String>,
}

impl Fields {
    /// What the file holds: the settings of one subscription, or a list of them.
    fn in_file(&self) -> Result<Value> {
        let Some(path) = &self.file else { return Ok(json!({})) };
        let text = read_text(path)?;
        let found = match text.trim_start().starts_with('[') {
            true => serde_json::from_str(&text).map_err(|error| format!("is not JSON: {error}")),
            false => read(&text).map(Value::Object).map_err(|fault| fault.cause),
        };
        found.map_err(|cause| anyhow!("{} {cause}", path.display()))
    }

    fn body(self, in_file: Value, url: Option<String>) -> Result<Map<String, Value>> {
        let Value::Object(mut body) = in_file else { bail!("a subscription's settings must be a JSON object") };
        body.retain(|name, _| !ONLY_SHOWN.contains(&name.as_str()));
        let option = |pair: &String| {
            let (name, value) = pair.split_once('=').ok_or_else(|| anyhow!("--option takes NAME=VALUE"))?;
            Ok((name.to_owned(), value.into()))
        };
        let flags = json!({
            "url": url, "topics": self.topics, "dialect": self.dialect, "secret": self.secret,
            "options": self.options.map(|pairs| pairs.iter().map(option).collect::<Result<Map<_, _>>>()).transpose()?,
            "headers": self.headers.map(|lines| headers::from_lines(&lines.join("\n"), "--header")).transpose()?,
            "retry": self.retry.map(|delays| if delays == ["none"] { Vec::new() } else { delays }),
            "on_exhausted": self.on_exhausted, "timeout": self.timeout, "max_in_flight": self.max_in_flight,
            "ordered": self.ordered.then_some(true), "rate_limit": self.rate_limit, "filter": self.filter,
            "batch": self.batch.map(|count| json!({ "max_events": count, "max_wait": self.batch_wait.unwrap_or("0s".into()) })),
            "description": self.description, "channels": self.channels,
        });
        body.extend(
            flags.as_object().into_iter().flatten().filter(|(_, v)| !v.is_null()).map(|(k, v)| (k.clone(), v.clone())),
        );
        Ok(body)
    }
}

pub async fn run(Args { action, common }: Args) -> Result<()> {
    let api = common.api()?;
    let json = common.json;
    let nothing = json!({});
    let shown = match action.unwrap_or(Action::List { state: None }) {
        Action::List { state: Some(state) } => {
            let all = api.list("/v1/subscriptions", &[("state", Some(state.clone()))], usize::MAX).await?;
            let columns = [
                ("TENANT", "tenant"),
                ("ID", "id"),
                ("STATUS", "status"),
                ("PENDING", "pending"),
                ("FAILING SINCE", "failing_since"),
                ("URL", "url"),
                ("LAST ERROR", "last_error"),
            ];
            output::list(json, &all, &columns, &format!("No subscription is {state}."));
            return Ok(());
        }
        Action::List { state: None } => {
            let all = api.list(&api.of_tenant("subscriptions"), &[], usize::MAX).await?;
            let columns = [
                ("ID", "id"),
                ("STATUS", "status"),
                ("DIALECT", "dialect"),
                ("LAST", "increment_id"),
                ("PENDING", "pending"),
                ("FAILED", "failed"),
                ("TOPICS", "topics"),
                ("URL", "url"),
                ("LAST ERROR", "last_error"),
            ];
            output::list(
                json,
                &all,
                &columns,
                &(common.none("subscriptions") + " Make one with `tallyhook subscriptions create URL`."),
            );
            return Ok(());
        }
        Action::Delete { id, confirmation } => {
            confirmation.ask(&format!("Delete {id}, with its backlog and log?"))?;
            api.delete(&api.of_subscription(&id, "")).await?;
            output::done(json, &json!({ "deleted": id }), format!("Deleted {id}."));
            return Ok(());
        }
        Action::Create { url, no_url, fields } => {
            let create = async |settings| {
                let mut body = fields.clone().body(settings, url.clone())?;
                if no_url {
                    body.remove("url");
                } else if !body.contains_key("url") {
                    bail!("url: is required; to only keep its events for the feed, add --no-url");
                }
                api.post(&api.of_tenant("subscriptions"), &body.into()).await
            };
            match fields.in_file()? {
                Value::Array(all) => {
                    let mut made = Vec::new();
                    for (place, settings) in (1..).zip(all) {
                        made.push(create(settings).await.with_context(|| format!("stopped at subscription {place}"))?);
                    }
                    output::list(
                        json,
                        &made,
                        &[("ID", "id"), ("URL", "url"), ("SECRET", "secret")],
                        "The list is empty.",
                    );
                    return Ok(());
                }
                settings => create(settings).await?,
            }
        }
        Action::Show { id } => api.get(&api.of_subscription(&id, "")).await?,
        Action::Change { id, url, unset, fields } => {
            if unset.iter().any(|field| field == "url") {
                bail!("a URL cannot be taken away; create another subscription with --no-url");
            }
            let in_file = fields.in_file()?;
            let mut body = fields.body(in_file, url)?;
            body.extend(unset.into_iter().map(|field| (field.replace('-', "_"), Value::Null)));
            api.patch(&api.of_subscription(&id, ""), &body.into()).await?
        }
        Action::Pause { id } => api.post(&api.of_subscription(&id, "pause"), &nothing).await?,
        Action::Resume { id } => api.post(&api.of_subscription(&id, "resume"), &nothing).await?,
        Action::Test { id, kind } => api.post(&api.of_subscription(&id, "test"), &json!({ "type": kind })).await?,
        Action::Secret { id } => api.get(&api.of_subscription(&id, "secret")).await?,
        Action::RotateSecret { id, secret, overlap, feed_token } => {
            let body = json!({ "secret": secret, "overlap": overlap, "feed_token": feed_token });
            api.post(&api.of_subscription(&id, "rotate-secret"), &body).await?
        }
    };
    output::one(json, &shown, &["id", "url", "status", "secret", "feed_token", "topics", "dialect"]);
    Ok(())
}
