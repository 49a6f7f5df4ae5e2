//! Named tokens: making, listing, ending and recognising them.

use crate::{Backend, Error, Operator, Result, keys::check_lifetime, paged};
use serde::{Deserialize, Serialize};
use tallyhook_core::{
    Invalid, Secret, Span, Timestamp, ids, ksuid, limits, same_bytes,
    token::{Role, Token},
};
use utoipa::ToSchema;

const ID_PREFIX: &str = "tok_";
const SECRET_PREFIX: &str = "tht_";

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    /// Whose it is, or what it is for. The audit trail shows it.
    pub name: String,
    pub role: Role,
    /// How long it works: for ever unless given.
    pub expires_in: Option<Span>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Token)]
pub struct TokenDetails {
    id: String,
    name: String,
    role: Role,
    /// Shown once, when the token is made.
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<Secret>,
    created_at: Timestamp,
    expires_at: Option<Timestamp>,
}

impl From<Token> for TokenDetails {
    fn from(Token { id, name, role, created_at, expires_at, .. }: Token) -> Self {
        Self { id, name, role, secret: None, created_at, expires_at }
    }
}

fn hash(secret: &str) -> String {
    hex::encode(ids::digest(&[b"token", secret.as_bytes()]))
}

/// For the names that the audit trail shows.
pub(crate) fn check_name(field: &str, name: &str) -> Result<(), Invalid> {
    let most = limits::NAME_BYTES;
    let fits = !name.trim().is_empty() && name.len() <= most && !name.chars().any(char::is_control);
    Invalid::unless(fits, field, format!("must have 1 to {most} bytes, on one line"))
}

impl Backend {
    /// `None` once it has been deleted or has expired.
    pub(crate) async fn token(&self, id: &str) -> Result<Option<Token>> {
        let found = self.store.record::<Token>(id).await?;
        Ok(found.filter(|found| found.record.expires_at.is_none_or(|end| end > found.read_at)).map(|one| one.record))
    }

    /// A secret names its token.
    pub(crate) async fn token_with_secret(&self, secret: &str) -> Result<Option<Token>> {
        let Some((id, _)) = secret.strip_prefix(SECRET_PREFIX).and_then(|rest| rest.split_once('_')) else {
            return Ok(None);
        };
        let token = self.token(&format!("{ID_PREFIX}{id}")).await?;
        Ok(token.filter(|token| same_bytes(token.secret_hash.as_bytes(), hash(secret).as_bytes())))
    }
}

impl Operator {
    /// Oldest first, with those that have expired.
    pub async fn tokens(&self, after: Option<&str>, limit: usize) -> Result<(Vec<TokenDetails>, Option<String>)> {
        let found = self.backend().store.listed::<Token>(after, false, limit + 1).await?;
        Ok(paged(found.into_iter().map(TokenDetails::from).collect(), limit, |token| token.id.clone()))
    }

    pub async fn create_token(&self, NewToken { name, role, expires_in }: NewToken) -> Result<TokenDetails> {
        check_name("name", &name)?;
        check_lifetime(expires_in)?;
        let backend = self.backend();
        let id = ksuid::random(ID_PREFIX);
        let secret = format!("{SECRET_PREFIX}{}_{}", &id[ID_PREFIX.len()..], ids::random_text(32));
        let created_at = backend.store.now().await?;
        let expires_at = expires_in.map(|lifetime| created_at + lifetime);
        let token = Token { id, name, role, secret_hash: hash(&secret), created_at, expires_at };
        let (token, _) = backend.put::<_, Error>(&token.id, |_| Ok(token.clone())).await?;
        self.actor().audit("token.created", None, &format!("{} ({}, for {})", token.id, role.name(), token.name)).await;
        Ok(TokenDetails { secret: Some(Secret::new(secret)), ..token.into() })
    }

    /// The sign-ins and portal links that were made with it end too.
    pub async fn delete_token(&self, id: &str) -> Result<()> {
        if !self.backend().remove::<Token>(id).await? {
            return Err(Error::not_found("token"));
        }
        self.actor().audit("token.deleted", None, id).await;
        Ok(())
    }
}
