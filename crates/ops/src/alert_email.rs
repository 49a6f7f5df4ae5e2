//! Where a tenant is told of its endpoints' outages. An address that a customer gives is confirmed first.

use crate::{Access, Actor, Error, Kind, Look, Manage, Ops, Result, applications::first_record};
use tallyhook_core::{
    Span, TenantId, Timestamp, ids, same_bytes,
    tenant::{SVIX_EMAIL, Tenant, UnconfirmedEmail, check_email},
};
use tallyhook_mail::{self as mail, Mail};

const CODE_LIFETIME: Span = Span::hours(48);
/// A customer could otherwise have us mail anyone, any number of times.
const REQUESTS_A_DAY: usize = 5;

#[derive(serde::Serialize, utoipa::ToSchema)]
pub struct AlertEmail {
    /// Where mail goes.
    pub email: Option<String>,
    /// It takes that place once the link that was mailed to it has been followed.
    pub unconfirmed: Option<String>,
}

impl AlertEmail {
    fn of(tenant: &Tenant) -> Self {
        let unconfirmed = tenant.unconfirmed_email.as_ref().filter(|asked| asked.expires_at > Timestamp::now());
        let unconfirmed = unconfirmed.filter(|asked| tenant.alert_email.as_ref() != Some(&asked.email));
        Self {
            email: tenant.alert_address().map(String::from),
            unconfirmed: unconfirmed.map(|asked| asked.email.clone()),
        }
    }
}

fn hash(code: &str) -> String {
    hex::encode(ids::digest(&[b"confirm an address", code.as_bytes()]))
}

/// With `None` there is no address at all, whichever way it was set.
pub(crate) fn with_address(mut tenant: Tenant, email: Option<String>) -> Tenant {
    if email.is_none() {
        tenant.metadata.remove(SVIX_EMAIL);
    }
    Tenant { alert_email: email, unconfirmed_email: None, ..tenant }
}

impl<R: Look> Access<R> {
    pub async fn alert_email(&self) -> Result<AlertEmail> {
        let record = self.backend().tenant_record(self.tenant()).await?;
        Ok(AlertEmail::of(&record.unwrap_or_else(|| Tenant::unrecorded(self.tenant().clone()))))
    }
}

impl Actor {
    pub fn can_mail(&self) -> bool {
        self.backend.config.mailer.is_some()
    }
}

impl Access<Manage> {
    pub async fn set_alert_email(&self, email: Option<String>) -> Result<AlertEmail> {
        email.iter().try_for_each(|email| check_email("email", email))?;
        let is_trusted = self.actor().operator().is_ok() || email == self.alert_email().await?.email;
        let saved = match email {
            Some(email) if !is_trusted => self.ask_to_confirm(&email).await?,
            _ => self.edit_own_record(|tenant| Ok(with_address(tenant, email.clone()))).await?,
        };
        Ok(AlertEmail::of(&saved))
    }

    async fn edit_own_record(&self, edit: impl Fn(Tenant) -> Result<Tenant>) -> Result<Tenant> {
        let id = self.tenant();
        self.actor().edit_tenant(id, |old| edit(old.cloned().unwrap_or_else(|| first_record(id)))).await
    }

    async fn ask_to_confirm(&self, email: &str) -> Result<Tenant> {
        let config = &self.backend().config;
        let mailer =
            config.mailer.as_ref().ok_or_else(|| Error::conflict("this service is not set up to send mail"))?;
        let code = format!("{}.{}", hex::encode(self.tenant().as_str()), ids::random_text(32));
        let now = Timestamp::now();
        let ask = |mut tenant: Tenant| {
            tenant.confirmations_sent_at.retain(|at| now.since(*at) < Span::hours(24));
            if tenant.confirmations_sent_at.len() >= REQUESTS_A_DAY {
                let cause = format!("can be changed {REQUESTS_A_DAY} times a day; try again tomorrow");
                return Err(Error::conflict(cause).on("email"));
            }
            tenant.confirmations_sent_at.push(now);
            let asked =
                UnconfirmedEmail { email: email.into(), code_hash: hash(&code), expires_at: now + CODE_LIFETIME };
            Ok(Tenant { unconfirmed_email: Some(asked), ..tenant })
        };
        let saved = self.edit_own_record(ask).await?;
        let mail = Mail {
            subject: "Confirm your address for webhook alerts".into(),
            opening: format!("Follow this link within two days to be told when webhooks for {} fail:", saved.name),
            closing: "If you did not ask for this, ignore it, and no alert will come.".into(),
            link: Some(format!("{}/confirm-email/{code}", config.public_url)),
            ..Mail::default()
        };
        let Err(error) = mailer.send(email, &mail).await else { return Ok(saved) };
        tracing::warn!(tenant = self.tenant().as_str(), "{error}");
        let is_refused = matches!(error, mail::Error::Refused(_));
        let undo = |mut tenant: Tenant| {
            tenant.confirmations_sent_at.retain(|at| is_refused || *at != now);
            tenant.unconfirmed_email.take_if(|asked| asked.code_hash == hash(&code));
            Ok(tenant)
        };
        self.edit_own_record(undo).await?;
        Err(match is_refused {
            true => Error::invalid("email", "was refused by the mail server"),
            false => Error::new(Kind::Unavailable, "the mail server is unavailable; try again"),
        })
    }
}

impl Ops {
    /// Returns the address. A code still answers once it has been used, so that a reload is no error.
    pub async fn confirm_email(&self, code: &str) -> Result<String> {
        let invalid = || Error::new(Kind::NotFound, "this link has expired, or the address has been changed since");
        let name = code.split_once('.').and_then(|(name, _)| String::from_utf8(hex::decode(name).ok()?).ok());
        let id = name.and_then(|name| TenantId::parse(&name).ok()).ok_or_else(invalid)?;
        let confirm = |old: Option<&Tenant>| {
            let tenant = old.filter(|old| old.id == id).ok_or_else(invalid)?;
            let asked = tenant.unconfirmed_email.as_ref().filter(|asked| asked.expires_at > Timestamp::now());
            let asked = asked.filter(|asked| same_bytes(asked.code_hash.as_bytes(), hash(code).as_bytes()));
            let alert_email = Some(asked.ok_or_else(invalid)?.email.clone());
            Result::<_>::Ok(Tenant { alert_email, updated_at: Timestamp::now(), ..tenant.clone() })
        };
        let (saved, old) = self.backend.put(id.as_str(), confirm).await?;
        if old.is_some_and(|old| old.alert_email != saved.alert_email) {
            self.audit_receiver("alert_email.confirmed", &id, id.as_str()).await;
        }
        Ok(saved.alert_email.unwrap_or_default())
    }
}
