//! Who has sent a request for a page. It is found out once, so that an error's page has its frame too.

use super::{credential::Credential, page::Audience};
use crate::{
    App,
    fault::{Fault, Result},
    input::Fields,
};
use axum::http::StatusCode;
use serde_json::{Value, json};
use tallyhook_core::{Timestamp, ids, same_bytes, tenant::Scope, text::segment};
use tallyhook_ops::{Actor, Right, Steer};

/// These need no session, and must work whatever has become of one.
const OPEN_PATHS: [&str; 5] = ["/assets/", "/runbook", "/portal/", "/confirm-email/", "/signin"];

#[derive(Clone)]
pub(super) struct Arrival {
    pub credential: Credential,
    pub actor: Result<Actor>,
    paused_since: Option<Timestamp>,
}

impl Arrival {
    pub async fn of(app: &App, credential: Credential, path: &str) -> Self {
        let token = credential.token.as_deref().filter(|_| !OPEN_PATHS.iter().any(|open| path.starts_with(open)));
        let actor = async {
            let found = app.ops.visitor(token.ok_or_else(|| Fault::unauthorized(""))?).await?;
            found.ok_or_else(|| Fault::unauthorized("Your session has ended."))
        };
        let actor = actor.await;
        let paused_since = match &actor {
            Ok(actor) => actor.paused_since().await.unwrap_or_default(),
            Err(_) => None,
        };
        Self { credential, actor, paused_since }
    }

    /// What each form must send back. Another site cannot know it, since it cannot read the session's token.
    pub fn csrf(&self) -> String {
        hex::encode(ids::digest(&[b"form", self.credential.token.as_deref().unwrap_or_default().as_bytes()]))
    }

    pub fn has_sent(&self, form: &Fields) -> bool {
        same_bytes(self.csrf().as_bytes(), form.text("csrf").unwrap_or_default().as_bytes())
    }

    pub fn audience(&self, app: &App) -> Audience {
        let root = self.credential.root(app);
        let mut visitor = match &self.actor {
            Ok(actor) => self.describe(actor, &root),
            // Its session could not be looked up, and may well hold.
            Err(fault) if fault.status != StatusCode::UNAUTHORIZED => json!({ "is_unchecked": true }),
            Err(_) => Value::Null,
        };
        if let Some(known) = visitor.as_object_mut() {
            known.insert("csrf".into(), self.csrf().into());
        }
        let visitor = (!visitor.is_null()).then_some(visitor);
        Audience { credential: self.credential.clone(), is_customer: self.is_customers(), visitor }
    }

    fn is_customers(&self) -> bool {
        self.actor.as_ref().map_or(self.credential.is_customers(), |actor| actor.pass().is_some())
    }

    fn describe(&self, actor: &Actor, root: &str) -> Value {
        let pass = actor.pass();
        json!({
            "once": ids::random_text(16),
            "read_only": !actor.may(Scope::Manage),
            "can_steer": Steer::require(actor).is_ok(),
            "is_admin": actor.operator().is_ok(),
            "can_mail": actor.can_mail(),
            "tenant": pass.map(|pass| &pass.tenant),
            "name": pass.map(|pass| pass.name.as_deref().unwrap_or(pass.tenant.as_str())).or(actor.token_name()),
            "home": pass.map(|pass| format!("{root}/console/tenants/{}", segment(pass.tenant.as_str()))),
            "return_url": pass.map(|pass| &pass.return_url),
            "paused_since": self.paused_since,
        })
    }
}
