//! `weir top`, in tmux.

use weir_lab::{Star, Stream, TARGETS, contained, eventually, parse, until, weir_binary, words};

/// The share and the length of the bar on each line with a word.
fn bars(screen: &str, word: &str) -> Vec<(f64, f64)> {
    let bar = |line: &str| {
        let (share, bar) = line.split_once(word)?.1.split_once('%')?;
        Some((parse(share.trim()), bar.trim().chars().count() as f64))
    };
    screen.lines().filter_map(bar).collect()
}

#[test]
fn it_draws_shares_rates_sessions_and_reasons_and_restores_the_terminal() {
    let mut star = Star::new(2);
    star.forwarding = "mode = 'packet'".into();
    let (mut weir, _speakers) = star.start_with(&[100.0, 300.0]);
    assert!(weir.try_cli("top").unwrap_err().contains("needs a terminal"));

    let _server = contained("tmux", star.host(), "tmux -u -f /dev/null -S /run/tmux -D & wait");
    let try_tmux =
        |arguments: &str| star.host().try_run(&format!("tmux -u -N -S /run/tmux {arguments}"));
    let tmux = |arguments: &str| try_tmux(arguments).unwrap();
    let script = format!(
        "before=$(stty -g); '{}' top --interval 200ms; echo ended $?; [ $before = $(stty -g) ] && echo restored; sleep 300",
        weir_binary().display()
    );
    star.host().write("/run/top.sh", &script);
    eventually(|| try_tmux("new-session -d -x 100 -y 40 sh /run/top.sh"));
    let screen = || tmux("capture-pane -p");
    let shows = |text: &str| until(screen, |screen| words(screen).contains(text));
    shows("Weir: packet mode, 2 prefixes, 2 of 2 sessions up");
    assert!(words(&shows("1 prefix, idle")).contains("10.0.2.2 65002 established"));

    let stream = Stream::start(&star.uplink.near, 40.0, star.packet(TARGETS[0]), |_| 0);
    let is_near = |bars: Vec<(f64, f64)>| matches!(bars[..], [(a, short), (b, long), ..] if (a - 25.0).abs() < 3.0 && (b - 75.0).abs() < 3.0 && (long / short - 3.0).abs() < 0.5);
    let has_rate =
        |screen: &str| screen.lines().any(|line| line.starts_with("s1 ") && line.contains("M "));
    let picture = until(screen, |screen| {
        is_near(bars(screen, "measured")) && is_near(bars(screen, "wanted")) && has_rate(screen)
    });
    assert!(picture.contains("█") && picture.contains("the destination is this host"), "{picture}");

    drop(stream);

    tmux("resize-window -x 40 -y 6");
    assert!(!shows("GROUP").contains("PASSED"));
    tmux("send-keys End");
    until(screen, |screen| !screen.contains("GROUP"));
    tmux("resize-window -x 100 -y 40");
    weir.stop(nix::sys::signal::Signal::SIGTERM);
    shows("Out of date: no agent");
    weir.restart(&star.config());
    shows("0 of 2 sessions up");

    tmux("send-keys q");
    assert_eq!(words(&shows("restored")), "ended 0 restored");
}
