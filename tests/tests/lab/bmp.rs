//! BMP, as pmacct reads it.

use std::io::Read;

use serde_json::{Value, json};
use weir_lab::evpn::{self, Vtep, target};
use weir_lab::{
    Host, Process, SERVICE_V4, SERVICE_V6, Star, bgp, contained, parse, prefixes, until,
};

const COLLECTOR: &str = "[bmp]\naddress = '127.0.0.1'\nport = 1790\nstatistics-interval = '1s'\n";

fn pmacct(host: &Host) -> Process {
    host.write("/run/bmp.log", "");
    host.write("/run/pmbmpd.conf", "bmp_daemon_ip: 127.0.0.1\nbmp_daemon_port: 1790\nbmp_daemon_msglog_file: /run/bmp.log\nbmp_daemon_msglog_output: json\n");
    contained("pmacct", host, "pmbmpd -f /run/pmbmpd.conf & wait")
}

/// Waits for a record with these fields.
#[track_caller]
fn heard(host: &Host, fields: Value) -> Value {
    let has = |record: &Value| {
        fields.as_object().unwrap().iter().all(|(key, value)| record[key] == *value)
    };
    let find = |log: &String| log.lines().filter_map(|line| line.parse().ok()).find(has);
    find(&until(|| host.read("/run/bmp.log"), |log| find(log).is_some())).unwrap()
}

#[test]
fn a_collector_gets_the_table_then_changes_and_all_again_when_it_returns() {
    let mut star = Star::new(2);
    star.forwarding = format!(
        "{COLLECTOR}[[policy.in]]\nmatch.prefix = ['10.66.0.0/16']\naction = 'reject'\n[[policy.in]]\nset.local-preference = 150"
    );
    star.neighbors.fill(format!("import = 'in'\n{}", evpn::FAMILIES));
    star.capabilities = evpn::FAMILY.into();
    let (mut weir, mut speakers) = star.start_with(&[1.0, 3.0]);
    let (host, pe) = (star.host(), Vtep(parse("10.99.0.1")));
    let route = pe.announcement(&speakers[0].path, &pe.per_evi(100), &[target(100)]);
    speakers[0].send(&route);

    for _ in 0..2 {
        let _collector = pmacct(host);
        heard(
            host,
            json!({"bmp_msg_type": "init", "bmp_init_info_sysdescr": concat!("Weir ", env!("CARGO_PKG_VERSION"))}),
        );
        heard(
            host,
            json!({"bmp_msg_type": "peer_up", "peer_ip": "10.0.2.2", "peer_asn": 65002, "local_ip": "10.0.2.1", "local_port": 179}),
        );
        heard(
            host,
            json!({"ip_prefix": SERVICE_V4, "peer_ip": "10.0.1.2", "as_path": "65001", "local_pref": 150, "is_post": 1}),
        );
        heard(
            host,
            json!({"ip_prefix": SERVICE_V6, "peer_ip": "10.0.2.2", "bgp_nexthop": "fd00:2::2"}),
        );
    }
    let _collector = pmacct(host);
    heard(host, json!({"ip_prefix": SERVICE_V6}));
    speakers[0].announce("10.66.0.0/16", &[]);
    speakers[0].announce("10.67.0.0/16", &bgp::attribute(0xc0, 8, &[0, 1, 0, 2]));
    speakers[0].withdraw(SERVICE_V4);
    heard(host, json!({"log_type": "update", "ip_prefix": "10.67.0.0/16", "comms": "1:2"}));
    heard(host, json!({"log_type": "withdraw", "ip_prefix": SERVICE_V4, "peer_ip": "10.0.1.2"}));
    heard(host, json!({"peer_ip": "10.0.1.2", "counter_type": 0, "counter_value": 1}));
    heard(host, json!({"peer_ip": "10.0.1.2", "counter_type": 7, "counter_value": 3}));
    assert!(
        !host
            .read("/run/bmp.log")
            .lines()
            .any(|line| line.contains("10.66.") && line.contains("\"update\""))
    );

    weir.cli("clear 10.0.1.2");
    heard(host, json!({"bmp_msg_type": "peer_down", "peer_ip": "10.0.1.2", "reason_type": 1}));
    speakers[1].send(&bgp::message(bgp::NOTIFICATION, &[6, 2]));
    heard(host, json!({"bmp_msg_type": "peer_down", "peer_ip": "10.0.2.2", "reason_type": 3}));
    speakers = star.speakers();
    speakers[1].announce("10.68.0.0/16", &[]);
    heard(host, json!({"ip_prefix": "10.68.0.0/16"}));
    speakers.clear();
    heard(host, json!({"bmp_msg_type": "peer_down", "peer_ip": "10.0.2.2", "reason_type": 4}));
    weir.reload(&star.config().replace(COLLECTOR, "")).unwrap();
    heard(host, json!({"bmp_msg_type": "term"}));
}

#[test]
fn a_collector_that_stops_reading_is_dropped_and_holds_up_nothing() {
    let mut star = Star::new(1);
    star.forwarding = COLLECTOR.into();
    star.neighbors.fill(evpn::FAMILIES.into());
    star.capabilities = evpn::FAMILY.into();
    let listener = star.host().enter(|| std::net::TcpListener::bind("127.0.0.1:1790")).unwrap();
    let (weir, mut speakers) = star.start();
    let _deaf = listener.accept().unwrap();
    let pe = Vtep(parse("10.99.0.1"));
    let route = pe.announcement(&speakers[0].path, &pe.per_evi(100), &[target(100)]);
    speakers[0].send(&route);
    let large = bgp::attribute(0xc0, 250, &[0; 3800]);
    let prefixes = prefixes::consecutive(240, 12_000);
    prefixes.chunks(1).for_each(|one| speakers[0].announce_all(one, &large));
    weir.process.wait_for_log("does not keep up");
    until(|| weir.counters().bgp_prefixes, |count| *count == 12_000);

    // pmacct does not log EVPN routes, so the next collector looks for the bytes of one.
    let (mut next, _) = listener.accept().unwrap();
    next.set_read_timeout(Some(weir_lab::PATIENCE)).unwrap();
    let (wanted, mut header) = (pe.per_evi(100), [0; 6]);
    loop {
        next.read_exact(&mut header).unwrap();
        let mut body =
            vec![0; u32::from_be_bytes([header[1], header[2], header[3], header[4]]) as usize - 6];
        next.read_exact(&mut body).unwrap();
        if body.len() < 200 && body.windows(wanted.len()).any(|bytes| bytes == wanted) {
            break;
        }
    }
}
