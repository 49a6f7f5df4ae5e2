//! The installation's RSA key, made when it is first needed.

use crate::{Backend, Error, Kind, Ops, Result};
use tallyhook_dialects::sns::Identity;

impl Ops {
    /// The certificate in PEM, if this is its file's name.
    pub async fn certificate(&self, name: &str) -> Result<String> {
        let identity = self.backend.identity().await?;
        if name != identity.certificate_name {
            return Err(Error::not_found("certificate"));
        }
        Ok(identity.certificate.clone())
    }
}

impl Backend {
    pub(crate) async fn identity(&self) -> Result<&Identity> {
        let broken = || Error::new(Kind::Internal, "the signing key cannot be made or read");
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
