//! Parsers for settings. Each error is worded to follow the setting's name.

use ipnet::IpNet;
use std::{
    fmt::Display,
    net::{IpAddr, SocketAddr, ToSocketAddrs},
    ops::RangeInclusive,
    str::FromStr,
};
use tallyhook_core::{Secret, Span, subscription::parse_url};

pub fn number<T: FromStr + PartialOrd + Display>(range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> {
    move |text| {
        let fitting = text.parse().ok().filter(|number| range.contains(number));
        fitting.ok_or_else(|| format!("must be a whole number from {} to {}", range.start(), range.end()))
    }
}

pub fn bytes(range: RangeInclusive<u64>) -> impl Fn(&str) -> Result<u64, String> {
    move |text| {
        let size = text.parse::<bytesize::ByteSize>().map_err(|_| "must be a size like 512KiB, 64MB or 2GiB")?.0;
        let [least, most] = [range.start(), range.end()].map(|bound| bytesize::ByteSize(*bound));
        if range.contains(&size) { Ok(size) } else { Err(format!("must be from {least} to {most}")) }
    }
}

pub fn span(text: &str) -> Result<Span, String> {
    let span: Span = text.parse()?;
    let range = Span::seconds(1)..=Span::hours(24 * 3650);
    if range.contains(&span) { Ok(span) } else { Err("must be from one second to ten years".into()) }
}

pub fn one_of(words: &'static [&'static str]) -> impl Fn(&str) -> Result<&'static str, String> {
    move |text| {
        let found = words.iter().copied().find(|word| word.eq_ignore_ascii_case(text));
        found.ok_or_else(|| format!("must be {}", words.join(" or ")))
    }
}

pub fn flag(text: &str) -> Result<bool, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err("must be true or false"),
    }
}

pub fn namespace(text: &str) -> Result<String, &'static str> {
    let fits = text.len() <= 64 && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    let reserved = text == "amq" || text.starts_with("amq.");
    if fits && !reserved {
        Ok(text.into())
    } else {
        Err("must be up to 64 letters, digits, `-`, `_` or `.`, and not `amq`")
    }
}

pub fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let found = text.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    found.ok_or("must be an address and a port, like 127.0.0.1:8470 or 0.0.0.0:8470")
}

pub fn dns_server(text: &str) -> Result<SocketAddr, &'static str> {
    let on_usual_port = |_| text.parse().map(|ip: IpAddr| (ip, 53).into());
    text.parse().or_else(on_usual_port).map_err(|_| "must be an IP address, with or without a port")
}

pub fn network(text: &str) -> Result<IpNet, &'static str> {
    let single = |_| text.parse::<IpAddr>().map(IpNet::from);
    text.parse().or_else(single).map_err(|_| "must be a network like 10.0.0.0/8")
}

pub fn public_url(text: &str) -> Result<String, String> {
    let url = parse_url(text, "").map_err(|invalid| invalid.cause)?;
    if url.query().is_some() || url.fragment().is_some() || !url.username().is_empty() {
        return Err("must have no query, fragment or credentials".into());
    }
    Ok(url.as_str().trim_end_matches('/').into())
}

pub fn proxy_url(text: &str) -> Result<Secret, String> {
    parse_url(text, "").map(|_| Secret::new(text)).map_err(|_| "must be a URL like http://proxy:3128".into())
}

pub fn admin_token(text: &str) -> Result<Secret, &'static str> {
    let fits = text.chars().count() >= 16 && !text.chars().any(char::is_control);
    if fits { Ok(Secret::new(text)) } else { Err("must have at least 16 characters, on one line") }
}

pub fn color(text: &str) -> Result<[u8; 3], &'static str> {
    let digits: Option<Vec<_>> =
        text.trim_start_matches('#').chars().map(|c| c.to_digit(16).map(|digit| digit as u8)).collect();
    match digits.unwrap_or_default()[..] {
        [red, green, blue] => Ok([red, green, blue].map(|digit| digit * 17)),
        [a, b, c, d, e, f] => Ok([a * 16 + b, c * 16 + d, e * 16 + f]),
        _ => Err("must be a colour like #0a7d55"),
    }
}

/// As a content security policy names it, where a host may start with `*.`.
pub fn origin(text: &str) -> Result<String, &'static str> {
    let url = parse_url(text, "").ok().filter(|url| url.as_str() == url.origin().ascii_serialization() + "/");
    let is_plain =
        |origin: &String| origin.bytes().all(|byte| byte.is_ascii_alphanumeric() || b":/.-*".contains(&byte));
    let origin = url.map(|url| url.origin().ascii_serialization().replace("%2A", "*")).filter(is_plain);
    origin.ok_or("must be an origin like https://app.example.com, with no path")
}

/// The image's URL, and where a content security policy must let images come from.
pub fn logo(text: &str) -> Result<(String, String), &'static str> {
    if text.starts_with("data:image/") {
        return Ok((text.into(), "data:".into()));
    }
    let found = parse_url(text, "")
        .ok()
        .and_then(|url| Some((url.to_string(), origin(&url.origin().ascii_serialization()).ok()?)));
    found.ok_or("must be an image's URL, starting with https:// or data:image/")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_but_an_origin_or_a_colour_reaches_a_policy_or_a_style() {
        assert_eq!(origin("HTTPS://App.Example.com:443/").as_deref(), Ok("https://app.example.com"));
        assert_eq!(origin("https://*.example.com").as_deref(), Ok("https://*.example.com"));
        for bad in ["*", "app.example.com", "https://a.test/page", "https://a.test;script-src", "https://u@a.test"] {
            assert!(origin(bad).is_err(), "{bad}");
        }
        assert_eq!((color("#0a7D55"), color("f80")), (Ok([10, 125, 85]), Ok([255, 136, 0])));
        assert!(color("red").is_err() && color("#fff;}").is_err() && logo("javascript:1").is_err());
    }
}
