//! Work that may block for long, and so is done on a thread of its own.

use std::sync::mpsc;
use std::sync::{Arc, Mutex};

use tokio::sync::Notify;

use super::process;

static FINISHED: Notify = Notify::const_new();

/// The outcome of a job that may still be running. Dropping it does not stop the job.
pub struct Chore<T> {
    receiver: mpsc::Receiver<Box<T>>,
    outcome: Option<Box<T>>,
}

impl<T: Send + 'static> Chore<T> {
    /// Starts a job. If no thread can be had, it is done at once.
    pub fn start(name: &str, job: impl FnOnce() -> T + Send + 'static) -> Self {
        let (sender, receiver) = mpsc::channel();
        let job = Arc::new(Mutex::new(Some(job)));
        let run = move || {
            let job = job.lock().ok().and_then(|mut job| job.take());
            job.map(|job| sender.send(Box::new(job())));
            FINISHED.notify_one();
        };
        let theirs = run.clone();
        let in_background = move || {
            process::give_way();
            theirs()
        };
        if process::spawn(name, in_background).is_err() {
            run();
        }
        Self { receiver, outcome: None }
    }

    /// Whether the job has ended, and its outcome has not been taken.
    pub fn is_done(&mut self) -> bool {
        self.outcome = self.outcome.take().or_else(|| self.receiver.try_recv().ok());
        self.outcome.is_some()
    }

    /// The outcome, once the job has ended.
    pub fn take(&mut self) -> Option<T> {
        self.is_done();
        self.outcome.take().map(|it| *it)
    }
}

/// Wakes the router as if a job had ended.
pub fn wake() {
    FINISHED.notify_one();
}

/// Ends when a job has.
pub async fn finished() {
    FINISHED.notified().await;
}

/// Drops a value whose destructor is slow.
pub fn discard(value: impl Send + 'static) {
    let _ = process::spawn("discard", move || drop(value));
}
