//! Ids of 27 letters and digits that sort by time: the seconds since 2014, and 16 more bytes.

use crate::{
    Timestamp,
    ids::{self, EventHash},
};

const EPOCH: u64 = 1_400_000_000;
const DIGITS: &[u8; 62] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
const LENGTH: usize = 27;

pub fn encode(prefix: &str, mut bytes: [u8; 20]) -> String {
    let next_digit = |_| {
        let remainder = bytes.iter_mut().fold(0, |carry: usize, byte| {
            let value = carry << 8 | usize::from(*byte);
            *byte = (value / DIGITS.len()) as u8;
            value % DIGITS.len()
        });
        char::from(DIGITS[remainder])
    };
    let digits: Vec<_> = (0..LENGTH).map(next_digit).collect();
    prefix.chars().chain(digits.into_iter().rev()).collect()
}

pub fn decode(prefix: &str, id: &str) -> Option<[u8; 20]> {
    let mut bytes = [0; 20];
    for digit in id.strip_prefix(prefix).filter(|digits| digits.len() == LENGTH)?.bytes() {
        let carry =
            bytes.iter_mut().rev().fold(DIGITS.iter().position(|one| *one == digit)?, |carry, byte: &mut u8| {
                let value = usize::from(*byte) * DIGITS.len() + carry;
                *byte = value as u8;
                value >> 8
            });
        (carry == 0).then_some(())?;
    }
    Some(bytes)
}

/// Its fifth byte is the fraction of the second, in steps of 4 ms.
fn timed(prefix: &str, time: Timestamp, rest: [u8; 15]) -> String {
    let mut bytes = [(time.0 % 1000 / 4) as u8; 20];
    bytes[..4].copy_from_slice(&(time.seconds().saturating_sub(EPOCH) as u32).to_be_bytes());
    bytes[5..].copy_from_slice(&rest);
    encode(prefix, bytes)
}

pub fn random(prefix: &str) -> String {
    let now = Timestamp::now();
    let mut rest = ids::random_bytes::<15>();
    rest[0] = (now.0 % 4) as u8;
    timed(prefix, now, rest)
}

/// An event's id as Svix's programs see it. It holds the event's hash, so it needs no index.
pub fn message_id(hash: EventHash, published_at: Timestamp) -> String {
    timed("msg_", published_at, hash.0)
}

pub fn read_message_id(id: &str) -> Option<(EventHash, Timestamp)> {
    let [a, b, c, d, fraction, hash @ ..] = decode("msg_", id)?;
    Some((
        EventHash(hash),
        Timestamp((EPOCH + u64::from(u32::from_be_bytes([a, b, c, d]))) * 1000 + u64::from(fraction) * 4),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_come_back_and_sort_by_time() {
        // The greatest that the format has.
        assert_eq!(encode("", [0xff; 20]), "aWgEPTl1tmebfsQzFP4bxwgy80V");
        assert_eq!(decode("", "aWgEPTl1tmebfsQzFP4bxwgy80W"), None);
        let hash = EventHash::of("t", "e");
        let time = Timestamp(1_800_000_000_124);
        assert_eq!(read_message_id(&message_id(hash, time)), Some((hash, time)));
        assert!(message_id(EventHash([0xff; 15]), time) < message_id(hash, Timestamp(time.0 + 4)));
    }
}
