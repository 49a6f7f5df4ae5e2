//! A server's address: a URL that may name several hosts.

use crate::Secret;
use percent_encoding::percent_decode_str;

#[derive(Debug, Clone, PartialEq)]
pub struct ServerUrl {
    pub scheme: String,
    pub user: Option<String>,
    pub password: Option<Secret>,
    /// Never empty.
    pub hosts: Vec<(String, Option<u16>)>,
    /// The path's segments, decoded.
    pub path: Vec<String>,
    query: Secret,
}

impl ServerUrl {
    /// Credentials run to the last `@`, so a password needs only its `%` escaped. Errors never quote it.
    pub fn parse(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.trim().split_once("://").ok_or("must be a URL like scheme://host:port")?;
        let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        let given = |part: &str| Some(decode(part)).filter(|text| !text.is_empty());
        Ok(Self {
            scheme: scheme.to_ascii_lowercase(),
            user: given(user),
            password: given(password).map(Secret::new),
            hosts: hosts.split(',').map(host_and_port).collect::<Result<_, _>>()?,
            path: path.split('/').filter_map(given).collect(),
            query: Secret::new(query),
        })
    }

    pub fn parameter(&self, name: &str) -> Option<String> {
        self.query.expose().split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('=')).map(decode)
    }

    pub fn parameter_names(&self) -> impl Iterator<Item = &str> {
        self.query.expose().split('&').filter_map(|pair| pair.split('=').next()).filter(|name| !name.is_empty())
    }
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

fn host_and_port(text: &str) -> Result<(String, Option<u16>), String> {
    let (host, port) = match text.trim().rsplit_once(':') {
        Some((host, port)) if !port.ends_with(']') => {
            (host, Some(port.parse().map_err(|_| "has a port that is not a number up to 65535")?))
        }
        _ => (text.trim(), None),
    };
    if host.is_empty() {
        return Err("has no host".into());
    }
    Ok((host.trim_matches(['[', ']']).to_owned(), port))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passwords_may_hold_anything() {
        for written in ["p@ss:/,?#%25", "p%40ss%3A%2F%2C%3F%23%25"] {
            let url = ServerUrl::parse(&format!("redis+sentinel://me:{written}@a:1,[::1]:2,c/main?x=%26")).unwrap();
            assert_eq!(url.password.as_ref().unwrap().expose(), "p@ss:/,?#%");
            assert_eq!(url.hosts, [("a".into(), Some(1)), ("::1".into(), Some(2)), ("c".into(), None)]);
            assert_eq!((url.path.as_slice(), url.parameter("x")), (&["main".to_owned()][..], Some("&".into())));
        }
    }
}
