//! Every kind of credential against every operation on every surface. `table.txt` has what each operation needs, and
//! the running product says which routes there are.

mod fixture;

use crate::prelude::*;
use fixture::{Credential, Fixture, Kind, PRIVATE, quote_the_request};
use std::collections::BTreeSet;

struct Row {
    need: &'static str,
    ends_something: bool,
    method: &'static str,
    route: &'static str,
    query: &'static str,
    body: &'static str,
}

fn table() -> Vec<Row> {
    let lines = include_str!("table.txt").lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    let read = |line: &'static str| {
        let (need, rest) = line.split_once(' ').unwrap();
        let (method, rest) = rest.trim_start().split_once(' ').unwrap();
        let (route, rest) = rest.trim_start().split_once(' ').unwrap_or((rest.trim_start(), ""));
        let (query, body) = if rest.starts_with('?') { (rest, "") } else { ("", rest) };
        Row { need: need.trim_end_matches('!'), ends_something: need.ends_with('!'), method, route, query, body }
    };
    lines.map(read).collect()
}

/// The table's spelling of a route that has several.
fn usual_spelling(route: &str) -> String {
    let route = if route.ends_with("openapi.json") { route } else { route.trim_end_matches(".json") };
    let route = if route == "/" { route } else { route.trim_end_matches('/') };
    if route.ends_with("/api/jsonrpc") {
        return "/api/jsonrpc".into();
    }
    if route.starts_with("/api/v1/") {
        return format!("/compat/svix{route}");
    }
    route.replace("/embed/{session}/console", "/console").replace("/rotageek/api/v1", "/rotageek")
}

/// The kinds of credential that a route's surface takes.
fn kinds_taken(route: &str) -> &'static [Kind] {
    match route {
        _ if route.starts_with("/v1/") => &[Kind::Token, Kind::Key],
        _ if route.starts_with("/compat/svix/") || route.starts_with("/api/v1/") => {
            &[Kind::Token, Kind::Key, Kind::Link]
        }
        _ if route.starts_with("/compat/") || route.starts_with("/api/") => &[Kind::Key],
        _ if route.starts_with("/embed/") => &[Kind::Visit],
        _ => &[Kind::Operator, Kind::Visit],
    }
}

fn may(credential: &Credential, need: &str, route: &str) -> bool {
    let is_taken = kinds_taken(route).contains(&credential.kind);
    let has_anywhere = |scope| is_taken && credential.scopes.contains(&scope);
    let has = |scope| has_anywhere(scope) && !credential.foreign;
    match need {
        "open" => true,
        // These routes take only the signed links in a receiver's messages.
        "no-one" => false,
        "admin" | "staff" | "read" | "manage" | "publish" => has(need),
        "steer" => has("steer") || has("manage"),
        // These name no tenant, so they are the caller's own, or no one's.
        "any-read" => has_anywhere("read"),
        "any-manage" => has_anywhere("manage"),
        "feed" => has("read") || credential.kind == Kind::FeedToken,
        "link" => has("read") && has("manage") && credential.kind != Kind::Link,
        "read-only-link" => has("steer") || may(credential, "link", route),
        "by-link" | "holds-link" => credential.kind == Kind::Link,
        "sign-in" => credential.kind == Kind::Token && credential.scopes.contains(&"staff"),
        "no-visitor" => credential.kind != Kind::Visit,
        _ => panic!("{need} is no need"),
    }
}

/// Each method of each path that the product has logged.
async fn routes_served(rig: &Rig) -> Vec<(String, String)> {
    let logs = rig.logs();
    let lines = logs.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let mut served = Vec::new();
    for line in lines.filter(|line| line["message"] == "serving a route") {
        let route = line["path"].as_str().unwrap();
        let answer = Answer::of(rig.api.bare("TRACE", &route.replace(['{', '}'], ""))).await.unwrap();
        let methods = answer.headers.get("allow").unwrap_or_else(|| panic!("{route} has no method")).to_str().unwrap();
        served
            .extend(methods.split(',').filter(|method| *method != "HEAD").map(|method| (method.into(), route.into())));
    }
    served
}

struct Trial<'a> {
    rig: &'a Rig,
    sink: &'a Sink,
    row: &'a Row,
    /// As the product spells it.
    route: &'a str,
}

impl Trial<'_> {
    async fn run(&self, fixture: &Fixture, credential: &Credential) {
        let Self { rig, sink, row, route } = self;
        let fill = |template: &str| fixture.fill(template, route, credential, sink);
        let request = rig.api.bare(row.method, &fill(&format!("{route}{}", row.query)));
        let request = match &credential.browser {
            Some(browser) if row.body.starts_with('{') => {
                request.header("cookie", &browser.cookie).body(fill(row.body))
            }
            Some(browser) => {
                request.header("cookie", &browser.cookie).body(format!("csrf={}&{}", browser.csrf, fill(row.body)))
            }
            None => request.bearer_auth(&credential.token).body(fill(row.body)),
        };
        let answer = Answer::of(request).await.unwrap();
        let told = format!("{} {route} with {}: {} {}", row.method, credential.name, answer.status, answer.text);

        // JSON-RPC refuses with 200.
        let is_refused = [401, 403, 404, 410].contains(&answer.status) || answer.json["error"]["code"].is_number();
        let is_allowed = may(credential, row.need, route);
        assert!(if is_allowed { answer.status < 400 && !is_refused } else { is_refused }, "{told}");

        let is_admin = credential.scopes.contains(&"admin");
        let manages = is_allowed && credential.scopes.contains(&"manage") && !credential.foreign;
        let unescaped = answer.text.replace("&#x2f;", "/");
        assert!(manages || fixture.secrets.iter().all(|secret| !unescaped.contains(secret)), "a secret shows: {told}");
        assert!(is_admin || !answer.text.contains(&fixture.lasting_key), "another key shows: {told}");
        assert!((is_allowed && !credential.foreign) || !answer.text.contains(PRIVATE), "its data shows: {told}");
    }
}

#[tokio::test]
async fn every_credential_against_every_operation_on_every_surface() {
    let rig = Rig::new().with("log_format", "json").with("log_level", "debug").with("api_rate_limit", "100000");
    let rig = rig.serve().await;
    let sink = Sink::new(quote_the_request);
    let table = table();
    let served = routes_served(&rig).await;
    let spelled = served.iter().map(|(method, route)| (method.as_str(), usual_spelling(route)));
    let listed = table.iter().map(|row| (row.method, row.route.to_owned()));
    let differences = &BTreeSet::from_iter(spelled) ^ &BTreeSet::from_iter(listed);
    assert!(differences.is_empty(), "these are only in the product, or only in the table: {differences:#?}");

    let mut fixture = Fixture::new(&rig, &sink).await;
    // Reads go first, while every secret is still in place.
    for reads in [true, false] {
        for (method, route) in served.iter().filter(|(method, _)| (method == "GET") == reads) {
            for row in table.iter().filter(|row| row.method == method && row.route == usual_spelling(route)) {
                let trial = Trial { rig: &rig, sink: &sink, row, route };
                for index in 0..fixture.credentials.len() {
                    trial.run(&fixture, &fixture.credentials[index]).await;
                    if row.ends_something && may(&fixture.credentials[index], row.need, route) {
                        fixture = Fixture::new(&rig, &sink).await;
                    }
                }
            }
        }
    }
}

#[tokio::test]
async fn no_read_changes_anything() {
    let rig = Rig::new().with("log_level", "info").with("api_rate_limit", "100000").serve().await;
    let sink = Sink::new(quote_the_request);
    let fixture = Fixture::new(&rig, &sink).await;
    let is_change = |line: &&str| !line.contains("sign_in.failed") && !line.contains("credentials.read");
    let changes = || rig.logs().lines().filter(|line| line.contains(" audit ")).filter(is_change).count();
    let before = changes();
    for row in table().iter().filter(|row| row.method == "GET" && row.need.contains("read")) {
        let route = &row.route.replace("{session}", "{session}/");
        for credential in &fixture.credentials {
            Trial { rig: &rig, sink: &sink, row, route }.run(&fixture, credential).await;
        }
    }
    assert!(before > 10);
    assert_eq!(changes(), before);
    assert_eq!(rig.api.get("/compat/svix/api/v1/app").await.expect(200)["data"], json!([]));
}
