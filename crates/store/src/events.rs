//! Events as they are stored: named by a hash, and compressed.

use crate::schema::{
    codec::{Codec, Record},
    codes::Compression,
    layouts::{DeliveryKey, EventHash, EventHeader, EventInfo},
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use std::{cell::RefCell, sync::Arc};
use tallyhook_core::{Event, TenantId, Timestamp, delivery::Numbered, ids};
use zstd::bulk::{Compressor, Decompressor};

const COMPRESS_FROM: usize = 256;
/// Above any payload's limit, so that a damaged record cannot ask for more memory.
const LARGEST_PAYLOAD: u64 = 16 << 20;

thread_local! {
    static COMPRESSOR: RefCell<Option<Compressor<'static>>> = RefCell::new(Compressor::new(1).ok());
    static DECOMPRESSOR: RefCell<Option<Decompressor<'static>>> = RefCell::new(Decompressor::new().ok());
}

pub(crate) fn event_hash(tenant: &TenantId, id: &str) -> <EventHash as Codec>::Value {
    let text = URL_SAFE_NO_PAD.encode(ids::digest(&[tenant.as_str().as_bytes(), id.as_bytes()]));
    std::array::from_fn(|index| text.as_bytes()[index])
}

/// Its `EventInfo` and payload.
pub(crate) fn pack_event(event: &Event) -> Vec<u8> {
    let plain = event.payload.as_bytes();
    let compress = || COMPRESSOR.with_borrow_mut(|compressor| compressor.as_mut()?.compress(plain).ok());
    let small = (plain.len() >= COMPRESS_FROM).then(compress).flatten().filter(|small| small.len() < plain.len());
    let info = EventInfo {
        id: (*event.id).into(),
        kind: (*event.kind).into(),
        traceparent: event.traceparent.as_deref().unwrap_or_default().into(),
        published: event.published_at.unwrap_or_default().0,
        compression: if small.is_some() { Compression::Zstd } else { Compression::None },
    };
    [&info.to_bytes(), small.as_deref().unwrap_or(plain)].concat()
}

/// Reads an event's key. Without `whole`, only its start is needed, and the payload is left empty.
pub(crate) fn unpack_event(mut raw: &[u8], whole: bool) -> Option<Numbered> {
    let (header, info) = (EventHeader::read(&mut raw)?, EventInfo::read(&mut raw)?);
    let payload = || raw.get(..raw.len().checked_sub(header.deliveries as usize * DeliveryKey::SIZE)?);
    let accepted_at = Timestamp(header.accepted);
    Some(Numbered {
        increment_id: 0,
        payload: if whole { unpack_payload(info.compression, payload()?)? } else { Arc::default() },
        id: info.id,
        kind: info.kind,
        accepted_at,
        published_at: Timestamp::unless_zero(info.published).map_or(accepted_at, |time| time.min(accepted_at)),
        traceparent: Some(info.traceparent).filter(|header| !header.is_empty()),
    })
}

fn unpack_payload(compression: Compression, bytes: &[u8]) -> Option<Arc<str>> {
    let text = |bytes: &[u8]| std::str::from_utf8(bytes).ok().map(Arc::from);
    match compression {
        Compression::None => text(bytes),
        Compression::Zstd => {
            let size = zstd::zstd_safe::get_frame_content_size(bytes).ok()?.filter(|size| *size < LARGEST_PAYLOAD)?;
            text(&DECOMPRESSOR.with_borrow_mut(|unpacker| unpacker.as_mut()?.decompress(bytes, size as usize).ok())?)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
            let header = EventHeader { accepted: 9, deliveries: 1, ..EventHeader::default() };
            let raw = [header.to_bytes(), pack_event(&event), DeliveryKey::default().to_bytes()].concat();
            let back = unpack_event(&raw, true).unwrap();
            assert_eq!((&*back.id, &*back.kind, &*back.payload), (&*event.id, &*event.kind, &*event.payload));
            assert_eq!(back.accepted_at, Timestamp(9));
            for cut in 0..raw.len() {
                assert_ne!(unpack_event(&raw[..cut], true).as_ref(), Some(&back));
            }
        }
    }
}
