//! `weir doctor`: what on this host would stop Weir, slow it down or surprise its operator. It
//! changes nothing.

mod ports;

use anyhow::Result;
use schemars::JsonSchema;
use serde::Serialize;

use crate::config::Config;
use crate::dataplane::{self, Datapath};
use crate::kernel::{Host, filters, sysctl};
use crate::ports::{Role, Settings, plan};
use crate::preflight;
use crate::text::{join, keywords};

keywords! {
    /// How bad a finding is.
    pub enum Severity {
        /// Nothing needs doing.
        Ok = "ok",
        /// Weir runs, but not as well as it could, or not as one might expect.
        Warning = "warning",
        /// Weir does not start, or loses traffic.
        Failure = "failure",
    }
}

/// The outcome of one check.
#[derive(Debug, Serialize, JsonSchema)]
pub struct Finding {
    /// `kernel`, `privileges`, `program`, `bpffs`, `forwarding`, `reverse-path`, `firewall`,
    /// `routing-rules`, `interface`, `xdp`, `redirect`, `mtu`, `offloads`, `tc-filters` or
    /// `bridge-netfilter`.
    pub check: &'static str,
    /// The interface, if it concerns one.
    pub interface: Option<String>,
    /// How bad it is.
    pub severity: Severity,
    /// What was found.
    pub found: String,
    /// What to do about it.
    pub cure: Option<String>,
}

impl Finding {
    fn ok(check: &'static str, found: impl Into<String>) -> Self {
        Self { check, interface: None, severity: Severity::Ok, found: found.into(), cure: None }
    }

    fn warning(check: &'static str, found: impl Into<String>, cure: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, cure: Some(cure.into()), ..Self::ok(check, found) }
    }

    fn failure(check: &'static str, found: impl Into<String>, cure: impl Into<String>) -> Self {
        Self { severity: Severity::Failure, ..Self::warning(check, found, cure) }
    }

    /// From one of the checks that `weir run` makes, whose errors end in their cure.
    fn of(check: &'static str, outcome: Result<()>, fine: impl Into<String>) -> Self {
        let Err(error) = outcome else { return Self::ok(check, fine) };
        let text = format!("{error:#}");
        let (found, cure) = text.split_once("; ").unwrap_or((&text, "see the cause"));
        Self::failure(check, found, cure)
    }
}

/// Checks the host for a configuration.
pub fn examine(config: &Config, host: &Host) -> Vec<Finding> {
    let mut findings = vec![
        Finding::of(
            "kernel",
            preflight::kernel(config),
            format!("Linux {} is new enough", preflight::release()),
        ),
        Finding::of(
            "privileges",
            preflight::privileges(),
            "this user may load programs and change routes",
        ),
    ];
    if findings.iter().all(|finding| finding.severity == Severity::Ok) {
        findings.push(program(config, host));
    }
    findings.extend([file_system(config), forwarding(config), firewall(), routing_rules()]);
    findings.extend(ports::examine(config, host));
    findings
}

fn program(config: &Config, host: &Host) -> Finding {
    let (_, devices) = plan(&Settings::all(config), host);
    let has_trunks = devices.values().any(|it| *it == Role::Trunk);
    let checks_offloads = devices.keys().any(|&it| dataplane::checks_offloads(it, host));
    let load = |checks_offloads| {
        let mut settings = dataplane::settings(config, None, false, &Default::default())?;
        // The programs are only loaded, so any index stands for the interface that is not made.
        settings.segmenter_link = config.needs_segmenter().into();
        Datapath::load(dataplane::OBJECT, settings, config)?.0.verify(has_trunks, checks_offloads)
    };
    match load(checks_offloads) {
        Err(error) if checks_offloads && load(false).is_ok() => Finding::warning(
            "program",
            format!("XDP cannot check frames for stripped VLAN tags ({error:#})"),
            "leave RX VLAN offload off, set xdp-mode = \"generic\", or boot a kernel with BTF",
        ),
        Ok(()) if sysctl("core/bpf_jit_enable").is_ok_and(|value| value == "0") => {
            Finding::warning(
                "program",
                "programs are interpreted, which is slow",
                "run `sysctl net.core.bpf_jit_enable=1`",
            )
        }
        Ok(()) => Finding::ok("program", "the kernel accepts Weir's programs and tables"),
        outcome => Finding::of("program", outcome, ""),
    }
}

fn file_system(config: &Config) -> Finding {
    let directory = &config.router.pin_dir;
    let known = std::fs::read_to_string("/proc/filesystems").unwrap_or_default();
    let name = directory.display();
    if directory.ancestors().find(|path| path.exists()).is_some_and(dataplane::is_bpf) {
        Finding::ok("bpffs", format!("{name} is on a BPF file system"))
    } else if !known.split_whitespace().any(|kind| kind == "bpf") {
        Finding::failure(
            "bpffs",
            "the kernel has no BPF file system",
            "boot a kernel with CONFIG_BPF_SYSCALL",
        )
    } else if std::fs::read_dir(directory).is_ok_and(|mut entries| entries.next().is_some()) {
        Finding::failure(
            "bpffs",
            format!("{name} holds files that a mount would hide"),
            "choose another pin-dir",
        )
    } else {
        let found = format!(
            "{name} is not on a BPF file system; `weir run` mounts one, but the systemd unit is not allowed to"
        );
        Finding::warning(
            "bpffs",
            found,
            "run `mount -t bpf bpf /sys/fs/bpf`, and keep pin-dir below that",
        )
    }
}

fn forwarding(config: &Config) -> Finding {
    let names = ["ipv4/ip_forward", "ipv6/conf/all/forwarding"];
    let off: Vec<_> =
        names.into_iter().filter(|name| sysctl(name).is_ok_and(|value| value == "0")).collect();
    if off.is_empty() {
        Finding::ok("forwarding", "the kernel forwards what XDP passes to it")
    } else if config.kernel.manage_sysctls {
        Finding::ok("forwarding", "it is off, and Weir turns it on")
    } else {
        let settings = join(off.iter().map(|name| format!("net/{name}=1")), " ");
        Finding::failure(
            "forwarding",
            "the kernel would drop what XDP passes to it",
            format!("run `sysctl {settings}`, or set manage-sysctls = true"),
        )
    }
}

fn firewall() -> Finding {
    let cure = "filter or translate on another router, or take the interfaces that need it out of [forwarding]";
    match (filters::chains(), filters::legacy_tables()) {
        (Err(error), _) => Finding::warning(
            "firewall",
            format!("cannot read the rules: {error}"),
            "run `weir doctor` as root",
        ),
        (Ok(chains), _) if !chains.is_empty() => Finding::warning(
            "firewall",
            format!("XDP bypasses these chains: {}", join(chains, ", ")),
            cure,
        ),
        (_, tables) if !tables.is_empty() => {
            let found = format!(
                "XDP bypasses any rules for forwarded packets in these tables of iptables-legacy: {}",
                join(tables, ", ")
            );
            Finding::warning("firewall", found, cure)
        }
        _ => Finding::ok("firewall", "no rule applies to forwarded packets"),
    }
}

fn routing_rules() -> Finding {
    match filters::routing_rules() {
        Ok(priorities) if !priorities.is_empty() => {
            let found =
                format!("XDP bypasses the `ip rule`s with priority {}", join(priorities, ", "));
            Finding::warning(
                "routing-rules",
                found,
                "route by the main table, or take the interfaces that need them out of [forwarding]",
            )
        }
        _ => Finding::ok("routing-rules", "only the main table routes"),
    }
}
