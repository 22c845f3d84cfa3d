//! The forms in which a configuration is saved, and the list of what is not translated.

use crate::*;

/// The output without its comments, which count the listed lines.
fn keys(text: &str) -> Vec<String> {
    let text = Translated::on(&host(), text).text;
    text.lines().filter(|it| !it.starts_with('#')).map(String::from).collect()
}

#[test]
fn the_way_in_which_a_file_was_saved_changes_nothing() {
    for sample in SAMPLES {
        let each = |change: fn(&str) -> String| String::from_iter(sample.lines().map(change));
        let is_closer = |line: &&str| line.trim().starts_with("exit") || line.trim() == "!";
        let is_needed = |line: &&str| !is_closer(line) || line.contains("address-family");
        let forms = [
            each(|line| format!("{line}\r\n")),
            each(|line| format!("{}\n", line.trim())),
            each(|line| format!("\t  {}  \n\n", line.replace(' ', " \t"))),
            each(|line| format!("! router bgp 1\n{line}\n  # neighbor 10.9.9.9 remote-as 9\n")),
            String::from_iter(sample.lines().filter(is_needed).map(|line| format!("{line}\n"))),
            format!("banner motd ^C\nrouter bgp 9 is elsewhere\n^C\n{sample}"),
            format!(
                "admin@leaf:~$ sudo vtysh\n\nHello, this is FRRouting (version 8.4.4).
                Copyright 1996-2005\n\nleaf# show running-config\n{sample}\nleaf# exit\n"
            ),
        ];
        for (number, form) in forms.iter().enumerate() {
            assert_eq!(keys(form), keys(sample), "form {number}:\n{form}");
        }
    }
}

#[test]
fn a_line_that_is_not_translated_is_listed_with_its_number_and_a_reason() {
    let translated = Translated::with(
        "bgp dampening\naddress-family ipv4 flowspec\nneighbor 10.0.1.2 activate
        exit-address-family\nexit\n\nrouter ospf\nnetwork 10.0.0.0/8 area 0",
    );
    let notes = Vec::from_iter(translated.notes.iter().map(Note::to_string));
    let only_bgp = "Weir speaks only BGP; leave this protocol's daemon and zebra running";
    let expected = [
        "line 6: `bgp dampening`: Weir has nothing like it".into(),
        "line 8: `neighbor 10.0.1.2 activate`: Weir does not have this address family".into(),
        format!("line 12: `router ospf`: {only_bgp}"),
        format!("line 13: `network 10.0.0.0/8 area 0`: {only_bgp}"),
    ];
    assert_eq!(notes, expected);
    assert!(translated.config.router.announce.is_empty());
}

#[test]
fn a_password_is_translated_and_never_listed() {
    let translated = Translated::with(
        "neighbor 10.0.1.2 password #s\"e'c\\ret\nneighbor 10.0.7.7 password other-secret
        exit\nenable password 8 third-secret\nkey chain K\nkey 1\nkey-string fourth-secret",
    );
    assert_eq!(translated.neighbor().password.as_ref().unwrap().expose(), b"#s\"e'c\\ret");
    assert_eq!(translated.listed().len(), 5);
    assert!(!format!("{:?}", translated.notes).contains("-secret"));
}

#[test]
fn a_file_that_is_not_frrs_is_refused() {
    for text in ["", "[router]\nasn = 1", "router bgp 1 vrf red"] {
        assert!(translate(text, &host()).unwrap_err().contains("no `router bgp`"), "{text}");
    }
    assert!(translate("!\nrouter bgp many", &host()).unwrap_err().starts_with("line 2: "));
    assert!(translate("router bgp 1", &Host::default()).unwrap_err().contains("router-id"));
}

#[test]
fn a_byte_that_was_not_utf_8_spoils_only_a_password() {
    let it = Translated::with("neighbor 10.0.1.2 description Z\u{fffd}rich");
    assert_eq!(it.neighbor().description.as_deref(), Some("Z?rich"));
    let text = format!("{ROUTER}neighbor 10.0.1.2 password Z\u{fffd}rich");
    assert!(translate(&text, &host()).unwrap_err().starts_with("line 6: "));
}
