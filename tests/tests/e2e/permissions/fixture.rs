//! A tenant with one of everything, and every kind of credential to try on it.

use crate::prelude::*;
use std::collections::BTreeMap;
use tallyhook_core::ids::random_text;
use tallyhook_tests::{Browser, rig::ADMIN_TOKEN};

/// Every credential in a subscription's URL and headers starts with this.
pub const HUSH: &str = "hush";
/// In every URL and payload of the tenant's.
pub const PRIVATE: &str = "confidential";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    None,
    /// The admin token, or a named one.
    Token,
    Key,
    FeedToken,
    Link,
    Operator,
    Visit,
}

#[derive(Clone)]
pub struct Credential {
    pub name: String,
    pub kind: Kind,
    pub scopes: &'static [&'static str],
    /// It belongs to another tenant.
    pub foreign: bool,
    pub token: String,
    pub browser: Option<Browser>,
}

impl Credential {
    fn new(name: &str, kind: Kind, scopes: &'static [&'static str], token: &str) -> Self {
        Self { name: name.into(), kind, scopes, foreign: false, token: token.into(), browser: None }
    }

    fn session(name: &str, kind: Kind, scopes: &'static [&'static str], browser: Browser) -> Self {
        let token = browser.cookie.split_once('=').unwrap().1;
        Self { browser: Some(browser.clone()), ..Self::new(name, kind, scopes, token) }
    }
}

pub struct Fixture {
    pub tenant: String,
    pub credentials: Vec<Credential>,
    /// What only those who may manage may see.
    pub secrets: Vec<String>,
    /// The secret of a key that one vendor's subscription signs with.
    pub lasting_key: String,
    /// What stands for each name in braces.
    names: BTreeMap<&'static str, String>,
}

/// Answers as a redirect's page does, quoting all that it was sent.
pub fn quote_the_request(hit: &Hit) -> Reply {
    // Quaderno's subscriptions are checked with HEAD when they are saved.
    if hit.method == "HEAD" || !hit.path.contains(PRIVATE) {
        return Reply::status(200);
    }
    let quoted = format!("{} {} {}", hit.path, hit.header("x-plain"), hit.header("webhook-signature"));
    let target = format!("https://example.com/?token={HUSH}query");
    Reply::status(301).header("location", &target).body(format!("Moved to {target}. You sent {HUSH}password {quoted}"))
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), String::from)
}

async fn credentials_of(rig: &Rig, tenant: &str) -> Vec<Credential> {
    let mut all = Vec::new();
    let post =
        async |path: &str, body| rig.api.call("POST", &format!("/v1/tenants/{tenant}/{path}"), body).await.expect(201);
    let each: [&[&str]; 4] = [&["read"], &["manage"], &["publish"], &["read", "manage"]];
    for scopes in each {
        let key = post("keys", json!({ "scopes": scopes })).await;
        all.push(Credential::new(
            &format!("a key to {}", scopes.join(" and ")),
            Kind::Key,
            scopes,
            &text(&key["secret"]),
        ));
    }
    for (name, scopes) in [("full", each[3]), ("read-only", each[0])] {
        let link = post("portal-links", json!({ "read_only": name == "read-only" })).await;
        let token = text(&link["url"]).rsplit('/').next().unwrap().to_owned();
        let visit = Browser::at_portal(&rig.api, &token).await;
        all.push(Credential::new(&format!("a {name} link"), Kind::Link, scopes, &token));
        all.push(Credential::session(&format!("a {name} visit"), Kind::Visit, scopes, visit));
    }
    all
}

impl Fixture {
    pub async fn new(rig: &Rig, sink: &Sink) -> Self {
        let tenant = format!("t{}", random_text(8));
        let url = sink.url(&format!("/{PRIVATE}?token={HUSH}query")).replace("//", &format!("//user:{HUSH}password@"));
        let subscribe = async |dialect: &str, mut settings: Value| {
            settings["url"] = url.as_str().into();
            settings["dialect"] = dialect.into();
            settings["headers"] = json!({ "X-Plain": format!("{HUSH}header") });
            settings["retry"] = json!([]);
            rig.api.subscribe(&tenant, settings).await
        };
        let sub = subscribe("standard", json!({})).await;
        let svix = subscribe("svix", json!({})).await;
        let (key_id, lasting_key) = rig.api.new_key(&tenant).await;
        let by_key = rig.api.with_token(&lasting_key);
        let mut names = BTreeMap::from([("key", key_id), ("subscription", sub.id.clone())]);
        names.insert("named", rig.api.new_token("admin").await.0);

        let event = json!({ "type": "x", "id": "batch", "data": { "note": PRIVATE } });
        rig.api.call("POST", &format!("/v1/tenants/{tenant}/events"), event).await.expect(202);
        let signature = text(&sub.attempted(1, 1).await["attempts"][0]["response"]).rsplit(',').next().unwrap().into();
        svix.attempted(1, 1).await;
        let attempts = rig.api.get(&format!("/compat/svix/api/v1/app/{tenant}/attempt/msg/batch")).await.expect(200);
        names.insert("attempt", text(&attempts["data"][0]["id"]));
        names.insert("endpoint", text(&attempts["data"][0]["endpointId"]));

        // The vendors number subscriptions in the order of their creation.
        let record = json!({ "Protocol": "http", "Listener": url.replace("http://", ""), "Events": "none" });
        let first = by_key.call("POST", "/compat/courierinvoice/v2/records/webhooks", record).await.expect(200);
        names.insert("courierinvoice", text(&first));
        for (sid, dialect) in (first.as_u64().unwrap() + 1..).zip(["quaderno", "rotageek", "shipstream"]) {
            subscribe(dialect, json!({ "topics": ["none"], "secret": lasting_key })).await;
            names.insert(dialect, sid.to_string());
        }
        rig.api.call("PUT", &format!("/v1/event-types/{tenant}"), json!({ "description": "" })).await.expect(200);

        let count = json!({ "since": "2020-01-01T00:00:00Z", "tenant": tenant, "type": "x", "dry_run": true });
        names.insert("bulk", text(&rig.api.call("POST", "/v1/cancel", count).await.expect(200)["id"]));

        let credentials = Self::credentials(rig, &tenant, &sub).await;
        let secrets = vec![HUSH.into(), sub.secret, sub.feed_token, svix.secret, signature];
        Self { tenant, credentials, secrets, lasting_key, names }
    }

    async fn credentials(rig: &Rig, tenant: &str, sub: &Sub) -> Vec<Credential> {
        let (id, revoked) = rig.api.new_key(tenant).await;
        rig.api.call("DELETE", &format!("/v1/tenants/{tenant}/keys/{id}"), Value::Null).await.expect(204);
        let everything = &["admin", "staff", "read", "manage", "publish"];
        let mut all = vec![
            Credential::new("nothing", Kind::None, &[], ""),
            Credential::new("a revoked key", Kind::None, &[], &revoked),
            Credential::new("the admin token", Kind::Token, everything, ADMIN_TOKEN),
            Credential::new("the feed token", Kind::FeedToken, &[], &sub.feed_token),
            Credential::session("an operator", Kind::Operator, everything, Browser::as_operator(&rig.api).await),
        ];
        let roles: [(&str, &[&str]); 2] = [("support", &["staff", "read", "steer"]), ("publish", &["publish"])];
        for (role, scopes) in roles {
            let (_, secret) = rig.api.new_token(role).await;
            all.push(Credential::new(&format!("a {role} token"), Kind::Token, scopes, &secret));
            if role == "support" {
                let desk = Browser::signed_in(&rig.api, &secret).await;
                all.push(Credential::session("the support desk", Kind::Operator, scopes, desk));
            }
        }
        all.extend(credentials_of(rig, tenant).await);
        // In the same partition, where the vendors' numeric ids cannot be those of its own subscriptions.
        let mut names = (0..).map(|number| format!("other{number}-{tenant}"));
        let other = names.find(|name| rig.key(name, "") == rig.key(tenant, "")).unwrap();
        for own in credentials_of(rig, &other).await {
            all.push(Credential { name: format!("{} of another tenant", own.name), foreign: true, ..own });
        }
        all
    }

    /// Fills in the names in braces, for a request to `route`.
    pub fn fill(&self, template: &str, route: &str, credential: &Credential, sink: &Sink) -> String {
        let meanings = [
            ("/keys/", "key"),
            ("/tokens/", "named"),
            ("/bulk/", "bulk"),
            ("/subscriptions/", "subscription"),
            ("courierinvoice", "courierinvoice"),
            ("quaderno", "quaderno"),
            ("rotageek", "rotageek"),
            ("jsonrpc", "shipstream"),
        ];
        let id = meanings.iter().find(|(part, _)| route.contains(part)).map_or("batch", |(_, name)| &self.names[name]);
        let new = random_text(8);
        let url = sink.url(&format!("/{new}"));
        let token = if credential.token.is_empty() { "none" } else { &credential.token };
        let values = [
            ("tenant", &*self.tenant),
            ("app", &self.tenant),
            ("name", &self.tenant),
            ("id", id),
            ("msg", "batch"),
            ("number", "1"),
            ("increment_id", "1"),
            ("file", "none.pem"),
            ("code", "61.none"),
            ("new", &new),
            ("url", &url),
            ("listener", url.trim_start_matches("http://")),
            ("token", token),
            ("session", token),
        ];
        let all = values.into_iter().chain(self.names.iter().map(|(name, value)| (*name, value.as_str())));
        all.fold(template.into(), |text, (name, value)| text.replace(&format!("{{{name}}}"), value))
    }
}
