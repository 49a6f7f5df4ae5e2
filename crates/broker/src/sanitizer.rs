//! AMQP lets a routing key, a property or a header's name hold any bytes, but lapin ends the connection
//! on one that is not UTF-8. Such a message would come first again on every new connection, and stop all
//! intake. So once that has happened, frames pass through a relay that makes them readable.

use crate::nodes::Stream;
use async_compat::Compat;
use futures_util::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, io::BufReader};
use lapin::{tcp::AsyncTcpStream, types::parsing::parse_field_table};
use std::{io, os::fd::OwnedFd};
use tallyhook_core::event::UNREADABLE;
use tokio::net::{TcpStream, UnixStream};

const METHOD: u8 = 1;
const CONTENT_HEADER: u8 = 2;
const LARGEST_FRAME: usize = 64 << 20;

pub(crate) fn behind_relay(server: Stream) -> io::Result<Stream> {
    // lapin takes only a TCP stream, but any stream socket can stand behind that type.
    let (ours, theirs) = UnixStream::pair()?;
    let theirs = TcpStream::from_std(OwnedFd::from(theirs.into_std()?).into())?;
    tokio::spawn(relay(server, Compat::new(ours)));
    Ok(AsyncTcpStream::Plain(Compat::new(theirs)))
}

/// Ends, and so closes both sides, when either does.
async fn relay(server: impl AsyncRead + AsyncWrite, client: impl AsyncRead + AsyncWrite) -> io::Result<()> {
    let (from_server, mut to_server) = server.split();
    let (mut from_client, mut to_client) = client.split();
    let upward = async {
        let mut buffer = vec![0; 16 << 10];
        while let length @ 1.. = from_client.read(&mut buffer).await? {
            to_server.write_all(&buffer[..length]).await?;
            to_server.flush().await?;
        }
        Ok(())
    };
    let downward = async {
        let mut from_server = BufReader::new(from_server);
        let mut head = [0; 7];
        loop {
            from_server.read_exact(&mut head).await?;
            let mut payload = vec![0; (length_at(&head[3..]).unwrap_or(0) + 1).min(LARGEST_FRAME)];
            from_server.read_exact(&mut payload).await?;
            // A frame too broken to repair goes on as it is.
            let _ = repair(head[0], &mut payload);
            to_client.write_all(&[&head[..], &payload].concat()).await?;
        }
    };
    tokio::select! { ended = upward => ended, ended = downward => ended }
}

fn length_at(bytes: &[u8]) -> Option<usize> {
    Some(u32::from_be_bytes(*bytes.first_chunk()?) as usize)
}

/// Changes bytes in place, so that every length stays true.
fn repair(kind: u8, payload: &mut [u8]) -> Option<()> {
    let (ids, mut rest) = payload.split_first_chunk_mut::<4>()?;
    // `s` is a short string, `t` a table, and a digit that many bytes.
    let fields: Vec<u8> = match (kind, *ids) {
        (METHOD, [0, 60, 0, 60]) => b"s81ss".into(),
        (METHOD, [0, 60, 0, 71]) => b"81ss".into(),
        (CONTENT_HEADER, _) => {
            let flags = u16::from_be_bytes(*rest.split_off_mut(..10)?.last_chunk()?);
            (0..)
                .zip(b"sst11ssss8ssss")
                .filter(|(bit, _)| flags & 0x8000 >> bit != 0)
                .map(|(_, field)| *field)
                .collect()
        }
        _ => return None,
    };
    for field in fields {
        match field {
            b's' => mend_short_string(&mut rest)?,
            b't' => {
                let length = length_at(rest.split_off_mut(..4)?)?;
                mend_table(rest.split_off_mut(..length)?)?;
            }
            digit => drop(rest.split_off_mut(..usize::from(digit - b'0'))?),
        }
    }
    Some(())
}

fn mend_short_string(rest: &mut &mut [u8]) -> Option<()> {
    let length = *rest.split_off_first_mut()?;
    let text = rest.split_off_mut(..usize::from(length))?;
    if std::str::from_utf8(text).is_err() {
        text.iter_mut().filter(|byte| !byte.is_ascii()).for_each(|byte| *byte = UNREADABLE as u8);
    }
    Some(())
}

fn mend_table(mut rest: &mut [u8]) -> Option<()> {
    while !rest.is_empty() {
        mend_short_string(&mut rest)?;
        let size = match rest.first()? {
            b'V' => 0,
            b't' | b'b' | b'B' => 1,
            b's' | b'u' | b'U' => 2,
            b'I' | b'i' | b'f' => 4,
            b'D' => 5,
            b'l' | b'L' | b'd' | b'T' => 8,
            _ => 4 + length_at(&rest[1..])?,
        };
        let value = rest.split_off_mut(..=size)?;
        // A nested value that lapin cannot read becomes plain bytes, which are framed the same way.
        let alone = [&(size as u32 + 3).to_be_bytes(), &[1, b'k'][..], value].concat();
        if matches!(value[0], b'A' | b'F') && parse_field_table(&alone[..]).is_err() {
            value[0] = b'x';
        }
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_content_header_keeps_its_shape_and_no_cut_of_it_panics() {
        let header = |bad: u8, nested: u8| {
            let table = [&[1, bad, b'I', 0, 0, 0, 0xff, 1, b'n', nested][..], &[0, 0, 0, 3, 1, 0xff, b'V']].concat();
            // With headers, a delivery mode, a correlation id and a message id.
            [&[0, 60, 0, 0][..], &[0; 8], &[0x34, 0x80, 0, 0, 0, 17], &table, &[2, 2, b'a', bad, 2], "é".as_bytes()]
                .concat()
        };
        let mut frame = header(0xff, b'F');
        assert_eq!((repair(CONTENT_HEADER, &mut frame), frame), (Some(()), header(UNREADABLE as u8, b'x')));
        for cut in 0..header(0, 0).len() {
            assert_eq!(repair(CONTENT_HEADER, &mut header(0xff, b'F')[..cut]), None);
        }
    }
}
