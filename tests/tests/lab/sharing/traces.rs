//! What `weir unload` puts back.

use nix::sys::signal::Signal;
use weir_lab::{Star, Weir, released_binary};

/// A host whose owner has hardened it, and has one interface forward that is no port.
fn tuned() -> Star {
    let star = Star::new(1);
    star.host().run(
        "ip link add other type veth peer another; ip link add plain type veth peer simple
        sysctl -qw net.ipv4.conf.all.accept_redirects=0 net.ipv4.conf.other.forwarding=1 net.ipv6.conf.other.forwarding=1
        sysctl -qw net.ipv6.conf.another.accept_ra=0 net.ipv4.conf.default.forwarding=1
        ip -6 route add fd77::/64 dev s0 proto ra",
    );
    star
}

#[test]
fn every_setting_is_put_back_after_a_crash_and_a_rename() {
    let star = tuned();
    let (host, before) = (star.host(), star.host().snapshot());
    let mut weir = Weir::start(host, &star.config());
    assert_ne!(host.snapshot(), before);
    weir.stop(Signal::SIGKILL);
    host.run("ip link set plain name changed");
    weir.restart(&star.config());
    weir.stop(Signal::SIGKILL);
    let exchange = "ip link set other name between; ip link set changed name other; ip link set between name changed";
    host.run(exchange);
    // An agent that is killed while it saves its state leaves this.
    host.write("/run/weir/state.new", "{");
    weir.cli("unload");
    host.run(&format!("{exchange}; ip link set changed name plain"));
    assert_eq!(host.snapshot(), before);
}

#[test]
fn a_setting_that_the_owner_has_changed_since_stays() {
    let star = tuned();
    let weir = Weir::start(star.host(), &star.config());
    star.host()
        .run("sysctl -qw net.ipv4.fib_multipath_hash_policy=1 net.ipv4.conf.other.forwarding=0");
    weir.cli("unload");
    assert_eq!(star.host().run("sysctl -n net.ipv4.fib_multipath_hash_policy net.ipv4.conf.other.forwarding net.ipv4.ip_forward"), "1\n0\n0\n");
}

#[test]
fn what_the_last_release_changed_is_put_back_after_an_upgrade() {
    let star = Star::new(1);
    star.host().run(
        "ip link add other type veth peer another
        sysctl -qw net.ipv4.conf.all.accept_redirects=0 net.ipv4.conf.default.accept_redirects=0",
    );
    let before = star.host().snapshot();
    let mut weir = Weir::start_with(star.host(), &star.config(), &released_binary(), &[]);
    weir.restart(&star.config());
    weir.cli("unload");
    assert_eq!(star.host().snapshot(), before);
}

#[test]
fn an_agent_that_is_killed_as_it_changes_the_host_has_recorded_the_change() {
    let star = tuned();
    let (host, before) = (star.host(), star.host().snapshot());
    host.write(Weir::CONFIG, &star.config());
    // The agent is killed as soon as its log tells of the first change.
    host.run(&format!(
        "mkfifo /run/log; '{}' run --config {} 2>/run/log &
        exec 3</run/log; grep -q -m1 'set net/' <&3; kill -KILL $!; wait || true",
        weir_lab::weir_binary().display(),
        Weir::CONFIG
    ));
    host.weir("", "unload").unwrap();
    assert_eq!(host.snapshot(), before);
}
