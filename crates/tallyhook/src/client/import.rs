//! `tallyhook import svix`.

use super::{
    Api, Connection, Refusal,
    import_checks::{check_endpoint, check_labels},
    moving, output, segment,
};
use anyhow::{Context, Result, bail, ensure};
use indicatif::ProgressBar;
use reqwest::Method;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json, value::RawValue};
use std::collections::HashSet;
use tallyhook_core::{
    catalog::{EventType, Schemas},
    json, limits,
    text::printable,
};

const HERE: &str = "/compat/svix/api/v1";
const GIVEN_UP: &str = "the rate limit did not lift, so the import stopped; run it again later";

#[derive(clap::Subcommand)]
pub enum Source {
    /// Copy applications, event types and endpoints from Svix, with their ids, secrets and headers
    #[command(
        after_help = "It reads Svix and never changes it. It can be run again, and then brings the copies up to date.

Example:
  tallyhook import svix --url https://api.eu.svix.com --token \"$SVIX_AUTH_TOKEN\" --dry-run"
    )]
    Svix(Args),
    /// Read what `tallyhook export` printed
    #[command(after_help = "It can be run again. It lowers no subscription's number, and undoes no later change.

Example:
  tallyhook import tallyhook acme.json --dry-run")]
    Tallyhook(moving::ImportArgs),
}

#[derive(clap::Args)]
pub struct Args {
    /// Svix's server URL
    #[arg(long)]
    url: String,
    /// Svix's token for the organisation
    #[arg(long, env = "SVIX_AUTH_TOKEN", hide_env_values = true)]
    token: String,
    /// Read everything and report, but write nothing
    #[arg(long)]
    dry_run: bool,
    /// Print JSON, for scripts
    #[arg(long)]
    json: bool,
    /// Tallyhook's URL [default: a running `dev`]
    #[arg(long, value_name = "URL", env = "TALLYHOOK_URL")]
    server: Option<String>,
    /// Tallyhook's admin token
    #[arg(long, env = "TALLYHOOK_TOKEN", hide_env_values = true)]
    admin_token: Option<String>,
    /// A file that holds the admin token
    #[arg(long, value_name = "FILE", env = "TALLYHOOK_TOKEN_FILE")]
    admin_token_file: Option<std::path::PathBuf>,
}

struct Import {
    from: Api,
    /// `None` in a dry run.
    to: Option<Api>,
    /// The names of the event types.
    types: Vec<Value>,
    endpoints: u64,
    /// What was copied without one of its parts.
    notes: Vec<String>,
    /// What was not copied at all.
    failures: Vec<String>,
    refused_parts: HashSet<&'static str>,
}

#[derive(Deserialize)]
struct Page {
    data: Vec<Box<RawValue>>,
    iterator: Option<String>,
    done: Option<bool>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct EventTypeBody {
    description: Option<String>,
    deprecated: Option<bool>,
    schemas: Option<Schemas>,
    group_name: Option<String>,
    #[serde(skip_deserializing)]
    archived: bool,
}

fn status_of(error: &anyhow::Error) -> Option<u16> {
    error.downcast_ref().map(|refusal: &Refusal| refusal.status.as_u16())
}

fn is_set(value: &Value) -> bool {
    match value {
        Value::Object(members) => members.values().any(is_set),
        Value::Array(items) => !items.is_empty(),
        other => !other.is_null() && other != false && other != "",
    }
}

fn text<'a>(item: &'a Value, name: &str) -> &'a str {
    item[name].as_str().unwrap_or_default()
}

fn pick(item: &Value, names: &[&str]) -> Value {
    names.iter().map(|name| (*name, item[name].clone())).collect()
}

impl Import {
    async fn all(&self, path: &str, query: &str) -> Result<Vec<Value>> {
        Ok(self.all_as_spelled(path, query).await?.iter().map(|item| json::tree(item.get())).collect())
    }

    async fn all_as_spelled(&self, path: &str, query: &str) -> Result<Vec<Box<RawValue>>> {
        let mut items = Vec::new();
        let mut iterator = String::new();
        loop {
            let text = self.from.send(Method::GET, &format!("/api/v1{path}?limit=250{query}{iterator}"), None).await?;
            let page: Page = serde_json::from_str(&text).context("the reply is not one of Svix's lists")?;
            items.extend(page.data);
            let Some(next) = page.iterator.filter(|_| page.done == Some(false)) else { return Ok(items) };
            iterator = format!("&iterator={}", segment(&next));
        }
    }

    async fn put(&self, path: &str, body: &impl Serialize) -> Result<()> {
        let Some(to) = &self.to else { return Ok(()) };
        to.send(Method::PUT, &format!("{HERE}{path}"), Some(serde_json::to_string(body)?)).await.map(drop)
    }

    /// What one of the hosted service's own routes says; null if this Svix has no such route, or nothing there.
    async fn hosted(&mut self, path: &str, part: &'static str) -> Result<Value> {
        let outcome = self.from.get(&format!("/api/v1{path}/{part}")).await;
        match outcome.as_ref().err().and_then(status_of) {
            Some(401..=403) if self.refused_parts.insert(part) => {
                self.notes
                    .push(format!("the token may not read `{part}`, so check in Svix whether anything uses that"));
                Ok(Value::Null)
            }
            Some(401..=405 | 501) => Ok(Value::Null),
            _ => outcome,
        }
    }

    /// Notes the parts that only their own routes show. Svix gives out none of their secrets.
    async fn note_hosted(&mut self, what: &str, path: &str, parts: &[(&'static str, &str)]) -> Result<()> {
        for (part, advice) in parts {
            let found = self.hosted(path, part).await?;
            if is_set(found.get("data").unwrap_or(&found)) {
                self.notes.push(format!("{what}: its {part} was not copied; {advice}"));
            }
        }
        Ok(())
    }

    /// Notes the fields that Tallyhook has no place for.
    fn note_dropped(&mut self, what: &str, item: &Value, names: &[&str]) {
        let dropped = names.iter().filter(|name| !item[**name].is_null() && item[**name] != json!([]));
        self.notes.extend(dropped.map(|name| format!("{what}: {name} is not supported, and was left out")));
    }

    /// Whether it succeeded. A rate limit that does not lift ends the import, since all the rest would meet it too.
    fn settle(&mut self, what: &str, outcome: Result<()>) -> Result<bool> {
        match outcome {
            Err(error) if status_of(&error) == Some(429) => Err(error),
            outcome => Ok(outcome.map_err(|error| self.failures.push(format!("{what}: {error:#}"))).is_ok()),
        }
    }

    /// Its schemas keep their spelling, since their examples are sent.
    async fn event_type(&mut self, spelled: &RawValue, archived: bool) -> Result<bool> {
        let one = json::tree(spelled.get());
        let name = text(&one, "name");
        let what = format!("event type {name}");
        let path = format!("/event-type/{}", segment(name));
        let copy = async {
            let mut body: EventTypeBody = serde_json::from_str(spelled.get())?;
            body.archived = archived;
            let schemas = body.schemas.clone();
            EventType { name: name.into(), schemas, ..EventType::default() }.compacted().check()?;
            if !archived {
                self.note_dropped(&what, &one, &["featureFlag", "featureFlags"]);
                self.note_hosted(&what, &path, &[("retry-schedule", "set `retry` on each subscription")]).await?;
            }
            self.put(&path, &body).await
        };
        let outcome = copy.await;
        self.settle(&what, outcome)
    }

    /// An item's fields, with its long text cut to what Tallyhook takes.
    fn pick_within_limit(&mut self, what: &str, item: &Value, names: &[&str], long: &str) -> Value {
        let mut body = pick(item, names);
        let most = limits::DESCRIPTION_CHARS;
        if text(item, long).chars().count() > most {
            body[long] = String::from_iter(text(item, long).chars().take(most)).into();
            self.notes.push(format!("{what}: its {long} was cut to {most} characters"));
        }
        body
    }

    async fn application(&mut self, app: &Value) -> Result<()> {
        let path = format!("/app/{}", segment(text(app, "id")));
        let id = text(app, "id");
        let what = format!("application {id}");
        self.note_dropped(&what, app, &["throttleRate", "rateLimit"]);
        let body = self.pick_within_limit(&what, app, &["name", "uid", "metadata"], "name");
        check_labels(&body, "app_")?;
        self.put(&path, &body).await?;
        self.note_hosted(&what, &path, &[("destination", "Tallyhook sends only to endpoints")]).await?;
        for endpoint in self.all(&format!("{path}/endpoint"), "&order=ascending").await? {
            let what = format!("endpoint {} of {id}", text(&endpoint, "id"));
            let path = format!("{path}/endpoint/{}", segment(text(&endpoint, "id")));
            let outcome = self.endpoint(&what, &path, &endpoint).await;
            self.endpoints += u64::from(self.settle(&what, outcome)?);
        }
        Ok(())
    }

    async fn endpoint(&mut self, what: &str, path: &str, endpoint: &Value) -> Result<()> {
        let read = async |part| self.from.get(&format!("/api/v1{path}/{part}")).await;
        let secret = read("secret").await?["key"].take();
        let headers = read("headers").await?;
        let transforms = self.hosted(path, "transformation").await?["enabled"] == true;
        let topics = ["eventTypes", "filterTypes"].into_iter().filter_map(|name| endpoint[name].as_array()).flatten();
        if let Some(unknown) = topics.into_iter().find(|topic| !self.types.contains(topic)) {
            bail!("it takes {}, which is not one of the event types", output::plain(unknown));
        }
        ensure!(endpoint["throttleRate"] != 0 && endpoint["rateLimit"] != 0, "its rate limit is 0");
        ensure!(!transforms, "it has a transformation, without which its receiver would get other requests");
        ensure!(secret.as_str().is_some_and(|key| key.starts_with("whsec_")), "Svix does not give out its private key");
        let names = [
            "url",
            "description",
            "uid",
            "metadata",
            "disabled",
            "channels",
            "eventTypes",
            "filterTypes",
            "throttleRate",
            "rateLimit",
        ];
        let mut body = self.pick_within_limit(what, endpoint, &names, "description");
        body["secret"] = secret;
        check_endpoint(&body, &headers["headers"])?;
        let parts = [
            ("oauth-config", "set `oauth2` on the subscription"),
            ("mtls-config", "set `tls` on the subscription"),
            ("ca", "set `tls.ca` on the subscription"),
        ];
        self.note_hosted(what, path, &parts).await?;
        self.put(path, &body).await?;
        if let Some(to) = &self.to {
            // A change, so that headers which were added here since the last run stay.
            to.patch(&format!("{HERE}{path}/headers"), &pick(&headers, &["headers"])).await?;
        }
        let withheld = headers["sensitive"].as_array().into_iter().flatten().map(output::plain);
        self.notes.extend(
            withheld.map(|name| format!("{what}: Svix does not give out the value of its header {name}; set it again")),
        );
        Ok(())
    }
}

pub async fn run(source: Source) -> Result<()> {
    match source {
        Source::Svix(args) => from_svix(args).await,
        Source::Tallyhook(args) => moving::import(args).await,
    }
}

async fn from_svix(args: Args) -> Result<()> {
    let to = Connection { server: args.server, token: args.admin_token, token_file: args.admin_token_file }
        .api("default")?
        .repeating();
    to.get(&format!("{HERE}/app?limit=1")).await.context("Tallyhook does not take this as its admin token")?;
    let from = Api::new(args.url.trim_end_matches('/').trim_end_matches("/api/v1"), args.token.trim(), "default")?
        .named("Svix")
        .repeating();
    let mut import = Import {
        from,
        to: (!args.dry_run).then_some(to),
        types: Vec::new(),
        endpoints: 0,
        notes: Vec::new(),
        failures: Vec::new(),
        refused_parts: HashSet::new(),
    };
    let types = import
        .all_as_spelled("/event-type", "&include_archived=true&with_content=true")
        .await
        .context("cannot read Svix's event types")?;
    import.types = types.iter().map(|one| json::tree(one.get())["name"].take()).collect();
    let apps = import.all("/app", "").await.context("cannot read Svix's applications")?;
    let progress = ProgressBar::new((types.len() + apps.len()) as u64);
    let mut copied = [0, 0];
    // Archived last, since an endpoint may still name an archived type but cannot be made with one.
    for one in progress.wrap_iter(types.iter()) {
        copied[0] += u64::from(import.event_type(one, false).await.context(GIVEN_UP)?);
    }
    for (index, app) in apps.iter().enumerate() {
        let outcome = import.application(app).await;
        copied[1] += u64::from(import.settle(&format!("application {}", text(app, "id")), outcome).context(GIVEN_UP)?);
        progress.inc(1);
        if progress.is_hidden() && (index % 100 == 99 || index + 1 == apps.len()) {
            eprintln!("{} of {} applications", index + 1, apps.len());
        }
    }
    for one in types.iter().filter(|one| json::tree(one.get())["archived"] == true) {
        import.event_type(one, true).await.context(GIVEN_UP)?;
    }
    progress.finish_and_clear();
    let Import { endpoints, notes, failures, .. } = import;
    let counts = [
        output::count(copied[0], "event type", "event types"),
        output::count(copied[1], "application", "applications"),
        output::count(endpoints, "endpoint", "endpoints"),
    ];
    let mut lines = vec![format!(
        "{} {}, {} and {}.",
        if args.dry_run { "Would copy" } else { "Copied" },
        counts[0],
        counts[1],
        counts[2]
    )];
    lines.extend(
        notes
            .iter()
            .map(|note| format!("Incomplete: {}", printable(note)))
            .chain(failures.iter().map(|one| format!("Not copied: {}", printable(one)))),
    );
    lines.push("Messages and their attempts stay in Svix.".into());
    let report = json!({
        "dry_run": args.dry_run, "event_types": copied[0], "applications": copied[1], "endpoints": endpoints, "incomplete": notes, "not_copied": failures,
    });
    output::done(args.json, &report, lines.join("\n"));
    ensure!(failures.is_empty(), "{} not copied", output::count(failures.len() as u64, "item was", "items were"));
    Ok(())
}
