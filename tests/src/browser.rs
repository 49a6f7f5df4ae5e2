//! Just enough of a browser for the console: a cookie, and the token that its forms carry.

use crate::{Api, api::Answer, rig::ADMIN_TOKEN};

#[derive(Clone)]
pub struct Browser {
    api: Api,
    pub cookie: String,
    pub csrf: String,
}

impl Browser {
    pub async fn as_operator(api: &Api) -> Self {
        Self::signed_in(api, ADMIN_TOKEN).await
    }

    pub async fn signed_in(api: &Api, token: &str) -> Self {
        Self::after(api, api.bare("POST", "/signin").body(format!("token={token}"))).await
    }

    pub async fn at_portal(api: &Api, link_token: &str) -> Self {
        Self::after(api, api.bare("GET", &format!("/portal/{link_token}"))).await
    }

    async fn after(api: &Api, sign_in: reqwest::RequestBuilder) -> Self {
        let answer = Answer::of(sign_in).await.unwrap();
        assert_eq!(answer.status, 303, "{}", answer.text);
        let cookie = answer.headers["set-cookie"].to_str().unwrap().split(';').next().unwrap().into();
        let browser = Self { api: api.clone(), cookie, csrf: String::new() };
        let page = browser.get("/console/event-types").await.text;
        let csrf = page.split("name=\"csrf\" value=\"").nth(1).unwrap().split('"').next().unwrap().into();
        Self { csrf, ..browser }
    }

    pub async fn get(&self, path: &str) -> Answer {
        Answer::of(self.api.bare("GET", path).header("cookie", &self.cookie)).await.unwrap()
    }

    /// `fields` are already encoded.
    pub async fn post(&self, path: &str, fields: &str) -> Answer {
        let request = self.api.bare("POST", path).header("cookie", &self.cookie);
        Answer::of(request.body(format!("csrf={}&{fields}", self.csrf))).await.unwrap()
    }
}
