//! `tallyhook export` and `tallyhook import tallyhook`.

use super::{Api, Global, Refusal, output, segment};
use crate::settings::read_text;
use anyhow::{Context, Result, anyhow, ensure};
use indicatif::ProgressBar;
use reqwest::Method;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json, value::RawValue};
use std::{
    collections::{BTreeMap, BTreeSet},
    io::{Read, Write},
    path::{Path, PathBuf},
};
use tallyhook_core::text::{self, printable};

const FORMAT: u32 = 1;
const DELETED: &str = "it has been deleted here, and only --restore-deleted brings it back";

#[derive(Serialize, Deserialize)]
struct File {
    tallyhook_export: u32,
    installation: String,
    items: Vec<Box<RawValue>>,
}

#[derive(clap::Args)]
#[command(after_help = "The file holds every secret in the clear. It has no events, deliveries or named tokens.

Example:
  (umask 077; tallyhook export --tenant acme > acme.json)")]
pub struct ExportArgs {
    /// Only this tenant, beside the catalog [default: all]
    #[arg(long)]
    tenant: Option<String>,
    #[command(flatten)]
    global: Global,
}

pub async fn export(ExportArgs { tenant, global }: ExportArgs) -> Result<()> {
    #[derive(Deserialize)]
    struct Page {
        installation: String,
        data: Vec<Box<RawValue>>,
        next: Option<String>,
    }
    ensure!(tenant.as_deref() != Some(""), "--tenant is empty");
    let api = global.api()?.repeating();
    let tenant = segment(&tenant.unwrap_or_default());
    let mut file = File { tallyhook_export: FORMAT, installation: String::new(), items: Vec::new() };
    let mut cursor = Some(String::new());
    while let Some(after) = cursor {
        let text =
            api.send(Method::GET, &format!("/v1/export?tenant={tenant}&after={}", segment(&after)), None).await?;
        let page: Page = serde_json::from_str(&text).context("the reply is not an export")?;
        file.installation = page.installation;
        file.items.extend(page.data);
        cursor = page.next;
    }
    let mut out = std::io::stdout().lock();
    writeln!(out, "{}", serde_json::to_string_pretty(&file)?)
        .and_then(|()| out.flush())
        .context("cannot write the export")?;
    eprintln!("This export holds secrets. Keep it safe, and delete it once it is imported.");
    let pending: u64 = file.items.iter().filter_map(|item| tree(item)["subscription"]["pending"].as_u64()).sum();
    if pending > 0 {
        eprintln!("{} pending, and not exported.", output::count(pending, "delivery is", "deliveries are"));
    }
    Ok(())
}

#[derive(clap::Args)]
pub struct ImportArgs {
    /// What `tallyhook export` printed, or - for standard input
    file: PathBuf,
    /// Check everything and report, but write nothing
    #[arg(long)]
    dry_run: bool,
    /// Also bring back what has been deleted here, revoked keys included
    #[arg(long)]
    restore_deleted: bool,
    #[command(flatten)]
    global: Global,
}

fn tree(item: &RawValue) -> Value {
    tallyhook_core::json::tree(item.get())
}

fn read_file(path: &Path) -> Result<File> {
    let text = if path == "-" {
        let mut bytes = Vec::new();
        std::io::stdin().read_to_end(&mut bytes)?;
        text::decode(&bytes, None).map_err(|cause| anyhow!("standard input {cause}"))?.into_owned()
    } else {
        read_text(path)?
    };
    // The parser's own words might quote a secret.
    let file: File = serde_json::from_str(&text).map_err(|error| {
        let cause = if error.is_eof() { "is cut short" } else { "is not what `tallyhook export` prints" };
        anyhow!("{} {cause} (line {}, column {})", path.display(), error.line(), error.column())
    })?;
    ensure!(file.tallyhook_export == FORMAT, "{} is from a later version; upgrade Tallyhook", path.display());
    Ok(file)
}

fn describe(item: &Value) -> String {
    let names = [
        ("event type", "/event_type/name"),
        ("tenant", "/tenant/id"),
        ("key", "/key/id"),
        ("subscription", "/subscription/settings/id"),
    ];
    let found = names.into_iter().find_map(|(kind, path)| Some(format!("{kind} {}", item.pointer(path)?.as_str()?)));
    printable(&found.unwrap_or("an item".into()))
}

#[derive(Serialize)]
struct Request<'a> {
    installation: &'a str,
    item: &'a RawValue,
    dry_run: bool,
    restore_deleted: bool,
}

#[derive(Default, Serialize)]
struct Report {
    dry_run: bool,
    #[serde(skip)]
    restore_deleted: bool,
    /// By outcome.
    counts: BTreeMap<String, u64>,
    warnings: Vec<String>,
    not_imported: Vec<String>,
    /// The tenants that were deleted or refused. Their keys and subscriptions would bring them back, or go to another.
    #[serde(skip)]
    left_out: BTreeSet<String>,
}

impl Report {
    /// Fails on what every other item would meet too.
    async fn import(&mut self, api: &Api, installation: &str, item: &RawValue) -> Result<()> {
        let fields = tree(item);
        let name = describe(&fields);
        let owner = fields["key"]["tenant"].as_str().or(fields["subscription"]["settings"]["tenant"].as_str());
        if owner.is_some_and(|owner| self.left_out.contains(owner)) {
            self.warnings.push(format!("{name}: it is left out with its tenant"));
            return Ok(());
        }
        let tenant = fields["tenant"]["id"].as_str().map(String::from);
        let request = Request { installation, item, dry_run: self.dry_run, restore_deleted: self.restore_deleted };
        let body = serde_json::to_string(&request)?;
        let is_its_own = |refusal: &Refusal| matches!(refusal.status.as_u16(), 409 | 413 | 422);
        match api.send(Method::POST, "/v1/import", Some(body)).await {
            Ok(reply) => {
                let reply: Value = serde_json::from_str(&reply).context("the reply is not JSON")?;
                let outcome = output::plain(&reply["outcome"]);
                self.warnings.extend(reply["warning"].as_str().map(|words| format!("{name}: {words}")));
                // That fails the import, or a script might go on to delete the only copy.
                if outcome == "deleted" {
                    self.left_out.extend(tenant);
                    self.not_imported.push(format!("{name}: {DELETED}"));
                }
                *self.counts.entry(outcome).or_default() += 1;
            }
            Err(error) if error.downcast_ref().is_some_and(is_its_own) => {
                self.left_out.extend(tenant);
                self.not_imported.push(format!("{name}: {error}"));
            }
            Err(error) => return Err(error.context(format!("the import stopped at {name}, and can be run again"))),
        }
        Ok(())
    }

    fn words(&self) -> String {
        let count = |outcome| self.counts.get(outcome).copied().unwrap_or(0);
        let [created, updated, unchanged] = ["created", "updated", "unchanged"].map(count);
        let summary = match self.dry_run {
            true => format!("Would create {created}, update {updated} and leave {unchanged} unchanged."),
            false => format!("Created {created}, updated {updated} and left {unchanged} unchanged."),
        };
        let warnings = self.warnings.iter().map(|line| format!("Warning: {line}"));
        let failures = self.not_imported.iter().map(|line| format!("Not imported: {line}"));
        Vec::from_iter([summary].into_iter().chain(warnings).chain(failures)).join("\n")
    }
}

pub async fn import(ImportArgs { file, dry_run, restore_deleted, global }: ImportArgs) -> Result<()> {
    let File { installation, mut items, .. } = read_file(&file)?;
    let api = global.api()?.repeating();
    // Subscriptions go last, in the order that lets each keep its sid.
    items.sort_by_cached_key(|item| tree(item)["subscription"]["sid"].as_u64());
    let mut report = Report { dry_run, restore_deleted, ..Report::default() };
    let progress = ProgressBar::new(items.len() as u64);
    for item in progress.wrap_iter(items.iter()) {
        report.import(&api, &installation, item).await?;
    }
    progress.finish_and_clear();
    output::done(global.json, &json!(report), report.words());
    let failures = report.not_imported.len() as u64;
    ensure!(failures == 0, "{} not imported", output::count(failures, "item was", "items were"));
    Ok(())
}
