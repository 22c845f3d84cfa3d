//! A host on which packages can be installed and services run, without touching the machine.

use crate::{Host, Process, eventually};

/// The manager is a user's, and so leaves the machine's settings alone. With these directories it
/// answers at the system's socket, and knows only what is installed here.
const BOOT: &str = r#"
mount -t cgroup2 none /sys/fs/cgroup
mkdir "/sys/fs/cgroup/$1" /run/units
echo 0 > "/sys/fs/cgroup/$1/cgroup.procs"
mkdir -p /run/systemd/system
mkdir /run/units/service.d
printf '[Service]\nStandardOutput=append:/run/services.log\n' > /run/units/service.d/log.conf
for target in default basic; do echo '[Unit]' > /run/units/$target.target; done
export XDG_RUNTIME_DIR=/run HOME=/run SYSTEMD_GENERATOR_PATH=/run/none SYSTEMD_ENVIRONMENT_GENERATOR_PATH=/run/none
export SYSTEMD_UNIT_PATH=/run/units:/usr/local/lib/systemd/system:/usr/lib/systemd/system
/run/systemd-manager --user --log-target=console &
wait
"#;

/// A host whose system directories are copies, with a systemd of its own.
pub struct System {
    host: Host,
    manager: Process,
    /// The control group that holds its processes.
    group: String,
}

impl System {
    /// Makes the copies, and starts systemd.
    pub fn boot(host: &Host) -> Self {
        host.run(
            "ln -s /lib/systemd/systemd /run/systemd-manager
            for directory in /usr /etc /var/lib /var/log /var/cache; do
                layer=/var/tmp/layers$directory; mkdir -p $layer/upper $layer/work
                mount -t overlay overlay -o lowerdir=$directory,upperdir=$layer/upper,workdir=$layer/work $directory
            done
            rm -rf /usr/sbin/policy-rc.d /etc/dpkg/dpkg.cfg.d /etc/weir /usr/lib/systemd/system/*.wants
            mount -t bpf bpf /sys/fs/bpf",
        );
        let group = format!("weir-lab-{}-{}", std::process::id(), fastrand::u32(..));
        let mut command = host.command("unshare");
        command.args(["--pid", "--cgroup", "--fork", "--kill-child", "--mount-proc"]);
        command.args(["sh", "-ec", BOOT, "boot", &group]);
        let system =
            Self { host: host.clone(), manager: Process::spawn("systemd", command), group };
        eventually(|| system.try_run("systemctl is-active default.target"));
        system
    }

    /// Runs a shell script beside systemd.
    pub fn try_run(&self, script: &str) -> Result<String, String> {
        self.host.try_run(&format!("{} sh -e <<'END'\n{script}\nEND", self.manager.nsenter()?))
    }

    /// The same for a script that must succeed.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        let log = || self.host.try_run("cat /run/services.log").unwrap_or_default();
        self.try_run(script).unwrap_or_else(|error| panic!("{error}{}", log()))
    }
}

impl Drop for System {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.host.try_run("cat /run/services.log").unwrap_or_default();
            eprintln!("---- the services ----\n{log}");
        }
        self.manager.signal(nix::sys::signal::Signal::SIGKILL);
        let remove = format!(
            "mount -t cgroup2 none /sys/fs/cgroup; until find /sys/fs/cgroup/{} -type d -delete; do sleep 0.05; done",
            self.group
        );
        let _ = self.host.try_run(&format!("timeout 10 unshare --cgroup --mount sh -c '{remove}'"));
    }
}
