//! Installing Weir as its users do.

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use weir_lab::{
    Speaker, Star, System, TARGETS, Weir, bgp, eventually, until, weir_binary, workspace,
};

const WEIGHTS: [f64; 2] = [1.0, 3.0];

fn package(star: &Star, revision: u32) {
    let (weir, xtask) = (weir_binary(), weir_binary().with_file_name("xtask"));
    star.host().run(&format!(
        "'{}' package --binary '{}' --output /run/{revision} --revision {revision}",
        xtask.display(),
        weir.display()
    ));
}

/// Connects peers with graceful restart, and waits until XDP alone forwards by their weights.
fn converge(star: &Star, system: &System) -> Vec<Speaker> {
    let mut speakers = star.speakers();
    Star::offer(&mut speakers, &WEIGHTS);
    speakers.iter_mut().for_each(Speaker::finish);
    for target in TARGETS {
        let explain = format!("weir explain {target}");
        until(
            || system.run(&explain),
            |text| text.contains("learned over BGP") && text.matches(" up ").count() == 2,
        );
    }
    speakers
}

fn assert_forwards(star: &Star) {
    let before = star.host().kernel_forwarded();
    star.send_flows(TARGETS[0], 2000).assert_weights(&WEIGHTS);
    assert_eq!(star.host().kernel_forwarded(), before);
}

#[test]
fn the_package_runs_under_systemd_and_an_upgrade_drops_no_packet() {
    let mut star = Star::new(2);
    star.capabilities = bgp::graceful_restart(120, true).into();
    let system = System::boot(star.host());
    for revision in [1, 2] {
        package(&star, revision);
    }
    // Indexing the manual pages can take longer than a restart may.
    assert!(system.run("dpkg --no-triggers -i /run/1/*.deb").contains("weir init"));
    system.run("weir check -c /usr/share/weir/examples/leaf.toml; ! systemctl is-active weir");
    assert!(system.run("zcat /usr/share/man/man1/weir-explain.1.gz").contains(r"\-\-source\-port"));
    let complete = "source /usr/share/bash-completion/completions/weir; COMP_WORDS=(weir doc); COMP_CWORD=1; _weir weir doc weir; echo $COMPREPLY";
    assert_eq!(system.run(&format!("bash -c '{complete}'")), "doctor\n");
    system.run("systemd-analyze security --offline=true --threshold=35 /usr/lib/systemd/system/weir.service");

    // The start returns only once the agent is ready.
    star.host().write("/etc/weir/weir.toml", &star.config());
    system.run("systemctl start weir; weir show neighbors");
    let _speakers = converge(&star, &system);
    assert_forwards(&star);

    let agent = || system.run("systemctl show --value -p MainPID weir");
    let first = agent();
    let _speakers = star.undisturbed(|| {
        star.host().write("/etc/weir/weir.toml", "[router");
        assert!(system.try_run("systemctl reload weir").is_err());
        star.host().write("/etc/weir/weir.toml", &(star.config() + "description = 'reloaded'"));
        assert!(system.run("systemctl reload weir; weir show neighbors").contains("reloaded"));
        assert_eq!(agent(), first);

        system.run("dpkg --no-triggers -i /run/2/*.deb; systemctl is-active weir");
        assert_ne!(agent(), first);
        converge(&star, &system)
    });
    assert_forwards(&star);

    system.run("dpkg --no-triggers --remove weir; ! systemctl is-active weir");
    assert!(!star.host().run("ip link; ip route").contains("xdp"));
    assert_eq!(star.host().run("ip route show proto 87"), "");
}

#[test]
fn the_tarball_runs_a_pe_under_systemd_whose_watchdog_replaces_a_stuck_agent() {
    let mut star = Star::new(2);
    let _tenant = star.host().connect(&star.host().sibling("tenant"));
    star.host().run("ip address add 192.0.2.1/32 dev lo");
    star.forwarding = format!(
        "[metrics]\n[evpn]\nvtep = '192.0.2.1'\n{}",
        weir_lab::Pod::ip_vrf("red", 5, &["tenant".into()])
    );
    let system = System::boot(star.host());
    package(&star, 1);
    system.run("tar -C /usr/local --strip-components=1 -xf /run/1/*.tar.gz; mkdir /etc/weir /run/units/weir.service.d; ln -s ../local/bin/weir /usr/bin");
    star.host().write("/etc/weir/weir.toml", &star.config());
    star.host().write(
        "/run/units/weir.service.d/quick.conf",
        "[Service]\nWatchdogSec=8s\nWatchdogSignal=SIGKILL",
    );
    system.run("systemctl daemon-reload; systemctl start weir");
    let _speakers = converge(&star, &system);
    assert_forwards(&star);

    let show = |property: &str| system.run(&format!("systemctl show --value -p {property} weir"));
    let fed = show("WatchdogTimestampMonotonic");
    until(|| show("WatchdogTimestampMonotonic"), |now| *now != fed);
    system.run(&format!("kill -STOP {}", show("MainPID")));
    until(|| show("NRestarts"), |count| count == "1\n");
    eventually(|| system.try_run("systemctl is-active weir"));
    assert_forwards(&star);

    // Only a stop of the whole host ends the sessions with a Cease.
    let ends = |command: &str| {
        let mut speakers = converge(&star, &system);
        system.run(command);
        speakers[0].last_words()
    };
    assert_eq!(ends("systemctl restart weir"), None);
    star.host().write(
        "/run/units/off.target",
        "[Unit]\nDefaultDependencies=no\nRequires=shutdown.target\nAfter=shutdown.target",
    );
    assert_eq!(ends("systemctl daemon-reload; systemctl start off.target").unwrap()[..2], [6, 2]);
}

/// Commits the checkout's files to a repository elsewhere, and installs from that without
/// optimising. The arguments are that place, and a directory for cargo to reuse.
const INSTALL: &str = r#"
mkdir "$1" "$1/source"
tar -c --exclude=./target --exclude=./.git --exclude-caches-all . | tar -x -C "$1/source"
cd "$1/source"
export GIT_CONFIG_GLOBAL=/dev/null
git init -q; git add -A; git -c user.name=lab -c user.email=lab@localhost commit -qm Weir
cd /
export CARGO_PROFILE_DEV_OPT_LEVEL=0 CARGO_PROFILE_DEV_DEBUG=false CARGO_INCREMENTAL=0
nice cargo install --locked --git "file://$1/source" weir --root "$1" --debug --no-track --target-dir "$2"
"#;

#[test]
fn cargo_installs_it_from_a_git_url_with_only_stable_rust() {
    let owner = workspace().metadata().unwrap();
    let directory = std::env::temp_dir().join(format!("weir-install-{}", fastrand::u64(..)));
    // The BPF linker is in cargo's own directory, which is left out.
    let path = format!("{}:/usr/bin:/bin", Path::new(env!("CARGO")).parent().unwrap().display());
    // Cargo takes a crate from git to be unchanged if it has built one of that name and version.
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join("install");
    let records = ["debug", "release"].map(|profile| target.join(profile).join(".fingerprint"));
    for record in records.iter().flat_map(std::fs::read_dir).flatten().flatten() {
        if record.file_name().to_string_lossy().starts_with("weir-") {
            std::fs::remove_dir_all(record.path()).unwrap();
        }
    }
    let mut install = Command::new("sh");
    install.args(["-ec", INSTALL, "install"]).arg(&directory).arg(target).current_dir(workspace());
    install
        .env("PATH", path)
        .env("HOME", env!("HOME"))
        .envs(option_env!("CARGO_HOME").map(|home| ("CARGO_HOME", home)));
    let output =
        install.env_remove("RUSTC_BOOTSTRAP").uid(owner.uid()).gid(owner.gid()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));

    let star = Star::new(2);
    let weir = Weir::start_with(star.host(), &star.config(), &directory.join("bin/weir"), &[]);
    std::fs::remove_dir_all(directory).unwrap();
    let mut speakers = star.speakers();
    Star::offer(&mut speakers, &WEIGHTS);
    star.wait_for(&weir, &WEIGHTS);
    assert_forwards(&star);
}
