//! Attempts as they are stored.

use crate::schema::{
    codec::{Codec, Record},
    constants::MANUAL_ATTEMPT,
    layouts::{self, AttemptFrame},
};
use tallyhook_core::{Timestamp, delivery::Attempt, text};

const ERROR_BYTES: usize = 300;

pub(crate) fn pack_attempt(attempt: &Attempt) -> Vec<u8> {
    let packed = layouts::Attempt {
        at: attempt.at.0,
        status_code: attempt.status_code.unwrap_or(0) + if attempt.is_manual { MANUAL_ATTEMPT } else { 0 },
        duration: attempt.duration_ms,
        error: text::excerpt(attempt.error.as_deref().unwrap_or_default().as_bytes(), ERROR_BYTES),
        response: attempt.response.as_deref().unwrap_or_default().into(),
    };
    packed.to_bytes()
}

fn unpack_attempt(raw: &[u8]) -> Option<Attempt> {
    let layouts::Attempt { at, status_code, duration, error, response } = Record::from_bytes(raw)?;
    let is_manual = status_code >= MANUAL_ATTEMPT;
    let status_code = status_code % MANUAL_ATTEMPT;
    let answered = status_code > 0;
    Some(Attempt {
        is_manual,
        at: Timestamp(at),
        status_code: answered.then_some(status_code),
        error: (!error.is_empty()).then_some(error),
        duration_ms: duration,
        response: answered.then(|| String::from_utf8_lossy(&response).into_owned()),
    })
}

pub(crate) fn pack_attempts(attempts: &[Attempt]) -> Vec<u8> {
    let framed = |packed: Vec<u8>| [AttemptFrame { length: packed.len() as u16 }.to_bytes(), packed].concat();
    attempts.iter().map(pack_attempt).flat_map(framed).collect()
}

/// Reads a delivery's list of attempts.
pub(crate) fn unpack_attempts(mut list: &[u8]) -> Vec<Attempt> {
    let next = || {
        let frame = AttemptFrame::read(&mut list)?;
        list.split_off(..frame.length.into())
    };
    std::iter::from_fn(next).filter_map(unpack_attempt).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn attempts_come_back() {
        let attempt = Attempt {
            at: Timestamp(1 << 41),
            status_code: Some(503),
            error: Some("busy".into()),
            duration_ms: 70_000,
            is_manual: true,
            response: Some("a\0b".into()),
        };
        assert_eq!(unpack_attempt(&pack_attempt(&attempt)), Some(attempt));
    }
}
