//! Where a browser carries its session: in a cookie, or, inside another site's frame, in the path.

use crate::App;
use axum::{
    extract::OriginalUri,
    http::{Extensions, HeaderMap, header},
    response::{AppendHeaders, IntoResponse, Redirect, Response},
};
use tallyhook_core::{Span, text::segment};
use tallyhook_ops::{PORTAL_SESSION_PREFIX, Session};

const COOKIE: &str = "tallyhook_session";
/// A customer's second cookie, under their tenant's path. It stays when another tenant's link replaces the first.
const TENANT_COOKIE: &str = "tallyhook_portal";
/// A cookie outlives its session by this long, so that a customer who comes back late is not asked for the admin token.
const LINGER: Span = Span::hours(30 * 24);

#[derive(Clone, Default)]
pub(super) struct Credential {
    pub token: Option<String>,
    /// Browsers may refuse cookies in a frame.
    pub in_path: bool,
}

impl Credential {
    pub fn of(headers: &HeaderMap, extensions: &Extensions) -> Self {
        let path = extensions.get::<OriginalUri>().map_or("", |uri| uri.path());
        if let Some(rest) = path.strip_prefix("/embed/") {
            let is_plain =
                |token: &&str| token.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
            let token =
                rest.split('/').next().filter(|token| token.starts_with(PORTAL_SESSION_PREFIX)).filter(is_plain);
            return Self { token: token.map(String::from), in_path: true };
        }
        let cookie = |name: &str| {
            let all =
                headers.get_all(header::COOKIE).iter().flat_map(|value| value.as_bytes().split(|byte| *byte == b';'));
            all.filter_map(|one| std::str::from_utf8(one).ok())
                .find_map(|one| one.trim().strip_prefix(name)?.strip_prefix('='))
        };
        let latest = cookie(COOKIE);
        let operators = latest.filter(|token| !token.starts_with(PORTAL_SESSION_PREFIX));
        Self { token: operators.or(cookie(TENANT_COOKIE)).or(latest).map(String::from), in_path: false }
    }

    pub fn is_customers(&self) -> bool {
        self.in_path || self.token.as_ref().is_some_and(|token| token.starts_with(PORTAL_SESSION_PREFIX))
    }

    /// What every link to a page starts with.
    pub fn root(&self, app: &App) -> String {
        match self.token.as_ref().filter(|_| self.in_path) {
            Some(token) => format!("{}/embed/{token}", app.base_path()),
            None => app.base_path().into(),
        }
    }

    /// Goes to the page `next`, which takes a link's token out of the address bar.
    pub fn hand_over(app: &App, Session { token, lifetime, tenant }: Session, in_path: bool, next: &str) -> Response {
        let root = Self { token: Some(token.clone()), in_path }.root(app);
        let start = Redirect::to(&format!("{root}{next}"));
        if in_path {
            return start.into_response();
        }
        let secure = if app.config.public_url.starts_with("https") { "; Secure" } else { "" };
        let seconds = (lifetime.0 + LINGER.0) / 1000;
        // Lax, not Strict: a portal link is followed from another site.
        let cookie = |(name, path): (&str, String)| {
            (
                header::SET_COOKIE,
                format!("{name}={token}; Path={root}{path}; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}"),
            )
        };
        let own = tenant.map(|tenant| (TENANT_COOKIE, format!("/console/tenants/{}", segment(tenant.as_str()))));
        (AppendHeaders([(COOKIE, "/".into())].into_iter().chain(own).map(cookie)), start).into_response()
    }
}

impl App {
    /// The path of `PUBLIC_URL`.
    pub(super) fn base_path(&self) -> &str {
        let after_scheme = self.config.public_url.split_once("://").unwrap_or_default().1;
        after_scheme.find('/').map_or("", |start| &after_scheme[start..])
    }
}
