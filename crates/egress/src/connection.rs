//! One HTTP/1.1 connection.

use crate::{Answer, Failure, answer::status_in, dial::Stream};
use bytes::Bytes;
use http::Request;
use http_body_util::Full;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll},
    time::Duration,
};
use tallyhook_core::health::lock;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    task::AbortHandle,
    time::{Instant, timeout_at},
};

/// A busy connection would otherwise never follow its name to a new address.
const LONGEST_USE: Duration = Duration::from_secs(30);
const MOST_HEADERS: usize = 400;
/// Of each answer, to find its status line in if the rest cannot be parsed.
const START_KEPT: usize = 256;

/// How much of a body to keep, and how long it may take after its status line.
#[derive(Clone, Copy)]
pub(crate) struct Reading {
    pub bytes: usize,
    pub wait: Duration,
}

pub(crate) struct Connection {
    sender: SendRequest<Full<Bytes>>,
    start: Arc<Mutex<Vec<u8>>>,
    driver: AbortHandle,
    /// The last answer was read to its end, and promised nothing more.
    is_clean: bool,
    opened: Instant,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

impl Connection {
    pub async fn new(stream: Box<dyn Stream>) -> Result<Self, Failure> {
        let start = Arc::<Mutex<Vec<u8>>>::default();
        let mut builder = Builder::new();
        builder.title_case_headers(true).max_headers(MOST_HEADERS).ignore_invalid_headers_in_responses(true);
        builder.allow_obsolete_multiline_headers_in_responses(true).allow_spaces_after_header_name_in_responses(true);
        let (sender, driver) = builder.handshake(TokioIo::new(Tap { stream, start: start.clone() })).await?;
        Ok(Self { sender, start, driver: tokio::spawn(driver).abort_handle(), is_clean: true, opened: Instant::now() })
    }

    pub fn is_usable(&self) -> bool {
        self.is_clean && !self.sender.is_closed() && self.opened.elapsed() < LONGEST_USE
    }

    pub async fn send(
        &mut self,
        request: Request<Full<Bytes>>,
        reading: Reading,
        deadline: Instant,
    ) -> Result<Answer, Failure> {
        self.is_clean = false;
        lock(&self.start).clear();
        let is_head = request.method() == http::Method::HEAD;
        let exchange = async {
            self.sender.ready().await?;
            self.sender.send_request(request).await
        };
        match timeout_at(deadline, exchange).await.map_err(|_| Failure::TimedOut)? {
            Ok(response) => {
                let (answer, is_whole) =
                    Answer::read(response, reading.bytes, deadline.min(Instant::now() + reading.wait)).await;
                // Some servers answer HEAD with a body.
                self.is_clean = is_whole && !is_head;
                Ok(answer)
            }
            // The status line decides, even among headers that cannot be parsed.
            Err(error) => status_in(&lock(&self.start)).map(Answer::bare).ok_or_else(|| error.into()),
        }
    }
}

/// Passes everything on, and keeps the start of what is read.
struct Tap {
    stream: Box<dyn Stream>,
    start: Arc<Mutex<Vec<u8>>>,
}

impl AsyncRead for Tap {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        std::task::ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        let read = &buffer.filled()[before..];
        let mut start = lock(&self.start);
        let room = START_KEPT - start.len();
        start.extend_from_slice(&read[..read.len().min(room)]);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Tap {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
