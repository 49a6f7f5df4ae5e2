//! Certificates that a server's URL names.

use crate::{Check, ClientConfig, Fault, Part, Terms, client_config};
use tallyhook_core::{server_url::ServerUrl, text};

/// What one kind of server's URLs call each file.
pub struct Parameters {
    pub authority: &'static str,
    pub certificate: &'static str,
    pub key: &'static str,
    /// The setting that gives the authority otherwise.
    pub setting: &'static str,
    /// Whether a private authority is trusted beside the public ones, or in their place.
    pub keeps_public_authorities: bool,
}

impl Parameters {
    /// For a URL that does without TLS.
    pub fn refuse_in(&self, url: &ServerUrl) -> Result<(), String> {
        url.refuse(&[self.authority, self.certificate, self.key], "without TLS")
    }
}

fn read(url: &ServerUrl, name: &str) -> Result<Option<String>, String> {
    let Some(path) = url.parameter(name) else { return Ok(None) };
    let bytes = std::fs::read(path).map_err(|error| format!("has {name}={path}, which cannot be read: {error}"))?;
    let text = text::decode(&bytes, None).map_err(|cause| format!("has {name}={path}, which {cause}"))?;
    Ok(Some(text.into_owned()))
}

/// `authority` is what the setting gave. Errors are worded to follow the name of the URL's setting.
pub fn for_server(
    url: &ServerUrl,
    names: &Parameters,
    authority: Option<&str>,
    check: Check,
) -> Result<ClientConfig, String> {
    // PostgreSQL's word for the public authorities.
    let in_url = if url.parameter(names.authority) == Some("system") { None } else { read(url, names.authority)? };
    if in_url.as_deref().zip(authority).is_some_and(|(one, other)| one != other) {
        return Err(format!("has {}, and {} names another authority; give only one", names.authority, names.setting));
    }
    let authority = in_url.as_deref().or(authority);
    let chain = read(url, names.certificate)?;
    let key = read(url, names.key)?;
    if key.is_some() && chain.is_none() {
        return Err(format!("has {} without {}", names.key, names.certificate));
    }
    let terms = Terms {
        check,
        authority,
        trusts_public_authorities: authority.is_none() || names.keeps_public_authorities,
        // One file may hold both.
        identity: chain.as_deref().map(|chain| (chain, key.as_deref().unwrap_or(chain))),
    };
    client_config(&terms).map_err(|Fault(part, cause)| {
        let name = match part {
            Part::Authority if in_url.is_none() => names.setting,
            Part::Authority => names.authority,
            Part::Certificate => names.certificate,
            Part::Key => names.key,
        };
        format!("cannot be used, as {name} {cause}")
    })
}
