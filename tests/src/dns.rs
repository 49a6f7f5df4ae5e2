//! A name server on loopback, so that no test asks the outside world.

use std::{net::Ipv4Addr, sync::Arc};
use tokio::net::UdpSocket;
use tokio_util::task::AbortOnDropHandle;

pub enum Lookup {
    /// With a lifetime of zero, so that the next lookup asks again.
    Address(Ipv4Addr),
    /// All of these, and no answer at all for IPv6.
    OnlyIpv4(Vec<Ipv4Addr>),
    Unknown,
    Silence,
}

pub struct Dns {
    pub address: String,
    _task: AbortOnDropHandle<()>,
}

impl Dns {
    /// `look_up` is given a name's first label.
    pub async fn start(look_up: impl Fn(&str) -> Lookup + Send + 'static) -> Self {
        let socket = Arc::new(UdpSocket::bind("127.0.0.1:0").await.unwrap());
        let address = socket.local_addr().unwrap().to_string();
        let task = tokio::spawn(async move {
            let mut query = [0; 1500];
            while let Ok((_, client)) = socket.recv_from(&mut query).await {
                let name_end = 12 + query[12..].iter().position(|byte| *byte == 0).unwrap();
                let wants_ipv4 = query[name_end + 2] == 1;
                let (code, answer) = match look_up(&String::from_utf8_lossy(&query[13..13 + usize::from(query[12])])) {
                    Lookup::Address(ip) if wants_ipv4 => (0, vec![ip]),
                    Lookup::OnlyIpv4(all) if wants_ipv4 => (0, all),
                    Lookup::Address(_) => (0, Vec::new()),
                    Lookup::Unknown => (3, Vec::new()),
                    Lookup::Silence | Lookup::OnlyIpv4(_) => continue,
                };
                let head = [query[0], query[1], 0x85, 0x80 | code, 0, 1, 0, answer.len() as u8, 0, 0, 0, 0];
                let record = |ip: Ipv4Addr| [&[0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 0, 0, 4][..], &ip.octets()].concat();
                let answer: Vec<_> = answer.into_iter().flat_map(record).collect();
                let _ = socket.send_to(&[&head, &query[12..name_end + 5], &answer].concat(), client).await;
            }
        });
        Self { address, _task: AbortOnDropHandle::new(task) }
    }
}
