//! The sockets through which the router talks to other machines, and the file that configures it.

pub mod bfd;
pub mod bmp;
pub mod config_file;
pub mod one_hop;
pub mod session;
pub mod sflow;

use std::future::pending;
use std::io;
use std::time::Instant;

/// The outcome of reading or writing a socket; `None` if it was not ready.
pub fn if_ready<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}

/// Waits for a future, or for ever if there is none.
pub async fn maybe<F: Future>(future: Option<F>) -> F::Output {
    match future {
        Some(future) => future.await,
        None => pending().await,
    }
}

/// Waits until a time, or for ever if there is none.
pub async fn until(deadline: Option<Instant>) {
    maybe(deadline.map(|at| tokio::time::sleep_until(at.into()))).await;
}
