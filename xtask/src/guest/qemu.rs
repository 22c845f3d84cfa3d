//! One guest, from its boot to its verdict.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::{cables, cache, script};
use crate::shell::{Run, is_root};

/// Any oops is a panic, and a panic ends QEMU.
const FAULTS: &str = "console=ttyS0 loglevel=3 oops=panic panic=-1";
/// Leaves out work that only costs time under emulation, and checks that a busy machine can fail.
const SPEED: &str = "mitigations=off cryptomgr.notests init_on_alloc=0 norandmaps audit=0 \
    nowatchdog no_timer_check tsc=reliable rcupdate.rcu_expedited=1";

pub struct Guest<'a> {
    /// The series of Linux.
    pub kernel: &'a str,
    pub cpus: u8,
    pub script: String,
    /// Starts each line of its output.
    pub prefix: String,
    /// The longest that it may print nothing.
    pub timeout: Duration,
}

impl Guest<'_> {
    pub fn run(&self) -> Result<()> {
        let (output, qemu_output) = UnixStream::pair()?;
        let (requests, qemu_requests) = UnixStream::pair()?;
        let (monitor, qemu_monitor) = UnixStream::pair()?;
        let (console, qemu_console) = io::pipe()?;
        output.set_read_timeout(Some(self.timeout))?;
        let sockets = [qemu_output, qemu_requests, qemu_monitor];
        let mut command = self.command(sockets.each_ref().map(AsRawFd::as_raw_fd));
        command.stdin(Stdio::null()).stdout(qemu_console.try_clone()?).stderr(qemu_console);
        let mut qemu = command.spawn().context("cannot run `unshare`")?;
        drop(command);
        drop(sockets);

        // Both threads end with QEMU, which holds the other end of what they read.
        thread::scope(|scope| {
            scope.spawn(|| cables::serve(&requests, &monitor));
            scope.spawn(|| {
                // A hub that leads nowhere is what a cable is meant to be.
                let is_news = |line: &String| !line.ends_with("is not connected to host network");
                let mut news = lines(console).map_while(Result::ok).filter(is_news);
                news.try_for_each(|line| self.print(&line))
            });
            let verdict = self.follow(&output);
            qemu.kill()?;
            qemu.wait()?;
            verdict
        })
    }

    /// Prints the guest's output up to its last line.
    fn follow(&self, output: &UnixStream) -> Result<()> {
        for line in lines(output) {
            let line = match line {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    bail!("the guest has printed nothing for {:?}", self.timeout)
                }
                line => line?,
            };
            let Some((unfinished, status)) = line.split_once(script::LAST) else {
                self.print(&line)?;
                continue;
            };
            if !unfinished.is_empty() {
                self.print(unfinished)?;
            }
            ensure!(status == "0", "failed (exit status: {status})");
            return Ok(());
        }
        bail!("the guest ended before its work did")
    }

    fn print(&self, line: &str) -> io::Result<()> {
        writeln!(io::stdout(), "{}{line}", self.prefix)
    }

    /// QEMU, with sockets for the guest's output, its requests and the monitor.
    fn command(&self, sockets: [RawFd; 3]) -> Command {
        let mut command = Command::new("unshare");
        if !is_root() {
            command.arg("--map-root-user");
        }
        // Relative paths need no escaping.
        command
            .current_dir(cache::directory())
            .env("LD_LIBRARY_PATH", "tools/usr/lib/x86_64-linux-gnu:tools/lib/x86_64-linux-gnu")
            .env("QEMU_MODULE_DIR", "tools/usr/lib/x86_64-linux-gnu/qemu")
            .words("--net tools/usr/bin/qemu-system-x86_64")
            .words("-L tools/usr/share/qemu -L tools/usr/share/seabios")
            .words("-nodefaults -no-user-config -display none -no-reboot -serial stdio")
            .words("-accel tcg -machine q35,sata=off,smbus=off,i8042=off -m 3G")
            .words(&format!(
                "-smp {} -kernel {1}/vmlinux -initrd {1}/initrd",
                self.cpus, self.kernel
            ))
            .args(["-append", &format!("{FAULTS} {SPEED}"), "-fw_cfg"])
            .arg(format!("name=opt/weir/script,string={}", self.script.replace(',', ",,")))
            .words("-fsdev local,id=root,path=/,readonly=on,security_model=none,multidevs=remap")
            .args(["-device", "virtio-9p-pci,fsdev=root,mount_tag=machine,addr=d"])
            .args(["-device", "virtio-serial-pci,max_ports=3,addr=e"])
            .args(cables::arguments());
        for (name, socket) in ["output", "cables", "monitor"].into_iter().zip(sockets) {
            command.args(["-chardev", &format!("socket,id={name},fd={socket}")]);
        }
        command
            .args(["-device", "virtserialport,chardev=output,name=output"])
            .args(["-device", "virtserialport,chardev=cables,name=cables"])
            .args(["-mon", "chardev=monitor,mode=control"]);
        // SAFETY: the closure makes system calls and allocates nothing.
        unsafe {
            command.pre_exec(move || {
                // QEMU inherits the sockets, and dies with xtask however that ends.
                let is_ready = sockets.iter().all(|&fd| libc::fcntl(fd, libc::F_SETFD, 0) == 0)
                    && libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) == 0;
                if is_ready { Ok(()) } else { Err(io::Error::last_os_error()) }
            })
        };
        command
    }
}

/// Lines that need not be UTF-8.
fn lines(source: impl Read) -> impl Iterator<Item = io::Result<String>> {
    let text = |line: Vec<u8>| String::from_utf8_lossy(&line).trim_end_matches('\r').to_owned();
    BufReader::new(source).split(b'\n').map(move |line| line.map(text))
}
