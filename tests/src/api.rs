//! A client for the HTTP API.

use crate::{PATIENCE, breathe, eventually};
use serde_json::{Value, json};
use std::{sync::LazyLock, time::Instant};

#[derive(Clone)]
pub struct Api {
    pub base: String,
    token: String,
    pub http: reqwest::Client,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: reqwest::header::HeaderMap,
    pub text: String,
    /// Null if the body is not JSON.
    pub json: Value,
}

impl Answer {
    pub async fn of(request: reqwest::RequestBuilder) -> reqwest::Result<Self> {
        let response = request.send().await?;
        let status = response.status().as_u16();
        let headers = response.headers().clone();
        let text = response.text().await?;
        Ok(Self { status, headers, json: serde_json::from_str(&text).unwrap_or_default(), text })
    }

    #[track_caller]
    pub fn expect(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text);
        self.json
    }
}

/// A subscription, as it was created.
#[derive(Clone)]
pub struct Sub {
    api: Api,
    pub id: String,
    pub path: String,
    pub secret: String,
    pub feed_token: String,
}

pub fn tenant_path(tenant: &str) -> String {
    format!("/v1/tenants/{}", tenant.bytes().map(|byte| format!("%{byte:02X}")).collect::<String>())
}

impl Api {
    pub fn new(base: &str, token: &str) -> Self {
        static CRYPTO: LazyLock<bool> =
            LazyLock::new(|| rustls::crypto::aws_lc_rs::default_provider().install_default().is_ok());
        LazyLock::force(&CRYPTO);
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).redirect(reqwest::redirect::Policy::none());
        // No pool: the API is restarted under it.
        let http = http.timeout(PATIENCE).pool_max_idle_per_host(0).build().unwrap();
        Self { base: base.into(), token: token.into(), http }
    }

    pub fn with_token(&self, token: &str) -> Self {
        Self { token: token.into(), ..self.clone() }
    }

    /// A request without credentials.
    pub fn bare(&self, method: &str, path: &str) -> reqwest::RequestBuilder {
        self.http.request(method.parse().unwrap(), format!("{}{path}", self.base))
    }

    pub fn request(&self, method: &str, path: &str) -> reqwest::RequestBuilder {
        self.bare(method, path).bearer_auth(&self.token)
    }

    pub async fn try_call(&self, method: &str, path: &str, body: Option<Vec<u8>>) -> reqwest::Result<Answer> {
        Answer::of(body.into_iter().fold(self.request(method, path), reqwest::RequestBuilder::body)).await
    }

    /// A null body is none.
    pub async fn call(&self, method: &str, path: &str, body: Value) -> Answer {
        self.try_call(method, path, (!body.is_null()).then(|| body.to_string().into())).await.unwrap()
    }

    pub async fn get(&self, path: &str) -> Answer {
        self.call("GET", path, Value::Null).await
    }

    /// For the moments after a server is back, while connections are made again.
    pub async fn until_it_answers(&self, path: &str) {
        crate::until("the API", async || self.get(path).await.status == 200).await;
    }

    pub async fn try_subscribe(&self, tenant: &str, settings: Value) -> Answer {
        self.call("POST", &format!("{}/subscriptions", tenant_path(tenant)), settings).await
    }

    pub async fn subscribe(&self, tenant: &str, settings: Value) -> Sub {
        self.adopt(tenant, &self.try_subscribe(tenant, settings).await.expect(201))
    }

    fn adopt(&self, tenant: &str, created: &Value) -> Sub {
        let [id, secret, feed_token] =
            ["id", "secret", "feed_token"].map(|name| created[name].as_str().unwrap_or_default().to_owned());
        Sub { api: self.clone(), path: format!("{}/subscriptions/{id}", tenant_path(tenant)), id, secret, feed_token }
    }

    /// A tenant's subscriptions, without their secrets.
    pub async fn subscriptions(&self, tenant: &str) -> Vec<Sub> {
        let page = self.get(&format!("{}/subscriptions?limit=1000", tenant_path(tenant))).await.expect(200);
        page["data"].as_array().unwrap().iter().map(|one| self.adopt(tenant, one)).collect()
    }

    /// Returns the event's id.
    pub async fn publish(&self, tenant: &str, kind: &str, payload: &str) -> String {
        let body = format!(r#"{{"type":{},"data":{payload}}}"#, json!(kind));
        let answer = self.try_call("POST", &format!("{}/events", tenant_path(tenant)), Some(body.into())).await;
        answer.unwrap().expect(202)["id"].as_str().unwrap().into()
    }

    /// A new named token's id and secret.
    pub async fn new_token(&self, role: &str) -> (String, String) {
        let token =
            self.call("POST", "/v1/tokens", json!({ "name": format!("For {role}"), "role": role })).await.expect(201);
        (token["id"].as_str().unwrap().into(), token["secret"].as_str().unwrap().into())
    }

    /// A new key's id and secret.
    pub async fn new_key(&self, tenant: &str) -> (String, String) {
        let key = self.call("POST", &format!("{}/keys", tenant_path(tenant)), Value::Null).await.expect(201);
        (key["id"].as_str().unwrap().into(), key["secret"].as_str().unwrap().into())
    }
}

impl Sub {
    pub async fn get(&self, rest: &str) -> Answer {
        self.api.get(&format!("{}{rest}", self.path)).await
    }

    pub async fn post(&self, action: &str, body: Value) -> Answer {
        self.api.call("POST", &format!("{}/{action}", self.path), body).await
    }

    pub async fn act(&self, action: &str) -> Value {
        self.post(action, Value::Null).await.expect(200)
    }

    pub async fn patch(&self, change: Value) -> Answer {
        self.api.call("PATCH", &self.path, change).await
    }

    pub async fn delete(&self) {
        self.api.call("DELETE", &self.path, Value::Null).await.expect(204);
    }

    pub async fn read(&self) -> Value {
        self.get("").await.expect(200)
    }

    /// Waits until the subscription has all these values.
    pub async fn reaches(&self, wanted: Value) -> Value {
        let matches = |now: &Value| wanted.as_object().unwrap().iter().all(|(key, value)| now[key] == *value);
        let began = Instant::now();
        let mut progress = (Instant::now(), Value::Null);
        loop {
            let now = self.read().await;
            if matches(&now) {
                return now;
            }
            // Slow is not wrong, so patience starts anew whenever the counts move.
            let counts = json!([now["increment_id"], now["pending"]]);
            if counts != progress.1 {
                progress = (Instant::now(), counts);
            }
            let hopeful = progress.0.elapsed() < PATIENCE && began.elapsed() < 5 * PATIENCE;
            assert!(hopeful, "gave up waiting for {wanted}; the subscription is {now}");
            breathe(began).await;
        }
    }

    /// Waits until `count` numbers have been given and none is pending.
    pub async fn settles(&self, count: u64) -> Value {
        self.reaches(json!({ "increment_id": count, "pending": 0 })).await
    }

    /// Waits until a delivery has had `count` attempts.
    pub async fn attempted(&self, number: u64, count: usize) -> Value {
        let enough = |delivery: &Value| delivery["attempts"].as_array().is_some_and(|all| all.len() >= count);
        let look = async || Some(self.get(&format!("/deliveries/{number}")).await.json).filter(enough);
        eventually(&format!("attempt {count} at delivery {number}"), look).await
    }

    /// Every page of the log that `query` selects.
    pub async fn deliveries(&self, query: &str) -> Vec<Value> {
        let mut all = Vec::new();
        let mut cursor = String::new();
        loop {
            let mut page = self.get(&format!("/deliveries?{query}&limit=1000{cursor}")).await.expect(200);
            all.append(page["data"].as_array_mut().unwrap());
            let Some(next) = page["next"].as_u64() else { return all };
            cursor = format!("&{}={next}", if query.contains("desc") { "before" } else { "after" });
        }
    }

    pub async fn numbers(&self, query: &str) -> Vec<u64> {
        self.deliveries(query).await.iter().map(|delivery| delivery["increment_id"].as_u64().unwrap()).collect()
    }

    pub fn feed_url(&self) -> String {
        format!("{}{}/events", self.api.base, self.path)
    }
}
