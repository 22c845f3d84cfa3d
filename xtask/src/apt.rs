//! Installing Debian packages without leaving a daemon behind.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::shell::{Run, as_root};

/// A Debian package, known to be present by one of its files.
#[derive(Clone, Copy)]
pub struct Package {
    name: &'static str,
    /// An absolute path, or a program in one of the system's directories.
    file: &'static str,
    /// The systemd units that installing it enables, with spaces between them.
    units: &'static str,
}

const fn tool(name: &'static str, file: &'static str) -> Package {
    Package { name, file, units: "" }
}

const fn daemon(name: &'static str, file: &'static str, units: &'static str) -> Package {
    Package { name, file, units }
}

/// What any lab needs.
pub const LAB: &[Package] = &[tool("iproute2", "ip"), tool("ethtool", "ethtool")];

/// What the tests run against Weir.
pub const PEERS: &[Package] = &[
    daemon("frr", "/usr/lib/frr/bgpd", "frr.service"),
    daemon("bird2", "bird", "bird.service"),
    daemon("gobgpd", "gobgpd", "gobgpd.service"),
    daemon("exabgp", "exabgp", "exabgp.service"),
    tool("dnsmasq-base", "dnsmasq"),
    tool("isc-dhcp-client", "dhclient"),
    tool("tshark", "tshark"),
    tool("traceroute", "traceroute.db"),
    tool("iputils-ping", "ping"),
];

/// What the tests watch, install and run Weir with.
pub const TOOLS: &[Package] = &[
    daemon("pmacct", "pmbmpd", "nfacctd.service pmacctd.service sfacctd.service uacctd.service"),
    daemon("prometheus", "promtool", "prometheus.service"),
    tool("nftables", "nft"),
    tool("iptables", "iptables-legacy"),
    tool("python3-jsonschema", "/usr/lib/python3/dist-packages/jsonschema"),
    tool("systemd", "systemctl"),
    tool("tmux", "tmux"),
    tool("git", "git"),
    tool("umoci", "umoci"),
    tool("crun", "crun"),
];

/// What strips the binary and makes a Debian package.
pub const PACKAGING: &[Package] = &[tool("binutils", "strip"), tool("dpkg", "dpkg-deb")];

/// What gives the container image a shell and `ip`.
pub const IMAGE: &[Package] = &[tool("busybox", "busybox")];

/// A compiler that comes with the source of `core`, which has no binary release for BPF.
pub const RUST_WITH_SOURCE: &[Package] = &[
    tool("rustc-web", "/usr/share/doc/rustc-web"),
    tool("rust-web-src", "/usr/share/doc/rust-web-src"),
];

/// What bpf-linker is built against, and the tool that strips the object.
pub const LLVM: &[Package] = &[
    tool("llvm-22-dev", "/usr/lib/llvm-22/include/llvm-c"),
    tool("llvm-22", "/usr/lib/llvm-22/bin/llvm-objcopy"),
];

/// What libFuzzer is compiled with.
pub const CXX: &[Package] = &[tool("g++", "c++")];

fn exists(file: &str) -> bool {
    ["/usr/bin", "/usr/sbin", "/bin", "/sbin"].iter().any(|dir| Path::new(dir).join(file).exists())
}

/// Debian starts a daemon when it is installed, unless policy-rc.d forbids it. The arguments are
/// the units to disable, then the packages.
const INSTALL: &str = r#"
set -e
units=$1; shift
policy=/usr/sbin/policy-rc.d
finish() {
    rm -f $policy
    if [ -e $policy.weir ] || [ -L $policy.weir ]; then mv $policy.weir $policy; fi
    for unit in $units; do
        if [ -d /run/systemd/system ]; then systemctl --quiet disable "$unit" || true; fi
        rm -f /etc/systemd/system/*.wants/"$unit"
        if [ -e "/etc/init.d/${unit%.service}" ]; then update-rc.d "${unit%.service}" disable; fi
    done
}
if [ -e $policy ] || [ -L $policy ]; then mv $policy $policy.weir; fi
trap finish EXIT
trap 'exit 1' HUP INT TERM
printf '#!/bin/sh\nexit 101\n' > $policy
chmod +x $policy
export DEBIAN_FRONTEND=noninteractive
apt-get -qq update
apt-get -qq install --yes --no-install-recommends "$@" > /dev/null
"#;

/// Installs those of `packages` that are missing, and says so.
pub fn ensure(packages: &[Package]) -> Result<()> {
    let missing: Vec<_> = packages.iter().filter(|package| !exists(package.file)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    let names: Vec<_> = missing.iter().map(|package| package.name).collect();
    let listed = names.join(", ");
    let advice = "install your system's equivalent of these Debian packages";
    ensure!(exists("apt-get"), "{advice}: {listed}");
    eprintln!("xtask: installing {listed} (no daemon is started or left enabled)");
    let units: Vec<_> = missing.iter().map(|package| package.units).collect();
    as_root("sh").args(["-c", INSTALL, "install", &units.join(" ")]).args(names).run()
}
