//! Bodies that their sender compressed.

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

type Inflater<'a> = (&'static str, Box<dyn Read + 'a>);

/// Finds gzip and zlib by their first bytes, which no JSON starts with, and raw deflate if it is declared. `None` for a
/// body that is not compressed. An error names a compression that is not supported.
fn inflater<'a>(body: &'a [u8], encoding: &str) -> Result<Option<Inflater<'a>>, &'static str> {
    let declares = |name: &str| words(encoding).any(|word| word.eq_ignore_ascii_case(name));
    Ok(Some(match body {
        [0x1f, 0x8b, ..] => ("gzip", Box::new(MultiGzDecoder::new(body))),
        [0x78, flags, ..] if u16::from_be_bytes([0x78, *flags]).is_multiple_of(31) => {
            ("deflate", Box::new(ZlibDecoder::new(body)))
        }
        // Some clients declare it of a body that they found too small to compress.
        _ if declares("deflate") && serde_json::from_slice::<serde::de::IgnoredAny>(body).is_err() => {
            ("deflate", Box::new(DeflateDecoder::new(body)))
        }
        _ => return UNSUPPORTED.into_iter().find(|name| declares(name)).map_or(Ok(None), Err),
    }))
}

/// Up to `most` bytes from the start of an answer, which may be cut short.
pub fn inflate_start(mut body: Vec<u8>, encoding: &str, most: usize) -> Vec<u8> {
    let mut plain = Vec::new();
    match inflater(&body, encoding) {
        // What came before an error is kept.
        Ok(Some((_, reader))) => drop(reader.take(most as u64).read_to_end(&mut plain)),
        Err(name) if !body.is_empty() => plain = format!("(compressed with {name})").into(),
        _ => {}
    }
    body.truncate(most);
    if plain.is_empty() { body } else { plain }
}

/// It stops once the text would pass `max` bytes.
pub fn inflate<'a>(body: &'a [u8], encoding: &str, max: usize) -> Result<Cow<'a, [u8]>, Rejection> {
    let refusal = |name| Cause::NotText.because(format!("is compressed with {name}; use gzip or deflate"));
    let Some((name, mut reader)) = inflater(body, encoding).map_err(refusal)? else { return Ok(body.into()) };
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
