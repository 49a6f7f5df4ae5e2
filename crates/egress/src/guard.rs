//! Which addresses may be dialled. A pure function of the address.

use ipnet::IpNet;
use std::{
    net::{IpAddr, Ipv4Addr},
    sync::{Arc, LazyLock},
};

fn networks(list: &[&str]) -> Vec<IpNet> {
    list.iter().map(|net| net.parse().expect("these are constants")).collect()
}

/// IANA's special-purpose ranges, multicast, and one cloud's host agent on a public address.
static NOT_PUBLIC: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    networks(&[
        "0.0.0.0/8",
        "10.0.0.0/8",
        "100.64.0.0/10",
        "127.0.0.0/8",
        "168.63.129.16/32",
        "169.254.0.0/16",
        "172.16.0.0/12",
        "192.0.0.0/24",
        "192.0.2.0/24",
        "192.88.99.0/24",
        "192.168.0.0/16",
        "198.18.0.0/15",
        "198.51.100.0/24",
        "203.0.113.0/24",
        "224.0.0.0/3",
        // All of IPv6 but 2000::/3; then Teredo and its neighbours, documentation, and 6to4.
        "::/3",
        "4000::/2",
        "8000::/1",
        "2001::/23",
        "2001:db8::/32",
        "2002::/16",
        "3fff::/20",
    ])
});

/// Permits public addresses, and those in the networks that it was given.
#[derive(Debug, Clone, Default)]
pub struct Guard(Arc<[IpNet]>);

impl Guard {
    pub fn new(allowed: Vec<IpNet>) -> Self {
        Self(allowed.into())
    }

    pub fn permits(&self, address: IpAddr) -> bool {
        self.allows(address) || !NOT_PUBLIC.iter().any(|net| net.contains(&destination(address)))
    }

    /// Whether it is in one of the networks that were given.
    pub(crate) fn allows(&self, address: IpAddr) -> bool {
        self.0.iter().any(|net| net.contains(&destination(address)))
    }

    pub(crate) fn allows_any(&self) -> bool {
        !self.0.is_empty()
    }
}

/// Mapped and NAT64 addresses reach the IPv4 address inside them.
fn destination(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V6(v6) if v6.segments()[..6] == [0x64, 0xff9b, 0, 0, 0, 0] => {
            Ipv4Addr::from(v6.to_bits() as u32).into()
        }
        _ => address.to_canonical(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use url::{Host, Url};

    /// Parses the host as a request would. Nothing is dialled.
    fn permits(guard: &Guard, host: &str) -> bool {
        match Url::parse(&format!("http://{host}/")).unwrap().host().unwrap() {
            Host::Ipv4(ip) => guard.permits(ip.into()),
            Host::Ipv6(ip) => guard.permits(ip.into()),
            Host::Domain(name) => panic!("{name} was not read as an address"),
        }
    }

    #[test]
    fn no_spelling_of_a_private_address_passes() {
        let hosts = "127.0.0.1 127.1 2130706433 0x7f000001 0177.0.0.1 0x7f.1 127.0.0.1. ①②⑦.0.0.1 %31%32%37.0.0.1 0 \
            10.1.2.3 172.16.0.1 172.31.255.255 192.168.1.1 169.254.169.254 100.64.0.1 100.100.100.200 168.63.129.16 \
            192.0.0.192 198.18.0.1 224.0.0.1 255.255.255.255 [::] [::1] [::ffff:127.0.0.1] [::ffff:a9fe:a9fe] \
            [::10.0.0.1] [::ffff:0:10.0.0.1] [64:ff9b::10.0.0.1] [64:ff9b:1::1] [2002:7f00:1::] [2001:0:0:0:0:0:80ff:fffe] \
            [fc00::1] [fd00:ec2::254] [fe80::1] [fec0::1] [ff02::1] [2001:db8::1] [100::1]";
        for host in hosts.split_whitespace() {
            assert!(!permits(&Guard::default(), host), "{host}");
        }
    }

    #[test]
    fn public_addresses_pass() {
        for host in ["1.1.1.1", "172.32.0.1", "100.128.0.1", "223.1.1.1", "[2606:4700::1]", "[64:ff9b::1.1.1.1]"] {
            assert!(permits(&Guard::default(), host), "{host}");
        }
    }

    #[test]
    fn allowed_networks_open_only_themselves() {
        let guard = Guard::new(networks(&["10.1.0.0/16"]));
        assert!(permits(&guard, "10.1.2.3") && permits(&guard, "[::ffff:10.1.2.3]"));
        assert!(!permits(&guard, "10.2.0.1") && !permits(&guard, "127.0.0.1"));
    }
}
