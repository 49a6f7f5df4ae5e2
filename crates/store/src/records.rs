//! The packed forms of events and attempts. Numbers are big-endian, as the scripts read them.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use std::{cell::RefCell, sync::Arc};
use tallyhook_core::{
    Event, TenantId, Timestamp,
    delivery::{Attempt, Numbered},
    ids, text,
};
use zstd::bulk::{Compressor, Decompressor};

const PLAIN: u8 = 0;
const ZSTD: u8 = 1;
const COMPRESS_FROM: usize = 256;
const ERROR_BYTES: usize = 300;

thread_local! {
    static COMPRESSOR: RefCell<Option<Compressor<'static>>> = RefCell::new(Compressor::new(1).ok());
    static DECOMPRESSOR: RefCell<Option<Decompressor<'static>>> = RefCell::new(Decompressor::new().ok());
}

/// Reads a packed record from its front. Every method gives `None` past the end.
pub(crate) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    pub fn number(&mut self, width: usize) -> Option<u64> {
        Some(self.bytes(width)?.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    /// Bytes that follow their own length.
    pub fn sized(&mut self, width: usize) -> Option<&'a [u8]> {
        let length = self.number(width)?;
        self.bytes(length as usize)
    }

    fn short_text(&mut self) -> Option<Arc<str>> {
        std::str::from_utf8(self.sized(1)?).ok().map(Arc::from)
    }
}

pub(crate) fn put(out: &mut Vec<u8>, number: u64, width: usize) {
    out.extend_from_slice(&number.to_be_bytes()[8 - width..]);
}

/// 120 bits that name an event within the installation, as 20 characters.
pub(crate) fn event_key(tenant: &TenantId, id: &str) -> String {
    URL_SAFE_NO_PAD.encode(&ids::digest(&[tenant.as_str().as_bytes(), id.as_bytes()])[..15])
}

/// Id, type and trace context, each after its length (1); when it was published, or 0 (6); how the payload is packed (1); the payload.
pub(crate) fn pack_event(event: &Event) -> Vec<u8> {
    let mut out = Vec::with_capacity(event.payload.len() + 128);
    for text in [&event.id, &event.kind, event.traceparent.as_deref().unwrap_or_default()] {
        put(&mut out, text.len() as u64, 1);
        out.extend_from_slice(text.as_bytes());
    }
    put(&mut out, event.published_at.map_or(0, |time| time.0.min((1 << 48) - 1)), 6);
    let plain = event.payload.as_bytes();
    let compress = || COMPRESSOR.with_borrow_mut(|compressor| compressor.as_mut()?.compress(plain).ok());
    let small = (plain.len() >= COMPRESS_FROM).then(compress).flatten().filter(|small| small.len() < plain.len());
    out.push(if small.is_some() { ZSTD } else { PLAIN });
    out.extend_from_slice(small.as_deref().unwrap_or(plain));
    out
}

/// Reads an event's key, whose layout is in `lua/lib/log.lua`. Without `whole`, only its start is needed.
pub(crate) fn unpack_event(raw: &[u8], whole: bool) -> Option<Numbered> {
    let mut reader = Reader(raw);
    let (_references, accepted, _remember) = (reader.number(4)?, reader.number(6)?, reader.number(1)?);
    let deliveries = reader.number(4)? as usize;
    let (id, kind, traceparent) = (reader.short_text()?, reader.short_text()?, reader.short_text()?);
    let published_at = Timestamp::unless_zero(reader.number(6)?.min(accepted)).unwrap_or(Timestamp(accepted));
    let packing = reader.number(1)? as u8;
    let payload = match whole {
        true => unpack_payload(packing, reader.bytes(reader.0.len().checked_sub(deliveries * 10)?)?)?,
        false => Arc::default(),
    };
    let traceparent = Some(traceparent).filter(|header| !header.is_empty());
    Some(Numbered { increment_id: 0, id, kind, accepted_at: Timestamp(accepted), published_at, payload, traceparent })
}

fn unpack_payload(packing: u8, bytes: &[u8]) -> Option<Arc<str>> {
    let text = |bytes: &[u8]| std::str::from_utf8(bytes).ok().map(Arc::from);
    match packing {
        PLAIN => text(bytes),
        ZSTD => {
            let size = zstd::zstd_safe::get_frame_content_size(bytes).ok()?.filter(|size| *size < 1 << 24)?;
            text(&DECOMPRESSOR.with_borrow_mut(|unpacker| unpacker.as_mut()?.decompress(bytes, size as usize).ok())?)
        }
        _ => None,
    }
}

/// Time (6), status or 0 (2), duration (4), the error and a zero, and the start of the response.
pub(crate) fn pack_attempt(out: &mut Vec<u8>, attempt: &Attempt) {
    put(out, attempt.at.0, 6);
    put(out, attempt.status_code.unwrap_or(0).into(), 2);
    put(out, attempt.duration_ms.into(), 4);
    let error = attempt.error.as_deref().unwrap_or_default().replace('\0', " ");
    out.extend_from_slice(text::excerpt(error.as_bytes(), ERROR_BYTES).as_bytes());
    out.push(0);
    out.extend_from_slice(attempt.response.as_deref().unwrap_or_default().as_bytes());
}

pub(crate) fn unpack_attempt(raw: &[u8]) -> Option<Attempt> {
    let mut reader = Reader(raw);
    let (at, status, duration) = (reader.number(6)?, reader.number(2)? as u16, reader.number(4)? as u32);
    let (error, response) = std::str::from_utf8(reader.0).ok()?.split_once('\0')?;
    Some(Attempt {
        at: Timestamp(at),
        status_code: (status > 0).then_some(status),
        error: (!error.is_empty()).then(|| error.into()),
        duration_ms: duration,
        response: (status > 0).then(|| response.into()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stored(event: &Event) -> Vec<u8> {
        [&[0, 0, 0, 1, 0, 0, 0, 0, 0, 9, 1, 0, 0, 0, 1][..], &pack_event(event), &[7; 10]].concat()
    }

    #[test]
    fn events_come_back_byte_for_byte_and_cut_ones_do_not_panic() {
        for payload in ["1".to_owned(), format!("\"{}\"", "é\\/".repeat(300))] {
            let event = Event {
                tenant: TenantId::default(),
                id: "i\0".into(),
                kind: "k".repeat(255),
                payload,
                traceparent: None,
                published_at: None,
            };
            let raw = stored(&event);
            let back = unpack_event(&raw, true).unwrap();
            assert_eq!((&*back.id, &*back.kind, &*back.payload), (&*event.id, &*event.kind, &*event.payload));
            assert_eq!(back.accepted_at, Timestamp(9));
            for cut in 0..raw.len() {
                assert_ne!(unpack_event(&raw[..cut], true).as_ref(), Some(&back));
            }
        }
    }

    #[test]
    fn attempts_come_back() {
        let attempt = Attempt {
            at: Timestamp(1 << 41),
            status_code: Some(503),
            error: Some("busy".into()),
            duration_ms: 70_000,
            response: Some("a\0b".into()),
        };
        let mut raw = Vec::new();
        pack_attempt(&mut raw, &attempt);
        assert_eq!(unpack_attempt(&raw), Some(attempt));
    }
}
