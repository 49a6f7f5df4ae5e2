//! Events as they are stored: named by a hash, and compressed.

use crate::schema::{
    codec::{Codec, Record},
    codes::{Compression, EventState, PayloadState},
    constants::EVENT_COST,
    layouts::{self, DeliveryKey, EventExtras, EventHeader, EventInfo},
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use std::{cell::RefCell, sync::Arc};
use tallyhook_core::{
    Event, Timestamp,
    archived::{EventKey, EventRecord},
    delivery::Numbered,
    ids::{self, EventHash},
};
use zstd::bulk::{Compressor, Decompressor};

/// How a zstd frame starts, and no JSON does.
const ZSTD_MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];
const COMPRESS_FROM: usize = 256;
/// Above any payload's limit, so that a damaged record cannot ask for more memory.
const LARGEST_PAYLOAD: u64 = 16 << 20;

thread_local! {
    static COMPRESSOR: RefCell<Option<Compressor<'static>>> = RefCell::new(Compressor::new(1).ok());
    static DECOMPRESSOR: RefCell<Option<Decompressor<'static>>> = RefCell::new(Decompressor::new().ok());
}

pub(crate) type HashText = <layouts::EventHash as Codec>::Value;

/// A hash as it is written in keys and records.
pub(crate) fn hash_text(hash: EventHash) -> HashText {
    let text = URL_SAFE_NO_PAD.encode(hash.0);
    std::array::from_fn(|index| text.as_bytes()[index])
}

/// 48 bits that tell a true repeat from another event with the same id.
pub(crate) fn digest(event: &Event) -> u64 {
    let hash = ids::digest(&[event.kind.as_bytes(), event.payload.as_bytes()]);
    u64::from_be_bytes(std::array::from_fn(|index| hash[index])) >> 16
}

/// The name of an event's copy from the archive. Its own name also stands for its id, which may be in use again.
pub(crate) fn restored_hash(key: EventKey) -> HashText {
    hash_text(EventHash::of("", &hex::encode(key.0)))
}

/// Its `EventExtras`, `EventInfo` and payload.
pub(crate) fn pack_event(event: &Event) -> Vec<u8> {
    let plain = event.payload.as_bytes();
    let compress = || COMPRESSOR.with_borrow_mut(|compressor| compressor.as_mut()?.compress(plain).ok());
    let small = (plain.len() >= COMPRESS_FROM).then(compress).flatten().filter(|small| small.len() < plain.len());
    pack_body(&describe(event), small.as_deref().unwrap_or(plain))
}

/// What its publisher said of it, without the payload.
fn describe(event: &Event) -> Numbered {
    Numbered {
        id: (*event.id).into(),
        kind: (*event.kind).into(),
        published_at: event.published_at.unwrap_or_default(),
        traceparent: event.traceparent.as_deref().map(Arc::from),
        channels: event.channels.clone(),
        media_type: event.media_type.as_deref().map(Arc::from),
        ..Numbered::default()
    }
}

/// What would be read back, had it been stored at this time. It goes through the same packing, so that it cannot differ.
pub(crate) fn as_stored(event: &Event, accepted_at: Timestamp) -> Option<Numbered> {
    let header = EventHeader { accepted: accepted_at.0, ..EventHeader::default() };
    let head = [header.to_bytes(), pack_body(&describe(event), &[])].concat();
    Some(Numbered { payload: event.payload.as_str().into(), ..unpack_event(&head, false)? })
}

pub(crate) fn pack_body(event: &Numbered, payload: &[u8]) -> Vec<u8> {
    let media_type = event.media_type.clone().unwrap_or_default();
    let state = match (event.erased, event.canceled) {
        (_, true) if event.keeps_payload => PayloadState::Canceled,
        (_, true) => PayloadState::CanceledAndErased,
        (true, false) => PayloadState::Erased,
        (false, false) => PayloadState::Whole,
    };
    let extras = EventExtras { payload: state, channels: event.channels.join(","), media_type };
    let info = EventInfo {
        id: event.id.clone(),
        kind: event.kind.clone(),
        traceparent: event.traceparent.clone().unwrap_or_default(),
        published: event.published_at.0,
        compression: if payload.starts_with(&ZSTD_MAGIC) { Compression::Zstd } else { Compression::None },
    };
    [&extras.to_bytes(), &info.to_bytes(), payload].concat()
}

/// All that the key of an event's copy from the archive holds.
pub(crate) fn pack_restored(record: &EventRecord) -> Vec<u8> {
    let body = pack_body(&record.event, &record.payload);
    let accepted = record.event.accepted_at.0;
    let header = EventHeader {
        references: 1,
        accepted,
        state: EventState::Restored,
        deliveries: (record.deliveries.len() / DeliveryKey::SIZE) as u32,
        cost: (EVENT_COST + EventHeader::SIZE + body.len() + record.deliveries.len()) as u32,
        micros: record.event.position.saturating_sub(accepted * 1000) as u16,
        digest: 0,
    };
    [&header.to_bytes()[..], &body, &record.deliveries].concat()
}

/// Reads the start of an event's key. Also returns the bytes that its deliveries take at the end.
fn read_description(raw: &mut &[u8]) -> Option<(Numbered, usize)> {
    let header = EventHeader::read(raw)?;
    let extras = EventExtras::read(raw)?;
    let info = EventInfo::read(raw)?;
    let accepted_at = Timestamp(header.accepted);
    let event = Numbered {
        increment_id: 0,
        payload: Arc::default(),
        id: info.id,
        kind: info.kind,
        accepted_at,
        published_at: Timestamp::unless_zero(info.published).map_or(accepted_at, |time| time.min(accepted_at)),
        traceparent: Some(info.traceparent).filter(|header| !header.is_empty()),
        channels: extras.channels.split_terminator(',').map(str::to_owned).collect(),
        media_type: Some(extras.media_type).filter(|name| !name.is_empty()),
        position: header.accepted * 1000 + u64::from(header.micros),
        erased: extras.payload != PayloadState::Whole,
        canceled: matches!(extras.payload, PayloadState::Canceled | PayloadState::CanceledAndErased),
        keeps_payload: extras.payload == PayloadState::Canceled,
    };
    Some((event, header.deliveries as usize * DeliveryKey::SIZE))
}

/// Reads an event's key. Without `whole`, only its start is needed, and the payload is left empty.
pub(crate) fn unpack_event(mut raw: &[u8], whole: bool) -> Option<Numbered> {
    let (event, listed) = read_description(&mut raw)?;
    if !whole {
        return Some(event);
    }
    Some(Numbered { payload: unpack_payload(raw.get(..raw.len().checked_sub(listed)?)?)?, ..event })
}

/// Reads an event's key, and leaves its payload as it is.
pub(crate) fn unpack_record(tenant: &Arc<str>, mut raw: &[u8]) -> Option<EventRecord> {
    let (event, listed) = read_description(&mut raw)?;
    let (payload, deliveries) = raw.split_at(raw.len().checked_sub(listed)?);
    let key = EventKey::new(EventHash::of(tenant, &event.id), event.accepted_at);
    Some(EventRecord { key, tenant: tenant.clone(), event, payload: payload.into(), deliveries: deliveries.into() })
}

pub fn unpack_payload(bytes: &[u8]) -> Option<Arc<str>> {
    let text = |bytes: &[u8]| std::str::from_utf8(bytes).ok().map(Arc::from);
    if !bytes.starts_with(&ZSTD_MAGIC) {
        return text(bytes);
    }
    let size = zstd::zstd_safe::get_frame_content_size(bytes).ok()?.filter(|size| *size < LARGEST_PAYLOAD)?;
    text(&DECOMPRESSOR.with_borrow_mut(|unpacker| unpacker.as_mut()?.decompress(bytes, size as usize).ok())?)
}

/// The sid and number of each of an event's deliveries.
pub fn deliveries_of(record: &EventRecord) -> impl Iterator<Item = (u32, u64)> {
    DeliveryKey::each(&record.deliveries).map(|key| (key.sid, key.number))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_producers_copy_is_the_same_as_the_one_in_redis() {
        let event = Event { payload: "1".into(), media_type: Some("".into()), ..Event::default() };
        let header = EventHeader { accepted: 9, ..EventHeader::default() };
        let stored = unpack_event(&[header.to_bytes(), pack_event(&event)].concat(), true).unwrap();
        assert_eq!(stored.media_type, None);
        assert_eq!(as_stored(&event, Timestamp(9)), Some(stored));
    }

    #[test]
    fn events_come_back_byte_for_byte_and_cut_ones_do_not_panic() {
        for payload in ["1".to_owned(), format!("\"{}\"", "é\\/".repeat(300))] {
            let event = Event {
                id: "i\0".into(),
                kind: "k".repeat(255),
                payload,
                channels: vec!["a".into(), "b".into()],
                ..Event::default()
            };
            let header = EventHeader { accepted: 9, deliveries: 1, ..EventHeader::default() };
            let raw = [header.to_bytes(), pack_event(&event), DeliveryKey::default().to_bytes()].concat();
            let back = unpack_event(&raw, true).unwrap();
            assert_eq!((&*back.id, &*back.kind, &*back.payload), (&*event.id, &*event.kind, &*event.payload));
            assert_eq!((back.accepted_at, &back.channels), (Timestamp(9), &event.channels));
            for cut in 0..raw.len() {
                assert_ne!(unpack_event(&raw[..cut], true).as_ref(), Some(&back));
            }
        }
    }
}
