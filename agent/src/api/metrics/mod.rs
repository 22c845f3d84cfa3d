//! The Prometheus endpoint: just enough HTTP to be scraped.

mod families;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
pub use families::render;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Mutex, Semaphore, mpsc};
use tokio::time::timeout;
use weir_routing::config::Metrics;

use crate::api::{self, Call, Request};

const MAX_CLIENTS: usize = 16;
const MAX_REQUEST: usize = 8192;
const CLIENT_PATIENCE: Duration = Duration::from_secs(5);
/// How long an answer is reused, so that no rate of scrapes can keep the router busy.
const FRESH: Duration = Duration::from_millis(250);

/// The bound socket on which scrapes arrive.
pub struct Endpoint(TcpListener);

struct Source {
    calls: mpsc::Sender<Call>,
    last: Mutex<Option<(Instant, Arc<str>)>>,
}

impl Endpoint {
    /// Binds the socket, which needs a tokio runtime.
    pub fn bind(settings: &Metrics) -> Result<Self> {
        let address = settings.socket();
        let listener = std::net::TcpListener::bind(address).and_then(|listener| {
            listener.set_nonblocking(true)?;
            TcpListener::from_std(listener)
        });
        let cure = "change `address` or `port` in [metrics]";
        listener.map(Self).map_err(|error| anyhow!("cannot listen on {address} ({error}); {cure}"))
    }

    /// Answers scrapes for as long as the future is polled.
    pub async fn serve(self, calls: mpsc::Sender<Call>) {
        let places = Arc::new(Semaphore::new(MAX_CLIENTS));
        let source = Arc::new(Source { calls, last: Mutex::default() });
        while let Ok(place) = places.clone().acquire_owned().await {
            let Ok((stream, _)) = self.0.accept().await else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let source = source.clone();
            tokio::spawn(async move {
                let _ = timeout(CLIENT_PATIENCE, answer(stream, &source)).await;
                drop(place);
            });
        }
    }
}

impl Source {
    async fn text(&self) -> Result<Arc<str>> {
        let mut last = self.last.lock().await;
        if last.as_ref().is_none_or(|(time, _)| time.elapsed() > FRESH) {
            let text = render(&api::ask_within(&self.calls, Request::Overview).await?)?;
            *last = Some((Instant::now(), text.into()));
        }
        last.as_ref().map(|(_, text)| text.clone()).context("no metrics")
    }
}

async fn answer(mut stream: TcpStream, source: &Source) -> Result<()> {
    let mut input = Vec::with_capacity(MAX_REQUEST);
    let (status, body) = loop {
        let has_more = input.len() < MAX_REQUEST && stream.read_buf(&mut input).await? > 0;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        let outcome = request.parse(&input).map(|status| status.is_complete());
        match (outcome, request.method, request.path.and_then(|path| path.split('?').next())) {
            (Ok(false), ..) if has_more => {}
            (Ok(true), Some("GET"), Some("/metrics")) => break ("200 OK", source.text().await?),
            (Ok(true), ..) => break ("404 Not Found", "Only GET /metrics is here.\n".into()),
            _ => break ("400 Bad Request", "That is not HTTP, or is too long.\n".into()),
        }
    };
    let (kind, length) = (prometheus::TEXT_FORMAT, body.len());
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {length}\r\nConnection: close\r\n\r\n"
    );
    stream.write_all(head.as_bytes()).await?;
    stream.write_all(body.as_bytes()).await?;
    Ok(stream.shutdown().await?)
}
