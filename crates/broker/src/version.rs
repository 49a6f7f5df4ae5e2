//! The server's version, which lapin reads but does not tell.

use crate::{Broker, Error, Result, session::COMMAND_TIMEOUT, within};
use futures_util::{AsyncReadExt, AsyncWriteExt};

impl Broker {
    /// Logs in, and then reads the version from the greeting of the node that answered.
    pub async fn version(&self) -> Result<String> {
        self.bare_session("check", false).await?.close().await;
        let greeting = async {
            let mut stream = self.0.nodes.preferred().dial().await?;
            stream.write_all(b"AMQP\0\0\x09\x01").await?;
            stream.flush().await?;
            let mut head = [0; 7];
            stream.read_exact(&mut head).await?;
            let mut frame = vec![0; u16::from_be_bytes([head[5], head[6]]).into()];
            stream.read_exact(&mut frame).await.map(|()| frame)
        };
        version_in(&within(COMMAND_TIMEOUT, greeting).await?).ok_or(Error::Unavailable("it names no version".into()))
    }
}

/// The server's properties are a table, in which this is a long string.
fn version_in(frame: &[u8]) -> Option<String> {
    const KEY: &[u8] = b"\x07versionS";
    let start = frame.windows(KEY.len()).position(|window| window == KEY)? + KEY.len();
    let (length, rest) = frame[start..].split_first_chunk()?;
    String::from_utf8(rest.get(..u32::from_be_bytes(*length) as usize)?.into()).ok()
}
