//! The connection to a BMP collector.

use std::io;
use std::pin::Pin;
use std::time::{Duration, Instant};

use bytes::Buf;
use ipnet::IpNet;
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::time::timeout;
use weir_bgp::EvpnKey;
use weir_routing::config::Bmp;
use weir_routing::throttle::Throttle;

use super::message::Messages;
use crate::io::if_ready;

/// The bytes that a collector may be behind by.
const MAX_BACKLOG: usize = 32 << 20;
/// The wait before the next attempt to connect, which doubles from the first to the second.
const RETRY: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(60)];
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// How much a new collector has been told.
#[derive(Clone, Copy, PartialEq)]
pub enum Progress {
    Nothing,
    /// The prefixes up to this one.
    Prefixes(Option<IpNet>),
    /// All prefixes, and the EVPN routes up to this one.
    Evpn(Option<EvpnKey>),
    Everything,
}

/// A connected collector.
pub struct Stream {
    stream: TcpStream,
    since: Instant,
    pub messages: Messages,
    pub progress: Progress,
    pub statistics_at: Instant,
}

enum Link {
    Waiting(Instant),
    Connecting(Pin<Box<dyn Future<Output = io::Result<TcpStream>>>>),
    Up(Stream),
}

pub struct Collector {
    pub settings: Bmp,
    link: Link,
    retry: Duration,
    warnings: Throttle,
}

impl Collector {
    pub fn new(settings: Bmp) -> Self {
        let link = Link::Waiting(Instant::now());
        Self { settings, link, retry: RETRY[0], warnings: Throttle::default() }
    }

    pub fn is_connected(&self) -> bool {
        matches!(self.link, Link::Up(_))
    }

    pub fn stream(&mut self) -> Option<&mut Stream> {
        if let Link::Up(stream) = &mut self.link { Some(stream) } else { None }
    }

    /// Waits until there is something to do. Can be cancelled.
    pub async fn ready(&mut self) {
        let socket = self.settings.socket();
        match &mut self.link {
            Link::Waiting(until) => {
                tokio::time::sleep_until((*until).into()).await;
                self.link = Link::Connecting(Box::pin(async move {
                    timeout(CONNECT_TIMEOUT, TcpStream::connect(socket)).await?
                }));
            }
            Link::Connecting(attempt) => match attempt.await {
                Ok(stream) => {
                    tracing::info!("BMP: connected to {socket}");
                    let (since, messages, progress) =
                        (Instant::now(), Messages::default(), Progress::Nothing);
                    let stream = Stream { stream, since, messages, progress, statistics_at: since };
                    self.link = Link::Up(stream);
                }
                Err(error) => self.fail(error),
            },
            Link::Up(Stream { stream, messages, .. }) => {
                let both = Interest::READABLE | Interest::WRITABLE;
                let interest = if messages.0.is_empty() { Interest::READABLE } else { both };
                // The next read or write meets any error again.
                let _ = stream.ready(interest).await;
            }
        }
    }

    /// Writes what the collector has room for.
    pub fn flush(&mut self) {
        if let Some(Err(error)) = self.stream().map(Stream::transfer) {
            self.fail(error);
        }
    }

    fn fail(&mut self, error: io::Error) {
        if self.stream().is_some_and(|stream| stream.since.elapsed() > RETRY[1]) {
            self.retry = RETRY[0];
        }
        let (socket, wait) = (self.settings.socket(), self.retry);
        warn_throttled!(
            self.warnings,
            "BMP: {socket}: {error}; trying again in {}s",
            wait.as_secs()
        );
        self.link = Link::Waiting(Instant::now() + wait);
        self.retry = RETRY[1].min(2 * wait);
    }
}

impl Drop for Collector {
    fn drop(&mut self) {
        if let Some(stream) = self.stream() {
            stream.messages.termination();
        }
        self.flush();
    }
}

impl Stream {
    fn transfer(&mut self) -> io::Result<()> {
        // A collector has nothing to say, and what it does say is dropped.
        if if_ready(self.stream.try_read(&mut [0; 4096]))? == Some(0) {
            return Err(io::Error::other("the collector closed the connection"));
        }
        let queue = &mut self.messages.0;
        if !queue.is_empty() {
            match if_ready(self.stream.try_write(queue))? {
                Some(written) if written == queue.len() => *queue = Default::default(),
                Some(written) => queue.advance(written),
                None => {}
            }
        }
        if queue.len() > MAX_BACKLOG {
            Err(io::Error::other("the collector does not keep up"))
        } else {
            Ok(())
        }
    }
}
