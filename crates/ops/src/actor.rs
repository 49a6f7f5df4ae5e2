//! Who is acting, and how credentials prove it.

use crate::{Backend, Error, Kind, Ops, Pass, Result, audit};
use std::{net::IpAddr, sync::Arc};
use tallyhook_core::{
    Secret, TenantId, ids,
    tenant::Scope,
    text,
    token::{Role, Token},
};
use tallyhook_store::Key;

#[derive(Clone)]
pub(crate) enum Credential {
    AdminToken,
    /// A sign-in with the admin token.
    Console,
    /// A named token, or a sign-in with one.
    Token(Token),
    Key(Key),
    /// A portal link, or a visit that began with one.
    Portal(Pass),
}

/// Someone whose credentials have been checked.
#[derive(Clone)]
pub struct Actor {
    pub(crate) backend: Arc<Backend>,
    pub(crate) credential: Credential,
    pub(crate) address: Option<IpAddr>,
}

fn invalid_credentials() -> Error {
    Error::new(Kind::Unauthorized, "the credentials are not valid")
}

impl Ops {
    pub(crate) fn actor(&self, credential: Credential) -> Actor {
        Actor { backend: self.backend.clone(), credential, address: audit::address() }
    }

    /// Counts a request against a key that has proved itself.
    pub(crate) fn admit_key(&self, key: Key) -> Result<Actor> {
        self.backend.throttle.admit(&key.identity())?;
        Ok(self.actor(Credential::Key(key)))
    }

    fn refuse(&self) -> Error {
        self.audit_failed_sign_in("api");
        invalid_credentials()
    }

    pub fn is_admin_token(&self, token: &str) -> bool {
        self.backend.config.admin_token.matches(token)
    }

    /// By the admin token, or the secret of a named token or a key.
    pub async fn bearer(&self, token: &str) -> Result<Actor> {
        self.find_bearer(token).await?.ok_or_else(|| self.refuse())
    }

    /// By those, or by a portal link's token.
    pub async fn bearer_or_link(&self, token: &str) -> Result<Actor> {
        if let Some(actor) = self.find_bearer(token).await? {
            return Ok(actor);
        }
        match self.backend.open_link(token).await? {
            Some((pass, _)) => Ok(self.actor(Credential::Portal(pass))),
            None => Err(self.refuse()),
        }
    }

    async fn find_bearer(&self, token: &str) -> Result<Option<Actor>> {
        if self.is_admin_token(token) {
            return Ok(Some(self.actor(Credential::AdminToken)));
        }
        let own = self.backend.config.admin_token.expose();
        let [given, own] = [token, own].map(|token| text::within_quotes(token).unwrap_or(token));
        if !own.is_empty() && ids::digest(&[given.as_bytes()]) == ids::digest(&[own.as_bytes()]) {
            let cause = "this differs from the admin token only in the quotes around one of them, which an env file may have kept";
            return Err(Error::new(Kind::Unauthorized, cause));
        }
        if let Some(named) = self.backend.token_with_secret(token).await? {
            return Ok(Some(self.actor(Credential::Token(named))));
        }
        self.backend.store.key_with_secret(token).await?.map(|key| self.admit_key(key)).transpose()
    }

    pub async fn key_by_secret(&self, secret: &str) -> Result<Actor> {
        self.admit_key(self.backend.store.key_with_secret(secret).await?.ok_or_else(|| self.refuse())?)
    }

    /// `is_proven` tells whether the request shows that its sender knows the key's secret.
    pub async fn key_by_id(&self, id: &str, is_proven: impl FnOnce(&Secret) -> bool) -> Result<Actor> {
        let key = self.backend.store.key(id).await?;
        self.admit_key(key.filter(|key| is_proven(&key.secret)).ok_or_else(|| self.refuse())?)
    }
}

impl Actor {
    /// `None` for one who has a role, and acts for all.
    pub fn tenant(&self) -> Option<&TenantId> {
        match &self.credential {
            Credential::AdminToken | Credential::Console | Credential::Token(_) => None,
            Credential::Key(key) => Some(&key.tenant),
            Credential::Portal(pass) => Some(&pass.tenant),
        }
    }

    pub fn role(&self) -> Option<Role> {
        match &self.credential {
            Credential::AdminToken | Credential::Console => Some(Role::Admin),
            Credential::Token(token) => Some(token.role),
            Credential::Key(_) | Credential::Portal(_) => None,
        }
    }

    pub fn may(&self, scope: Scope) -> bool {
        match &self.credential {
            Credential::Token(token) => {
                matches!(
                    (token.role, scope),
                    (Role::Admin, _) | (Role::Support, Scope::Read) | (Role::Publish, Scope::Publish)
                )
            }
            Credential::AdminToken | Credential::Console => true,
            Credential::Key(key) => key.scopes.contains(&scope),
            Credential::Portal(pass) => scope == Scope::Read || (scope == Scope::Manage && !pass.read_only),
        }
    }

    pub fn require(&self, scope: Scope) -> Result<()> {
        if self.may(scope) {
            return Ok(());
        }
        if let Some(role) = self.role() {
            return Err(Error::beyond_role(role));
        }
        let cause = match (self.pass(), scope) {
            (Some(_), Scope::Manage) => "this link lets you look, but not make changes".into(),
            _ => format!("this needs the `{}` scope, which these credentials do not have", scope.name()),
        };
        Err(Error::new(Kind::Forbidden, cause))
    }

    /// What its portal link allows, if it came by one.
    pub fn pass(&self) -> Option<&Pass> {
        if let Credential::Portal(pass) = &self.credential { Some(pass) } else { None }
    }

    pub(crate) fn key(&self) -> Option<&Key> {
        if let Credential::Key(key) = &self.credential { Some(key) } else { None }
    }

    pub fn token_name(&self) -> Option<&str> {
        self.token().map(|token| token.name.as_str())
    }

    pub(crate) fn token(&self) -> Option<&Token> {
        if let Credential::Token(token) = &self.credential { Some(token) } else { None }
    }

    /// Checks that its credentials have not been ended since they were proven, for a request that was slow to arrive.
    pub async fn confirm(&self) -> Result<()> {
        let holds = match &self.credential {
            Credential::AdminToken | Credential::Console => true,
            Credential::Token(token) => self.backend.token(&token.id).await?.is_some(),
            Credential::Key(key) => self.backend.store.referenced_key(&key.reference()).await?.is_some(),
            Credential::Portal(pass) => self.backend.pass_holds(pass).await?,
        };
        if holds { Ok(()) } else { Err(invalid_credentials()) }
    }

    /// Tells it from every other actor, even one that later takes its name.
    pub(crate) fn identity(&self) -> String {
        match &self.credential {
            Credential::AdminToken | Credential::Console => "admin".into(),
            Credential::Token(token) => format!("token {}", token.id),
            Credential::Key(key) => key.identity(),
            Credential::Portal(pass) => pass.identity(),
        }
    }
}
