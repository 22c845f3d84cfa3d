//! Daemons that run in a host.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, ExitStatus};
use std::sync::{Arc, Mutex};
use std::thread;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{Host, until};

/// A running process. Dropping it kills it, and shows its output if the test is failing.
pub struct Process {
    name: String,
    child: Child,
    log: Arc<Mutex<String>>,
}

impl Process {
    /// Starts a command and collects its output.
    pub fn spawn(name: &str, mut command: Command) -> Self {
        let (reader, writer) = std::io::pipe().expect("a pipe");
        command.stdout(writer.try_clone().expect("a pipe")).stderr(writer);
        let child = command.spawn().unwrap_or_else(|error| panic!("cannot start {name}: {error}"));
        let log = Arc::<Mutex<String>>::default();
        let collected = log.clone();
        thread::spawn(move || {
            for line in BufReader::new(reader).lines().map_while(Result::ok) {
                *collected.lock().expect("the log") += &(line + "\n");
            }
        });
        Self { name: name.into(), child, log }
    }

    /// Its identifier.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// For `unshare --pid --fork`, the start of a command that runs in its child's namespaces.
    /// Fails until there is a child: what entered before it would become the init of the PID
    /// namespace, and kill the rest by ending.
    pub fn nsenter(&self) -> Result<String, String> {
        let children = children(self.id());
        let child = children.first().ok_or_else(|| format!("{} has no child", self.name))?;
        Ok(format!("nsenter --target {child} --pid --mount"))
    }

    /// What it has written so far.
    pub fn log(&self) -> String {
        self.log.lock().expect("the log").clone()
    }

    /// Waits until it has written this, and returns the line.
    #[track_caller]
    pub fn wait_for_log(&self, text: &str) -> String {
        crate::eventually(|| {
            let line = self.log().lines().find(|line| line.contains(text)).map(String::from);
            line.ok_or_else(|| format!("{} has not logged {text:?}", self.name))
        })
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).expect("signalling our own child");
    }

    /// Runs `action` while the process's main thread stands still, and its other threads go on.
    pub fn with_main_thread_stopped<T>(&self, action: impl FnOnce() -> T) -> T {
        use nix::sys::{ptrace, wait};
        let id = Pid::from_raw(self.id() as i32);
        ptrace::seize(id, ptrace::Options::empty())
            .and_then(|()| ptrace::interrupt(id))
            .expect("tracing");
        wait::waitpid(id, None).expect("the thread stops");
        let outcome = action();
        ptrace::detach(id, None).expect("the thread goes on");
        outcome
    }

    /// How it ended, if it has.
    pub fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("our own child")
    }

    /// Waits for it to end.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        until(|| self.status(), Option::is_some).expect("a status")
    }

    /// Its resident memory in bytes, without shared mappings.
    pub fn private_memory(&self) -> u64 {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", self.id())).expect("its status");
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).expect("RssAnon");
        crate::parse::<u64>(line.trim_end_matches("kB").trim()) * 1024
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let last = &lines[lines.len().saturating_sub(40)..];
            eprintln!("---- {} ----\n{}", self.name, last.join("\n"));
        }
    }
}

/// The processes that a process's main thread has started. One that is gone has none.
pub fn children(id: u32) -> Vec<u32> {
    let list = std::fs::read_to_string(format!("/proc/{id}/task/{id}/children"));
    list.unwrap_or_default().split_whitespace().map(crate::parse).collect()
}

/// Runs a script whose daemons all die with it, even those that change their user.
pub fn contained(name: &str, host: &Host, script: &str) -> Process {
    let mut command = host.command("unshare");
    command.args(["--pid", "--fork", "--kill-child", "sh", "-c", script]);
    Process::spawn(&format!("{name} on {}", host.name()), command)
}
