//! What someone who is used to FRR types, against a running agent.

use weir_lab::{SERVICE_V4, Star, until};

#[test]
fn frrs_commands_answer_as_weirs_own_do() {
    let star = Star::new(2);
    let (weir, mut speakers) = star.start_with(&[100.0, 300.0]);
    let has = |command: &str, parts: &[&str]| {
        let text = weir.cli(command).split_whitespace().collect::<Vec<_>>().join(" ");
        parts.iter().for_each(|part| assert!(text.contains(part), "{command}: {part}: {text}"));
    };
    has("show bgp summary", &["10.0.1.2", "10.0.2.2", "established"]);
    for command in ["show route", "show routes 10.99.7.7", "show ip bgp 10.99.7.7"] {
        has(command, &[SERVICE_V4, "100G", "300G", "75.00%"]);
    }
    has("show ip route", &[SERVICE_V4, "10.0.1.2", "10.0.0.0/24"]);
    assert!(!weir.cli("show ip route").contains("fd99"));
    has("show ip route connected", &["10.0.0.0/24"]);
    assert!(!weir.cli("show ip route connected").contains(SERVICE_V4));
    has(
        "show neighbor 10.0.1.2",
        &["hold time 90s", "four-byte AS", "open 1 1", "Last error none"],
    );
    has("show advertised 10.0.2.2", &["bandwidth:"]);
    has("show running-config", &["asn = 65000", "hold-time"]);
    has(&format!("check {}", weir_lab::Weir::CONFIG), &["asn = 65000"]);
    weir.assert_schema("status", "status");
    weir.assert_schema("fib", "show fib");

    weir.cli("clear all");
    for speaker in &mut speakers {
        assert_eq!(speaker.last_words().unwrap()[..2], [6, 4]);
    }
    until(|| weir.cli("show neighbors 10.0.2.2"), |text| text.contains("the operator reset it"));
}

#[test]
fn status_is_one_screen_that_names_what_is_wrong() {
    let star = Star::new(14);
    let (weir, _speakers) = star.start_with(&[1.0; 14]);
    until(|| weir.cli("status"), |text| text.ends_with("Nothing needs attention.\n"));
    star.links[13].unplug();
    weir.cli("drain 10.0.2.2");
    let text = until(|| weir.cli("status"), |text| text.contains("13 of 14 established"));
    assert!(text.lines().count() <= 24 && text.contains("14 of 15 up"), "{text}");
    let attention = text.split("Needs attention:").nth(1).unwrap();
    for name in ["10.0.14.2", "10.0.2.2", &star.links[13].near.interface] {
        assert!(attention.contains(name), "{text}");
    }
    assert!(weir.cli("explain 10.99.0.1").contains("drained"));
}
