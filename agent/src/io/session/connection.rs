//! One TCP connection and its buffers.

use std::io;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest, Ready};
use tokio::net::TcpStream;

use super::Backlog;
use crate::io::if_ready;

/// How much is read at once.
const CHUNK: usize = 32 << 10;
/// How long a last NOTIFICATION may take to leave.
const LINGER: Duration = Duration::from_secs(1);

/// An idle connection holds no buffer.
pub struct Connection {
    pub stream: TcpStream,
    input: BytesMut,
    pub output: Backlog,
    /// Why nothing can be written any more. What the peer sent before that is still read, since a
    /// NOTIFICATION at its end says more.
    failure: Option<io::Error>,
}

impl Connection {
    pub fn new(stream: TcpStream, now: Instant) -> Self {
        Self { stream, input: BytesMut::new(), output: Backlog::new(now), failure: None }
    }

    /// Waits until it can write what it has, or read if that is wanted.
    pub async fn ready(&self, read: bool) -> io::Result<Ready> {
        match (read, !self.output.is_empty()) {
            (true, true) => self.stream.ready(Interest::READABLE | Interest::WRITABLE).await,
            (true, false) => self.stream.ready(Interest::READABLE).await,
            (false, true) => self.stream.ready(Interest::WRITABLE).await,
            (false, false) => std::future::pending().await,
        }
    }

    /// Reads once, and lets `consume` take what it can of the input.
    pub fn read(&mut self, consume: impl FnOnce(&mut BytesMut)) -> io::Result<()> {
        self.input.reserve(CHUNK);
        match if_ready(self.stream.try_read_buf(&mut self.input))? {
            Some(0) => {
                return Err(self
                    .failure
                    .take()
                    .unwrap_or_else(|| io::Error::other("the peer closed the connection")));
            }
            Some(_) => consume(&mut self.input),
            None => {}
        }
        if self.input.is_empty() {
            self.input = BytesMut::new();
        }
        Ok(())
    }

    /// Writes once.
    pub fn write(&mut self, now: Instant) {
        match if_ready(self.stream.try_write(&self.output)) {
            Ok(Some(written)) => self.output.advance(written, now),
            Ok(None) => {}
            Err(error) => {
                self.failure.get_or_insert(error);
                self.output = Backlog::new(now);
            }
        }
    }

    /// Writes the rest and closes, or gives up.
    pub async fn linger(mut self) {
        let closing = async {
            self.stream.write_all(&self.output).await?;
            self.stream.shutdown().await?;
            // Closing with unread input would reset the connection and lose the message.
            while self.stream.read(&mut [0; 512]).await? > 0 {}
            io::Result::Ok(())
        };
        let _ = tokio::time::timeout(LINGER, closing).await;
    }
}
