//! A TCP proxy on loopback whose connections can be cut or stalled, and whose bytes can be changed.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicU16, Ordering},
};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::watch,
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

/// Takes from the front of what has been sent, and returns what to pass on for it.
pub type Rewrite = fn(&mut Vec<u8>) -> Vec<u8>;

pub struct Proxy {
    pub port: u16,
    behind: Arc<AtomicU16>,
    stalled: watch::Sender<bool>,
    connections: Arc<Mutex<CancellationToken>>,
    _listening: AbortOnDropHandle<()>,
}

impl Proxy {
    pub async fn to(port: u16) -> Self {
        Self::rewriting(port, std::mem::take).await
    }

    pub async fn rewriting(behind: u16, rewrite: Rewrite) -> Self {
        Self::start(behind, rewrite, std::mem::take).await
    }

    pub async fn rewriting_replies(behind: u16, rewrite: Rewrite) -> Self {
        Self::start(behind, std::mem::take, rewrite).await
    }

    async fn start(behind: u16, requests: Rewrite, replies: Rewrite) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let stalled = watch::Sender::new(false);
        let connections: Arc<Mutex<CancellationToken>> = Arc::default();
        let gate = stalled.subscribe();
        let current = connections.clone();
        let behind = Arc::new(AtomicU16::new(behind));
        let target = behind.clone();
        let listening = tokio::spawn(async move {
            while let Ok((mut client, _)) = listener.accept().await {
                let gate = gate.clone();
                let behind = target.load(Ordering::SeqCst);
                let cut = current.lock().unwrap().clone();
                tokio::spawn(cut.run_until_cancelled_owned(async move {
                    let mut server = TcpStream::connect(("127.0.0.1", behind)).await.ok()?;
                    let _ = (client.set_nodelay(true), server.set_nodelay(true));
                    let (from_client, to_client) = client.split();
                    let (from_server, to_server) = server.split();
                    tokio::select! {
                        ended = pump(from_client, to_server, gate.clone(), requests) => ended,
                        ended = pump(from_server, to_client, gate, replies) => ended,
                    }
                }));
            }
        });
        Self { port, behind, stalled, connections, _listening: AbortOnDropHandle::new(listening) }
    }

    /// Puts another server at its address, as a failover does.
    pub fn switch_to(&self, port: u16) {
        self.behind.store(port, Ordering::SeqCst);
        self.cut();
    }

    pub fn cut(&self) {
        std::mem::take(&mut *self.connections.lock().unwrap()).cancel();
    }

    /// While stalled nothing passes, not even the news that one side has closed.
    pub fn stall(&self, stalled: bool) {
        self.stalled.send_replace(stalled);
    }
}

async fn pump(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    mut gate: watch::Receiver<bool>,
    rewrite: Rewrite,
) -> Option<()> {
    let mut buffer = vec![0; 64 << 10];
    let mut held = Vec::new();
    loop {
        let read = from.read(&mut buffer).await;
        gate.wait_for(|stalled| !stalled).await.ok()?;
        held.extend_from_slice(&buffer[..read.ok().filter(|length| *length > 0)?]);
        to.write_all(&rewrite(&mut held)).await.ok()?;
    }
}

/// Applies `edit` to each whole AMQP frame, and drops those that it returns false for.
pub fn each_frame(held: &mut Vec<u8>, edit: impl Fn(&mut [u8]) -> bool) -> Vec<u8> {
    let mut out = Vec::new();
    while let Some(head) = held.first_chunk::<8>() {
        let length = if head.starts_with(b"AMQP") {
            8
        } else {
            8 + u32::from_be_bytes([head[3], head[4], head[5], head[6]]) as usize
        };
        let Some(frame) = held.get_mut(..length) else { break };
        if edit(frame) {
            out.extend_from_slice(frame);
        }
        held.drain(..length);
    }
    out
}

/// Moves the acknowledgement before the write: RabbitMQ is told to count each message as acknowledged as
/// it sends it, and the consumer's own acknowledgements are dropped.
pub fn ack_before_write(held: &mut Vec<u8>) -> Vec<u8> {
    each_frame(held, |frame| match frame {
        [1, _, _, _, _, _, _, 0, 60, 0, 20, _, _, names @ ..] => {
            let tag = 1 + usize::from(names[0]);
            names[tag + 1 + usize::from(names[tag])] |= 0b10;
            true
        }
        [1, _, _, _, _, _, _, 0, 60, 0, 80, ..] => false,
        _ => true,
    })
}

/// Makes a narrow link. It blocks its thread, so the test needs more than one.
pub fn throttle<const BYTES_A_SECOND: u32>(held: &mut Vec<u8>) -> Vec<u8> {
    std::thread::sleep(std::time::Duration::from_secs(held.len() as u64) / BYTES_A_SECOND);
    std::mem::take(held)
}
