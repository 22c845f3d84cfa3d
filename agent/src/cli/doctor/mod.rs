//! `weir doctor`: what on this host would stop Weir, slow it down or surprise its operator. It
//! changes nothing.

mod drivers;
mod finding;
mod policy;
mod ports;
mod routes;

pub use finding::{Finding, Severity};
use weir_routing::config::Config;

use crate::api::report::{BypassKind, Counters};
use crate::api::{Request, ask};
use crate::linux::bpf::{self, Datapath, DatapathConfig};
use crate::linux::kernel::{Host, sysctl};
use crate::linux::ports::{Role, Settings, plan};
use crate::linux::preflight;

/// Checks the host for a configuration.
pub fn examine(config: &Config, host: &Host) -> Vec<Finding> {
    let kernel = format!("Linux {} is new enough", preflight::release());
    let privileges = "this user may load programs and change routes";
    let mut findings = vec![
        Finding::of("kernel", preflight::kernel(config), kernel),
        Finding::of("privileges", preflight::privileges(), privileges),
    ];
    if findings.iter().all(|finding| finding.severity == Severity::Ok) {
        findings.push(program(config, host));
    }
    let agent = ask::<Counters>(&config.router.run_dir, &Request::Counters).ok();
    findings.push(file_system(config));
    findings.extend(policy::examine(config, host));
    // Only the agent knows which routes are encapsulated.
    let bare =
        agent.iter().flat_map(|it| &it.bypasses).filter(|it| it.kind == BypassKind::Encapsulation);
    findings.extend(bare.cloned().map(Finding::from));
    findings.extend(routes::examine(config, host, agent.as_ref()));
    findings.extend(ports::examine(config, host, agent.as_ref().map_or(&[], |it| &it.ports)));
    findings
}

fn program(config: &Config, host: &Host) -> Finding {
    let (_, devices) = plan(&Settings::all(config, host), host);
    let has_trunks = devices.values().any(|it| *it == Role::Trunk);
    let checks_offloads = devices.keys().any(|&it| bpf::checks_offloads(it, host));
    let wanted = DatapathConfig::new(config);
    let load = |checks_offloads| {
        let mut settings = bpf::settings(&wanted, None, false, &Default::default())?;
        // The programs are only loaded, so any index stands for the interface that is not made.
        settings.segmenter_link.0 = config.needs_segmenter().into();
        Datapath::load(bpf::OBJECT, settings, &wanted)?.0.verify(has_trunks, checks_offloads)
    };
    match load(checks_offloads) {
        Err(error) if checks_offloads && load(false).is_ok() => Finding::warning(
            "program",
            format!("XDP cannot check frames for stripped VLAN tags ({error:#})"),
            "leave RX VLAN offload off, set xdp-mode = \"generic\", or boot a kernel with BTF",
        ),
        Ok(()) if sysctl("core/bpf_jit_enable").is_ok_and(|value| value == "0") => {
            let cure = "run `sysctl net.core.bpf_jit_enable=1`";
            Finding::warning("program", "programs are interpreted, which is slow", cure)
        }
        Ok(()) => Finding::ok("program", "the kernel accepts Weir's programs and tables"),
        outcome => Finding::of("program", outcome, ""),
    }
}

fn file_system(config: &Config) -> Finding {
    let directory = &config.router.pin_dir;
    let known = std::fs::read_to_string("/proc/filesystems").unwrap_or_default();
    let name = directory.display();
    if directory.ancestors().find(|path| path.exists()).is_some_and(bpf::is_bpf) {
        Finding::ok("bpffs", format!("{name} is on a BPF file system"))
    } else if !known.split_whitespace().any(|kind| kind == "bpf") {
        let cure = "boot a kernel with CONFIG_BPF_SYSCALL";
        Finding::failure("bpffs", "the kernel has no BPF file system", cure)
    } else if std::fs::read_dir(directory).is_ok_and(|mut entries| entries.next().is_some()) {
        let found = format!("{name} holds files that a mount would hide");
        Finding::failure("bpffs", found, "choose another pin-dir")
    } else {
        let found = format!(
            "{name} is not on a BPF file system; `weir run` mounts one, but the systemd unit is not allowed to"
        );
        let cure = "run `mount -t bpf bpf /sys/fs/bpf`, and keep pin-dir below that";
        Finding::warning("bpffs", found, cure)
    }
}
