//! Bodies that their publisher compressed.

use crate::{
    event::{Cause, Rejection},
    text,
};
use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use std::{borrow::Cow, io::Read};

/// Room for a byte-order mark and a line's end.
const SLACK: usize = 8;
/// Names that publishers use for what we cannot inflate.
const UNSUPPORTED: [&str; 9] = ["br", "zstd", "zip", "lz4", "snappy", "bzip2", "lzma", "xz", "compress"];

/// The words of a content encoding, which may name a compression, a charset or both, as in `gzip:UTF-8`.
fn words(encoding: &str) -> impl Iterator<Item = &str> {
    encoding.split([':', ',', ';']).map(str::trim)
}

pub fn charset_in(encoding: &str) -> Option<&str> {
    words(encoding).find(|word| text::is_charset(word))
}

/// Inflates gzip and zlib by their first bytes, which no JSON starts with, and raw deflate if it is declared.
/// It stops once the text would pass `max` bytes.
pub fn inflate<'a>(body: &'a [u8], encoding: &str, max: usize) -> Result<Cow<'a, [u8]>, Rejection> {
    let declares = |name: &str| words(encoding).any(|word| word.eq_ignore_ascii_case(name));
    let (name, mut reader): (_, Box<dyn Read>) = match body {
        [0x1f, 0x8b, ..] => ("gzip", Box::new(MultiGzDecoder::new(body))),
        [0x78, flags, ..] if u16::from_be_bytes([0x78, *flags]).is_multiple_of(31) => {
            ("deflate", Box::new(ZlibDecoder::new(body)))
        }
        // Some clients declare it of a body that they found too small to compress.
        _ if declares("deflate") && serde_json::from_slice::<serde::de::IgnoredAny>(body).is_err() => {
            ("deflate", Box::new(DeflateDecoder::new(body)))
        }
        _ => {
            let refusal = |name| Cause::NotText.because(format!("is compressed with {name}; use gzip or deflate"));
            return UNSUPPORTED
                .into_iter()
                .find(|name| declares(name))
                .map_or(Ok(body.into()), |name| Err(refusal(name)));
        }
    };
    let mut plain = Vec::new();
    let mut read_to = |plain: &mut Vec<u8>, limit: usize| {
        let read = reader.by_ref().take((limit + 1 - plain.len()) as u64).read_to_end(plain);
        read.map(|_| plain.len() <= limit)
            .map_err(|_| Cause::NotText.because(format!("is not valid {name}, or is cut short")))
    };
    // UTF-16 halves when it is decoded, and has zeros among its first bytes.
    let fits = read_to(&mut plain, max + SLACK)? || (plain[..4].contains(&0) && read_to(&mut plain, 2 * max + SLACK)?);
    if fits {
        Ok(plain.into())
    } else {
        Err(Cause::TooLarge.because(format!("inflates to more than the limit of {max} bytes")))
    }
}
