//! A server's address: a URL that may name several hosts.

use crate::Secret;
use percent_encoding::percent_decode_str;
use std::{collections::BTreeMap, str::FromStr};

#[derive(Debug, Clone, PartialEq)]
pub struct ServerUrl {
    pub scheme: String,
    pub user: Option<String>,
    pub password: Option<Secret>,
    /// Empty if it names none.
    pub hosts: Vec<(String, Option<u16>)>,
    /// The path's segments, decoded.
    pub path: Vec<String>,
    parameters: BTreeMap<String, Secret>,
}

impl ServerUrl {
    /// Refuses any parameter but the `known`. Credentials run to the last `@` before those, so a password needs only
    /// its `%` escaped. Errors never quote it.
    pub fn parse(text: &str, known: &[&str]) -> Result<Self, String> {
        let (scheme, rest) = text.trim().split_once("://").ok_or("must be a URL like scheme://host:port")?;
        let first_known = known.iter().filter_map(|name| rest.find(&format!("?{name}="))).min();
        let host_start = rest[..first_known.unwrap_or(rest.len())].rfind('@').map_or(0, |at| at + 1);
        let credentials = &rest[..host_start.saturating_sub(1)];
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let (rest, query) = rest[host_start..].split_once('?').unwrap_or((&rest[host_start..], ""));
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        let given = |part: &str| Some(decode(part)).filter(|text| !text.is_empty());
        Ok(Self {
            scheme: scheme.to_ascii_lowercase(),
            user: given(user),
            password: given(password).map(Secret::new),
            hosts: hosts.split_terminator(',').map(host_and_port).collect::<Result<_, _>>()?,
            path: path.split('/').filter_map(given).collect(),
            parameters: read_parameters(query, known)?,
        })
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.parameters.get(name).map(Secret::expose)
    }

    pub fn without_parameters(&self) -> Self {
        Self { parameters: BTreeMap::new(), ..self.clone() }
    }

    pub fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>, String> {
        self.parameter(name).map(str::parse).transpose().map_err(|_| format!("has a {name} that is not a whole number"))
    }

    /// What a parameter's value stands for, among `choices`.
    pub fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>, String> {
        let Some(value) = self.parameter(name) else { return Ok(None) };
        match choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(value)) {
            Some((_, choice)) => Ok(Some(*choice)),
            None => {
                let words = Vec::from_iter(choices.iter().map(|(word, _)| *word));
                Err(format!("has a value for {name} that Tallyhook cannot honour; it may be {}", words.join(", ")))
            }
        }
    }

    /// For parameters that mean nothing in some `case`.
    pub fn refuse(&self, names: &[&str], case: &str) -> Result<(), String> {
        match names.iter().find(|name| self.parameters.contains_key(**name)) {
            Some(name) => Err(format!("has the parameter {name}, which means nothing {case}")),
            None => Ok(()),
        }
    }

    /// For servers that have no usual host.
    pub fn require_host(&self) -> Result<(), String> {
        let is_named = !self.hosts.is_empty() && self.hosts.iter().all(|(host, _)| !host.is_empty());
        if is_named { Ok(()) } else { Err("has no host".into()) }
    }
}

fn read_parameters(query: &str, known: &[&str]) -> Result<BTreeMap<String, Secret>, String> {
    let mut parameters = BTreeMap::new();
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        // What has no `=` may be the rest of a password.
        let (name, value) = pair.split_once('=').ok_or("has a parameter with no value; write & in a value as %26")?;
        if !known.contains(&name) {
            return Err(format!("has the parameter {name:?}, but takes only {}", known.join(", ")));
        }
        // As in `psql`, the last of two holds.
        parameters.insert(name.to_owned(), Secret::new(decode(value)));
    }
    Ok(parameters)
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
    Ok((decode(host.trim_matches(['[', ']'])), port))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passwords_may_hold_anything() {
        for written in ["p@ss:/,?#%25", "p%40ss%3A%2F%2C%3F%23%25"] {
            let text = format!("redis+sentinel://me:{written}@a:1,[::1]:2,c/main?x=1&x=%26@");
            let url = ServerUrl::parse(&text, &["x"]).unwrap();
            assert_eq!(url.password.as_ref().unwrap().expose(), "p@ss:/,?#%");
            assert_eq!(url.hosts, [("a".into(), Some(1)), ("::1".into(), Some(2)), ("c".into(), None)]);
            assert_eq!((url.path.as_slice(), url.parameter("x")), (&["main".to_owned()][..], Some("&@")));
        }
    }

    #[test]
    fn no_parameter_is_ignored() {
        for (query, cause) in [("y=1", "\"y\", but takes only x"), ("x=pa&ss", "no value")] {
            let refusal = ServerUrl::parse(&format!("redis://host?{query}"), &["x"]).unwrap_err();
            assert!(refusal.contains(cause), "{refusal}");
        }
    }
}
