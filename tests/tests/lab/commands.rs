//! The commands, and what they say when they cannot work.

use nix::sys::signal::Signal;
use serde_json::Value;
use weir::api::report::Hook;
use weir_lab::{Host, Star, TARGETS, Weir, kernel, parse, veth_hook, weir_binary};

#[test]
fn each_failure_to_start_gets_one_message_with_the_cure_and_changes_nothing() {
    let star = Star::new(2);
    let (host, config) = (star.host(), star.config());
    host.assert_refuses(
        "",
        &config.replace("passive", "pasive"),
        &["refused.toml: line 11", "`passive`"],
    );
    host.assert_refuses(
        "",
        &config.replace("\"s1\"", "\"eth9\""),
        &["no interface eth9", "[forwarding]", "s1"],
    );
    host.assert_refuses("", &config.replace("\"s1\"", "\"lo\""), &["lo is not an Ethernet"]);
    host.assert_refuses("setpriv --bounding-set=-all", &config, &["CAP_NET_ADMIN", "sudo"]);
    host.assert_refuses("setarch --uname-2.6", &config, &["too old", "5.18"]);
    host.assert_refuses(
        "",
        &config.replace("[router]", "[router]\npin-dir = '/etc'"),
        &["/etc holds files", "pin-dir"],
    );

    host.run("ip link add link s0 name macvlan type macvlan");
    let native = config.replace("\"client\"]", "\"macvlan\"]\nxdp-mode = 'native'");
    host.assert_refuses("", &native, &["macvlan: the driver refused XDP", "auto"]);

    let taken = host.enter(|| std::net::TcpListener::bind("0.0.0.0:179")).unwrap();
    host.assert_refuses("", &config, &["port 179 is in use", "other BGP daemon"]);
    drop(taken);
    host.wait_for_no_listener();

    let mut first = Weir::start(host, &config);
    host.assert_refuses("", &config, &["another agent is using /run/weir"]);
    let elsewhere = |keys: &str| {
        config
            .replace("[router]", &format!("[router]\nport = 1790\nrun-dir = '/run/other'\n{keys}"))
    };
    host.assert_refuses("", &elsewhere(""), &["another agent is using /sys/fs/bpf/weir"]);
    first.stop(Signal::SIGTERM);
    let other = elsewhere("pin-dir = '/sys/fs/bpf/other'");
    if veth_hook() == Hook::Xdp {
        host.assert_refuses("", &other, &["s0 already has an XDP program", "weir unload"]);
    }
    let in_tc = other.replace("[forwarding]", "[forwarding]\nxdp-mode = 'generic'");
    if kernel() >= (6, 6) {
        host.assert_refuses("", &in_tc, &["already has the tc program", "weir unload"]);
    } else {
        let _second = Weir::start(host, &in_tc.replace("run-dir = '/run/other'", ""));
        assert_eq!(
            host.run("tc filter show dev s0 ingress").matches("weir_port direct-action").count(),
            1
        );
    }
}

#[test]
fn check_needs_no_privilege_or_interface_and_prints_the_defaults() {
    let host = Host::new("laptop");
    let check = |config: &str| {
        host.write("/run/c.toml", config);
        host.weir("setpriv --bounding-set=-all", "check --config /run/c.toml")
    };
    let printed =
        check("[router]\nasn = '1.10'\nid = '192.0.2.1'\n[forwarding]\ninterfaces = ['eth9']")
            .unwrap();
    for line in [
        "asn = 65546",
        "run-dir = \"/run/weir\"",
        "pin-dir = \"/sys/fs/bpf/weir\"",
        "mode = \"flow\"",
    ] {
        assert!(printed.lines().any(|printed| printed == line), "{printed}");
    }
    assert_eq!(check(&printed), Ok(printed));
    assert!(check("[router]\nasn = 0").unwrap_err().contains("c.toml: line 2: AS 0 is reserved"));
}

#[test]
fn show_and_explain_print_text_and_json() {
    let star = Star::new(2);
    let (weir, _speakers) = star.start_with(&[100.0, 300.0]);
    let port = if veth_hook() == Hook::Xdp { "s0 native up xdp" } else { "s0 generic up tc" };
    for (command, text, pointer, value) in [
        ("show neighbors", "10.0.2.2 65002 established", "/1/session/asn", Value::from(65002)),
        (
            "show routes",
            "10.0.2.2 10.0.2.2 multipath 300G 75.00% 65002",
            "/0/paths/1/wanted_share",
            Value::from("0.75"),
        ),
        ("show groups", "fd00:2::2 s1 up 75.00% 75.00%", "/0/members/0/state", "up".into()),
        ("show counters", port, "/passed/mtu", 0.into()),
        (
            "explain 10.99.0.1",
            "300G link-bandwidth 75.00% 75.00%",
            "/prefix",
            "10.99.0.0/16".into(),
        ),
        ("explain fd99::/40", "matches fd99::/32, learned over BGP", "/group/buckets", 4.into()),
        ("explain 10.0.1.1", "(local)", "/passed", "local".into()),
        ("explain 10.98.0.1", "no route covers", "/prefix", Value::Null),
    ] {
        let printed = weir.cli(command);
        assert!(weir_lab::words(&printed).contains(text), "{printed}");
        let json: Value = parse(&weir.cli(&format!("{command} --json --run-dir /run/weir")));
        let found = json.pointer(pointer).unwrap();
        assert!(
            *found == value || found.as_f64().is_some_and(|share| value == format!("{share:.2}")),
            "{command}: {found}"
        );
    }
    let absent = weir.try_cli("show routes --run-dir /run/none");
    assert!(absent.unwrap_err().contains("no agent is running in /run/none"));
}

#[test]
fn unload_restores_the_host_whether_or_not_the_agent_runs() {
    for (is_running, pin_dir) in [(true, "/sys/fs/bpf/weir"), (false, "/run/pins")] {
        let mut star = Star::new(2);
        star.router = format!("pin-dir = '{pin_dir}'");
        star.host().run("ethtool -K s0 tx on; ip route add blackhole 10.95.0.0/16");
        let before = star.host().snapshot();
        let (mut weir, mut speakers) = star.start_with(&[1.0, 3.0]);
        assert_ne!(star.host().snapshot(), before);
        if !is_running {
            weir.stop(Signal::SIGKILL);
        }
        assert_eq!(weir.cli("unload"), "");
        assert_eq!(weir.process.wait().success(), is_running);
        assert_eq!(speakers[0].last_words(), is_running.then(|| vec![6, 2]));
        assert_eq!(star.host().snapshot(), before);
        star.host().run(&format!("! test -e {pin_dir}"));
        assert!(weir.cli("unload").contains("nothing to unload"));
    }
}

#[test]
fn packets_are_logged_on_request() {
    let star = Star::new(1);
    let weir = Weir::start_with(star.host(), &star.config(), &weir_binary(), &["--log-packets"]);
    let mut speakers = star.speakers();
    Star::offer(&mut speakers, &[1.0]);
    star.wait_for(&weir, &[1.0]);
    star.send(&[star.packet(TARGETS[0]).sized(777)]).assert_complete();
    weir.process.wait_for_log("777 bytes to next hop");
}
