//! `tallyhook import svix`.

use super::{Api, Connection, Refusal, output, segment};
use anyhow::{Context, Result, bail, ensure};
use indicatif::ProgressBar;
use serde_json::{Value, json};
use tallyhook_core::text::printable;

const HERE: &str = "/compat/svix/api/v1";

#[derive(clap::Subcommand)]
pub enum Source {
    /// Copy applications, event types and endpoints from Svix, with their ids, secrets and headers
    #[command(
        after_help = "It reads Svix and never changes it. It can be run again, and then brings the copies up to date.

Example:
  tallyhook import svix --url https://api.eu.svix.com --token \"$SVIX_AUTH_TOKEN\" --dry-run"
    )]
    Svix(Args),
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
}

fn text<'a>(item: &'a Value, name: &str) -> &'a str {
    item[name].as_str().unwrap_or_default()
}

fn pick(item: &Value, names: &[&str]) -> Value {
    names.iter().map(|name| (*name, item[name].clone())).collect()
}

impl Import {
    async fn all(&self, path: &str, query: &str) -> Result<Vec<Value>> {
        let mut items = Vec::new();
        let mut iterator = String::new();
        loop {
            let mut page = self.from.get(&format!("/api/v1{path}?limit=250{query}{iterator}")).await?;
            items.append(page["data"].as_array_mut().context("the reply is not one of Svix's lists")?);
            let Some(next) = page["iterator"].as_str().filter(|_| page["done"] == false) else { return Ok(items) };
            iterator = format!("&iterator={}", segment(next));
        }
    }

    async fn put(&self, path: &str, body: &Value) -> Result<()> {
        let Some(to) = &self.to else { return Ok(()) };
        to.put(&format!("{HERE}{path}"), body).await.map(drop)
    }

    /// Notes the fields that Tallyhook has no place for.
    fn note_dropped(&mut self, what: &str, item: &Value, names: &[&str]) {
        let is_set = |name: &&&str| !item[**name].is_null() && item[**name] != json!([]);
        self.notes.extend(
            names.iter().filter(is_set).map(|name| format!("{what}: {name} is not supported, and was left out")),
        );
    }

    /// Whether it succeeded.
    fn settle(&mut self, what: &str, outcome: Result<()>) -> bool {
        outcome.map_err(|error| self.failures.push(format!("{what}: {error:#}"))).is_ok()
    }

    async fn event_type(&mut self, one: &Value, archived: bool) -> bool {
        let name = text(one, "name");
        let mut body = pick(one, &["description", "deprecated", "schemas", "groupName"]);
        body["archived"] = archived.into();
        let outcome = self.put(&format!("/event-type/{}", segment(name)), &body).await;
        self.settle(&format!("event type {name}"), outcome)
    }

    async fn application(&mut self, app: &Value) -> Result<()> {
        let path = format!("/app/{}", segment(text(app, "id")));
        let id = text(app, "id");
        self.note_dropped(&format!("application {id}"), app, &["throttleRate", "rateLimit"]);
        self.put(&path, &pick(app, &["name", "uid", "metadata"])).await?;
        for endpoint in self.all(&format!("{path}/endpoint"), "&order=ascending").await? {
            let what = format!("endpoint {} of {id}", text(&endpoint, "id"));
            let path = format!("{path}/endpoint/{}", segment(text(&endpoint, "id")));
            let outcome = self.endpoint(&what, &path, &endpoint).await;
            self.endpoints += u64::from(self.settle(&what, outcome));
        }
        Ok(())
    }

    async fn endpoint(&mut self, what: &str, path: &str, endpoint: &Value) -> Result<()> {
        let read = async |part| self.from.get(&format!("/api/v1{path}/{part}")).await;
        let secret = read("secret").await?["key"].take();
        let headers = read("headers").await?;
        // Only the hosted service has this route.
        let is_absent = |refusal: &Refusal| [403, 404, 405, 501].contains(&refusal.status.as_u16());
        let transforms = match read("transformation").await {
            Err(error) if error.downcast_ref().is_some_and(is_absent) => false,
            other => other?["enabled"] == true,
        };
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
        let mut body = pick(endpoint, &names);
        body["secret"] = secret;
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

pub async fn run(Source::Svix(args): Source) -> Result<()> {
    let to = Connection { server: args.server, token: args.admin_token, token_file: args.admin_token_file }
        .api("default")?;
    to.get(&format!("{HERE}/app?limit=1")).await.context("Tallyhook does not take this as its admin token")?;
    let from = Api::new(args.url.trim_end_matches('/').trim_end_matches("/api/v1"), args.token.trim(), "default")?
        .named("Svix");
    let mut import = Import {
        from,
        to: (!args.dry_run).then_some(to),
        types: Vec::new(),
        endpoints: 0,
        notes: Vec::new(),
        failures: Vec::new(),
    };
    let types = import
        .all("/event-type", "&include_archived=true&with_content=true")
        .await
        .context("cannot read Svix's event types")?;
    import.types = types.iter().map(|one| one["name"].clone()).collect();
    let apps = import.all("/app", "").await.context("cannot read Svix's applications")?;
    let progress = ProgressBar::new((types.len() + apps.len()) as u64);
    let mut copied = [0, 0];
    // Archived last, since an endpoint may still name an archived type but cannot be made with one.
    for one in progress.wrap_iter(types.iter()) {
        import.note_dropped(&format!("event type {}", text(one, "name")), one, &["featureFlag", "featureFlags"]);
        copied[0] += u64::from(import.event_type(one, false).await);
    }
    for (index, app) in apps.iter().enumerate() {
        let outcome = import.application(app).await;
        copied[1] += u64::from(import.settle(&format!("application {}", text(app, "id")), outcome));
        progress.inc(1);
        if progress.is_hidden() && (index % 100 == 99 || index + 1 == apps.len()) {
            eprintln!("{} of {} applications", index + 1, apps.len());
        }
    }
    for one in types.iter().filter(|one| one["archived"] == true) {
        import.event_type(one, true).await;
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
