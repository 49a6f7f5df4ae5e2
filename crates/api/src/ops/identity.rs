//! The installation's RSA key, made when it is first needed.

use crate::{
    App,
    fault::{Fault, Result},
};
use axum::http::StatusCode;
use tallyhook_dialects::sns::Identity;

impl App {
    pub async fn identity(&self) -> Result<&Identity> {
        let broken = || Fault::new(StatusCode::INTERNAL_SERVER_ERROR, "the signing key cannot be made or read");
        let load = async || {
            let mut stored = self.store.shared_secret(Identity::NAME, None).await?;
            if stored.is_none() {
                let offer = tokio::task::spawn_blocking(Identity::generate)
                    .await
                    .ok()
                    .and_then(Result::ok)
                    .ok_or_else(broken)?;
                stored = self.store.shared_secret(Identity::NAME, Some(&offer)).await?;
            }
            stored.and_then(|stored| Identity::load(&stored, &self.config.public_url)).ok_or_else(broken)
        };
        self.identity.get_or_try_init(load).await
    }
}
