//! Metrics and logs.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::Value;
use weir_lab::{
    Host, SERVICE_V4, Star, Stream, TARGETS, Weir, bgp, eventually, parse, until, weir_binary,
};

fn connect(host: &Host) -> TcpStream {
    host.enter(|| TcpStream::connect("127.0.0.1:9587")).unwrap()
}

fn request(host: &Host, text: &str) -> String {
    let (mut stream, mut answer) = (connect(host), Vec::new());
    stream.write_all(text.as_bytes()).unwrap();
    // What the server has not read resets the connection.
    let _ = stream.read_to_end(&mut answer);
    String::from_utf8(answer).unwrap()
}

fn scrape(host: &Host) -> String {
    request(host, "GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n")
        .split_once("\r\n\r\n")
        .unwrap()
        .1
        .into()
}

fn value(text: &str, series: &str) -> f64 {
    parse(text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')).expect(series))
}

#[test]
fn metrics_count_what_arrives_and_pass_promtool() {
    let mut star = Star::new(2);
    star.forwarding = "[metrics]\n[bmp]\naddress = '127.0.0.1'\nport = 1790".into();
    let (weir, mut speakers) = star.start_with(&[1.0, 3.0]);
    let host = star.host();
    let counts = star.send_flows(TARGETS[0], 1000).counts();
    // A port's count outlasts its next hops.
    speakers.iter_mut().for_each(|speaker| speaker.withdraw(SERVICE_V4));
    // `ip` gives up if Weir keeps resolving its neighbours again meanwhile.
    eventually(|| host.try_run("ip neighbour flush all"));
    let text = until(|| scrape(host), |text| value(text, "weir_bgp_prefixes") == 1.0);
    for (port, count) in counts.into_iter().enumerate() {
        assert_eq!(
            value(&text, &format!("weir_port_sent_packets_total{{port=\"s{port}\"}}")),
            count as f64
        );
    }
    assert_eq!(value(&text, "weir_neighbor_up{neighbor=\"10.0.1.2\"}"), 1.0);
    assert_eq!(value(&weir.cli("metrics"), "weir_bmp_up"), 0.0);
    assert!(host.run("ss -Hltn sport 9587").contains("127.0.0.1:9587"));
    host.write("/run/metrics", &text);
    host.run("promtool check metrics < /run/metrics");
}

#[test]
fn the_share_error_tells_a_lone_flow_from_many_though_groups_share_next_hops() {
    let mut star = Star::new(2);
    star.forwarding = "[metrics]".into();
    let (weir, mut speakers) = star.start_with(&[1.0, 1.0]);
    for (speaker, rate) in speakers.iter_mut().zip([1.0, 3.0]) {
        speaker.announce("10.99.1.0/24", &bgp::gigabits(rate));
    }
    star.wait_for_target(&weir, "10.99.1.1", &[1.0, 3.0]);
    let metric = |series: &str| value(&scrape(star.host()), series);
    let _many = Stream::of_short_flows(&star.uplink.near, 80.0, star.packet("10.99.1.1"));
    until(
        || metric("weir_port_measured_share_ratio{port=\"s1\"}"),
        |share| (share - 0.75).abs() < 0.02,
    );
    until(|| metric("weir_share_error_ratio"), |error| *error < 0.02);

    let _lone = Stream::start(&star.uplink.near, 80.0, star.packet(TARGETS[0]), |_| 0);
    until(|| metric("weir_share_error_ratio"), |error| (error - 0.5).abs() < 1e-6);
    let group = || weir.explain("10.99.1.1").group.unwrap();
    until(group, |group| {
        group.share_error() < Some(0.03) && (group.measured_rate.unwrap() / 80e6 - 1.0).abs() < 0.1
    });
}

#[test]
fn the_endpoint_is_off_by_default_and_survives_bad_clients() {
    let mut star = Star::new(1);
    let mut weir = Weir::start(star.host(), &star.config());
    assert_eq!(star.host().run("ss -Hltn not sport 179"), "");
    star.forwarding = "[metrics]".into();
    assert!(weir.reload(&star.config()).unwrap_err().contains("restart"));
    weir.cli("unload");
    weir.process.wait();
    let taken = star.host().enter(|| std::net::TcpListener::bind("127.0.0.1:9587")).unwrap();
    star.host().assert_refuses("", &star.config(), &["127.0.0.1:9587", "[metrics]"]);
    drop(taken);
    star.host().wait_for_no_listener();

    let _weir = Weir::start(star.host(), &star.config());
    let _silent: Vec<_> = (0..20).map(|_| connect(star.host())).collect();
    assert!(request(star.host(), "GET / HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 404"));
    assert!(request(star.host(), "\0\0\0\r\n\r\n").starts_with("HTTP/1.1 400"));
    assert!(!request(star.host(), &format!("GET /{}", "a".repeat(20_000))).contains("200"));
    assert!(scrape(star.host()).contains("weir_build_info"));
}

#[test]
fn each_line_of_a_json_log_is_an_object_with_its_subject() {
    let star = Star::new(1);
    let weir =
        Weir::start_with(star.host(), &star.config(), &weir_binary(), &["--log-format", "json"]);
    let _speakers = star.speakers();
    let line: Value = parse(&weir.process.wait_for_log("established"));
    assert_eq!([&line["level"], &line["neighbor"]], ["INFO", "10.0.1.2"]);
    assert!(weir.process.log().lines().all(|line| parse::<Value>(line)["timestamp"].is_string()));
    let failure: Value = parse(&weir.cli("run --config /run/none --log-format json 2>&1 || true"));
    assert_eq!(failure["level"], "ERROR");
}
