//! The dashboard's queries and the alert rules, in a real Prometheus.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use weir::api::report::Hook;
use weir_lab::{
    Host, Process, Star, Stream, TARGETS, contained, eventually, parse, until, veth_hook, workspace,
};

fn shipped(name: &str) -> String {
    std::fs::read_to_string(workspace().join("packaging/monitoring").join(name)).unwrap()
}

/// A server that scrapes the host's agent often, and has these rules.
fn prometheus(host: &Host, rules: &str) -> Process {
    let config = json!({
        "global": {"scrape_interval": "200ms", "evaluation_interval": "200ms"},
        "rule_files": ["/run/alerts.yml"],
        "scrape_configs": [{"job_name": "weir", "static_configs": [{"targets": ["127.0.0.1:9587"]}]}],
    });
    host.write("/run/alerts.yml", rules);
    host.write("/run/prometheus.yml", &config.to_string());
    let script = "prometheus --config.file=/run/prometheus.yml --storage.tsdb.path=/run/tsdb --web.listen-address=127.0.0.1:9090 & wait";
    contained("Prometheus", host, script)
}

/// The series that an expression has now.
fn query(host: &Host, expression: &str) -> Vec<Value> {
    let command = format!("promtool query instant -o json http://127.0.0.1:9090 '{expression}'");
    serde_json::from_str(&eventually(|| host.try_run(&command))).unwrap()
}

#[test]
fn each_panel_has_data_and_alerts_follow_the_router() {
    let mut star = Star::new(2);
    star.forwarding = "[metrics]\n[bmp]\naddress = '127.0.0.1'\nport = 1790".into();
    let (mut weir, _speakers) = star.start_with(&[1.0, 3.0]);
    let (host, rules) = (star.host(), shipped("alerts.yml"));
    let metrics = weir.cli("metrics");
    for word in rules.split(|c: char| !c.is_alphanumeric() && c != '_') {
        assert!(!word.starts_with("weir_") || metrics.contains(&format!("TYPE {word} ")), "{word}");
    }
    let _server = prometheus(host, &rules);

    // Both are forwarded, and the second by the kernel.
    let flows = Stream::of_short_flows(&star.uplink.near, 60.0, star.packet(TARGETS[0]));
    host.run("ip route add 10.99.1.0/24 via 10.0.1.2 mtu 1400");
    let _passed = Stream::start(&star.uplink.near, 1.0, star.packet("10.99.1.1"), |_| 0);
    let dashboard = shipped("dashboard.json");
    let dashboard: Value =
        parse(&dashboard.replace("$__rate_interval", "5s").replace("$instance", "127.0.0.1:9587"));
    let panels = dashboard["panels"].as_array().unwrap();
    assert_eq!(panels.len(), 10);
    for target in panels.iter().flat_map(|panel| panel["targets"].as_array().unwrap()) {
        let expression = target["expr"].as_str().unwrap();
        until(|| (expression, query(host, expression)), |(_, series)| !series.is_empty());
    }
    drop(flows);

    // An alert is pending from the moment that its condition holds.
    let wait_for = |wanted: &[&str]| {
        let alerts = || {
            let series = query(host, "ALERTS");
            let name = |one: &Value| one["metric"]["alertname"].as_str().unwrap().to_owned();
            series.iter().map(name).collect::<BTreeSet<_>>()
        };
        // Where veths have no XDP, a running agent's ports are slow.
        let is_slow = veth_hook() == Hook::Tc && wanted != ["WeirAgentDown"];
        let wanted = wanted.iter().copied().chain(is_slow.then_some("WeirPortSlow"));
        let wanted: BTreeSet<_> = wanted.map(String::from).collect();
        until(alerts, |alerts| *alerts == wanted);
    };
    wait_for(&["WeirCollectorDown"]);
    star.links[1].far.set("down");
    wait_for(&["WeirCollectorDown", "WeirPortDown", "WeirSessionDown"]);
    weir.cli("drain 10.0.2.2");
    wait_for(&["WeirCollectorDown", "WeirPortDown"]);
    weir.stop(nix::sys::signal::Signal::SIGTERM);
    wait_for(&["WeirAgentDown"]);
}

/// Each series, with its values in health and in trouble, a minute apart in promtool's notation.
type Inputs<'a> = &'a [(&'a str, &'a str, &'a str)];

const CASES: [(&str, Inputs<'static>); 13] = [
    ("WeirAgentDown", &[("up{job='weir'}", "1x20", "0x20")]),
    (
        "WeirSessionDown",
        &[("weir_neighbor_up", "1x20", "0x20"), ("weir_neighbor_drained", "0x20", "0x20")],
    ),
    ("WeirSessionFlapping", &[("weir_neighbor_establishments_total", "1x10 2x10", "1+1x20")]),
    ("WeirPortDown", &[("weir_port_up", "1x20", "0x20")]),
    (
        "WeirPortSlow",
        &[
            ("weir_port_up", "1x20", "1x20"),
            ("weir_port_native", "1x20", "1x20"),
            ("weir_port_redirect", "1x20", "0x20"),
        ],
    ),
    (
        "WeirPortFull",
        &[
            ("weir_port_sent_bytes_total", "0+5000x20", "0+5700x20"),
            ("weir_port_bandwidth_bytes_per_second", "100x20", "100x20"),
        ],
    ),
    ("WeirPortRefusing", &[("weir_port_refused_packets_total", "7x20", "0+1x20")]),
    ("WeirBypassGrew", &[("weir_bypassed", "1x20", "1x10 2x10")]),
    ("WeirRouteOverruled", &[("weir_overruled_prefixes", "0x20", "1x20")]),
    ("WeirSharesOff", &[("weir_share_error_ratio", "0.05x20", "0.2x20")]),
    (
        "WeirTableFilling",
        &[("weir_table_used_slots", "80x20", "90x20"), ("weir_table_slots", "100x20", "100x20")],
    ),
    ("WeirTableFull", &[("weir_overflowed_prefixes", "0x20", "1x20")]),
    ("WeirCollectorDown", &[("weir_bmp_up", "1x20", "0x20")]),
];

#[test]
fn each_alert_fires_in_its_trouble_and_not_before() {
    let rules = shipped("alerts.yml");
    assert_eq!(rules.matches("- alert:").count(), CASES.len());
    let test = |alert: &str, inputs: Inputs<'_>, fires: bool| {
        let series = inputs.iter().map(|&(series, healthy, troubled)| {
            json!({"series": series, "values": if fires { troubled } else { healthy }})
        });
        let firing = json!({"labels": format!("{{alertname='{alert}'}}"), "value": 1});
        json!({
            "interval": "1m",
            "input_series": series.collect::<Vec<_>>(),
            "promql_expr_test": [{
                "expr": "count by (alertname) (ALERTS{alertstate='firing'})",
                "eval_time": "20m",
                "exp_samples": Vec::from_iter(fires.then_some(firing)),
            }],
        })
    };
    let tests = CASES.map(|(alert, inputs)| [false, true].map(|fires| test(alert, inputs, fires)));
    let host = Host::new("laptop");
    host.write("/run/alerts.yml", &rules);
    let file = json!({"rule_files": ["/run/alerts.yml"], "tests": tests.as_flattened()});
    host.write("/run/tests.yml", &file.to_string());
    assert!(host.run("promtool test rules /run/tests.yml").contains("SUCCESS"));
}
