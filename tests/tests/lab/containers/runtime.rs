//! Running the image with crun.

use std::os::fd::AsRawFd;

use serde_json::{Value, json};
use weir::api::report::Explanation;
use weir_lab::{Host, Process, eventually};

use super::image::IMAGE;
use super::{text, texts};

/// What Kubernetes' runtimes hide from a container that is not privileged.
const MASKED: &str = "/proc/acpi /proc/asound /proc/interrupts /proc/kcore /proc/keys \
    /proc/latency_stats /proc/sched_debug /proc/scsi /proc/timer_list /proc/timer_stats \
    /sys/devices/virtual/powercap /sys/firmware /sys/fs/selinux";
/// What they keep it from writing, besides `/sys`.
const READ_ONLY: &str = "/proc/bus /proc/fs /proc/irq /proc/sys /proc/sysrq-trigger";

/// A runtime's configuration for a container that uses its host's network.
pub struct Spec(pub Value);

impl Spec {
    /// A container without privileges. A given entry point also discards the image's arguments.
    pub fn new(
        image: &Value,
        entry_point: Option<Vec<&str>>,
        arguments: Option<Vec<&str>>,
    ) -> Self {
        assert_eq!(text(image), IMAGE.name);
        let default = || entry_point.is_none().then(|| texts(&IMAGE.config["Cmd"]));
        let arguments = arguments.or_else(default).unwrap_or_default();
        let entry_point = entry_point.unwrap_or_else(|| texts(&IMAGE.config["Entrypoint"]));
        let mut spec = IMAGE.runtime.clone();
        spec["process"]["args"] = [entry_point, arguments].concat().into();
        spec["process"]["terminal"] = false.into();
        spec["mounts"].as_array_mut().unwrap().retain(|it| it["type"] != "cgroup");
        spec["linux"] = json!({
            "namespaces": (["pid", "ipc", "uts", "mount"].map(|kind| json!({ "type": kind }))),
            "maskedPaths": Vec::from_iter(MASKED.split_whitespace()),
            "readonlyPaths": Vec::from_iter(READ_ONLY.split_whitespace()),
        });
        let mut spec = Self(spec);
        spec.grant([]);
        spec.mount_sysfs("ro");
        spec
    }

    pub fn grant<'a>(&mut self, capabilities: impl IntoIterator<Item = &'a str>) {
        let names = capabilities.into_iter().map(|name| format!("CAP_{}", name.to_uppercase()));
        let set = Value::from_iter(names);
        self.0["process"]["capabilities"] =
            json!({ "bounding": set, "effective": set, "permitted": set });
    }

    pub fn mount(&mut self, kind: &str, source: &str, target: &str, options: &[&str]) {
        let mounts = self.0["mounts"].as_array_mut().unwrap();
        mounts.retain(|it| it["destination"] != target);
        mounts.push(
            json!({ "type": kind, "source": source, "destination": target, "options": options }),
        );
    }

    fn mount_sysfs(&mut self, mode: &str) {
        self.mount("sysfs", "sysfs", "/sys", &["nosuid", "noexec", "nodev", mode]);
    }

    /// Does what Docker's `--privileged` does, except that it adds no devices.
    pub fn make_privileged(&mut self) {
        let all = IMAGE.host.run("setpriv --dump | sed -n 's/^Capability bounding set: //p'");
        self.grant(all.trim().split(','));
        self.mount_sysfs("rw");
        self.0["process"]["noNewPrivileges"] = false.into();
        self.0["linux"]["maskedPaths"] = json!([]);
        self.0["linux"]["readonlyPaths"] = json!([]);
    }
}

/// A container with a fresh copy of the image's files. Dropping it kills it.
pub struct Container {
    pub host: Host,
    /// crun, which has the container's output and ends with its status.
    pub process: Process,
    bundle: String,
}

impl Container {
    pub fn start(host: &Host, Spec(spec): &Spec) -> Self {
        let bundle = format!("/run/bundle-{}", fastrand::u64(..));
        let root = format!("/proc/{}/fd/{}", std::process::id(), IMAGE.root.as_raw_fd());
        // crun insists on a hierarchy of control groups, and takes this for an empty one.
        host.run(&format!(
            "[ $(stat -fc %T /sys/fs/cgroup) = tmpfs ] || mount -t tmpfs none /sys/fs/cgroup
            mkdir {bundle}; cp -a {root}/. {bundle}/rootfs"
        ));
        host.write(&format!("{bundle}/config.json"), &spec.to_string());
        let mut command = host.command("unshare");
        command.args([
            "--pid",
            "--fork",
            "--kill-child",
            "--mount-proc",
            "crun",
            "--root",
            &bundle,
        ]);
        command.args(["--cgroup-manager=disabled", "run", "--bundle", &bundle, "container"]);
        let process = Process::spawn(&format!("a container on {}", host.name()), command);
        Self { host: host.clone(), process, bundle }
    }

    fn crun(&self, arguments: &[&str]) -> Result<String, String> {
        let quote = |word: &&str| format!(" '{}'", word.replace('\'', r"'\''"));
        let (nsenter, bundle) = (self.process.nsenter()?, &self.bundle);
        self.host.try_run(&format!(
            "{nsenter} crun --root {bundle} --cgroup-manager=disabled {}",
            String::from_iter(arguments.iter().map(quote))
        ))
    }

    pub fn exec(&self, command: &[&str]) -> Result<String, String> {
        self.crun(&[&["exec", "container"], command].concat())
    }

    /// Runs a command whose arguments have no spaces in them.
    pub fn run(&self, line: &str) -> Result<String, String> {
        self.exec(&Vec::from_iter(line.split_whitespace()))
    }

    /// Signals the container's first process, and returns whether that then ends with success.
    pub fn stop(mut self, signal: &str) -> bool {
        // The container's end can take this command with it.
        let _ = self.crun(&["kill", "container", signal]);
        self.process.wait().success()
    }

    /// Waits until the agent sends a destination's traffic to next hops with these shares.
    #[track_caller]
    pub fn wait_for_shares(&self, destination: &str, wanted: &[f64]) {
        let explain = format!("weir explain {destination} --json");
        eventually(|| {
            let found: Explanation = serde_json::from_str(&self.run(&explain)?).unwrap();
            let members = found.group.into_iter().flat_map(|group| group.members);
            let ready = members.filter(|it| it.next_hop.state == "up");
            let mut shares = Vec::from_iter(ready.filter_map(|it| it.programmed_share));
            shares.sort_by(f64::total_cmp);
            (shares == wanted).then_some(()).ok_or(format!("the shares are {shares:?}"))
        });
    }
}
