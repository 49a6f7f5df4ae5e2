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
