//! A router that knows its paths. They are logged at the level `debug`, and the tests hold every one to a rule about
//! who may call it.

use crate::{Shared, fault::Fault};
use axum::{Router, http::StatusCode, routing::MethodRouter};
use utoipa_axum::router::OpenApiRouter;

#[derive(Default)]
pub(crate) struct Routes {
    router: Router<Shared>,
    paths: Vec<String>,
}

impl From<OpenApiRouter<Shared>> for Routes {
    fn from(described: OpenApiRouter<Shared>) -> Self {
        let (router, document) = described.split_for_parts();
        Self { router, paths: document.paths.paths.into_keys().collect() }
    }
}

impl Routes {
    pub fn route(mut self, path: &str, methods: MethodRouter<Shared>) -> Self {
        self.paths.push(path.into());
        self.router = self.router.route(path, methods);
        self
    }

    pub fn nest(mut self, prefix: &str, inner: Self) -> Self {
        let whole = |path: &String| if path == "/" { prefix.into() } else { format!("{prefix}{path}") };
        self.paths.extend(inner.paths.iter().map(whole));
        self.router = self.router.nest(prefix, inner.router);
        self
    }

    pub fn merge(mut self, other: Self) -> Self {
        self.paths.extend(other.paths);
        self.router = self.router.merge(other.router);
        self
    }

    /// For adding layers and fallbacks, which have no path.
    pub fn wrap(self, wrap: impl FnOnce(Router<Shared>) -> Router<Shared>) -> Self {
        Self { router: wrap(self.router), ..self }
    }

    pub fn with_fallbacks(self) -> Self {
        let no_method = async || Fault::new(StatusCode::METHOD_NOT_ALLOWED, "this route has no such method");
        self.wrap(|router| router.fallback(async || Fault::not_found("route")).method_not_allowed_fallback(no_method))
    }

    pub fn finish(self) -> Router<Shared> {
        for path in &self.paths {
            tracing::debug!(path, "serving a route");
        }
        self.router
    }
}
