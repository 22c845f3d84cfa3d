//! Taking over from the last release, whose pins and state file are of the released formats.

use nix::sys::signal::Signal;
use weir_lab::{Star, TARGETS, Weir, released_binary, until};

#[test]
fn the_pins_of_the_last_release_are_adopted_and_no_flow_moves() {
    // Before Linux 6.3 that release sent to a veth only when it was told to.
    let always =
        ["s0", "s1", "s2"].map(|it| format!("[interface.{it}]\nredirect = 'always'\n")).concat();
    for forwarding in [always, "xdp-mode = 'generic'".into()] {
        let mut star = Star::new(3);
        star.forwarding = forwarding;
        let before = star.host().snapshot();
        let mut weir = Weir::start_with(star.host(), &star.config(), &released_binary(), &[]);
        let released = |arguments: &str| {
            star.host().run(&format!("'{}' {arguments}", released_binary().display()))
        };
        let mut speakers = star.speakers();
        // Buckets that are inexact and have a history are like no fresh table.
        for (weights, share) in [([900.0, 7.0, 50.0], "0.94"), ([317.0, 401.3, 799.0], "0.52")] {
            Star::offer(&mut speakers, &weights);
            for target in TARGETS {
                let is_ready = |text: &String| {
                    text.contains(&format!("\"programmed_share\": {share}"))
                        && !text.contains("unresolved")
                };
                until(|| released(&format!("explain {target} --json")), is_ready);
            }
        }
        star.undisturbed(|| {
            weir.stop(Signal::SIGTERM);
            weir = Weir::start(star.host(), &star.config());
            assert_eq!(weir.explain(TARGETS[0]).source.as_deref(), Some("stale"));
            speakers = star.speakers();
            Star::offer(&mut speakers, &[317.0, 401.3, 799.0]);
            speakers.iter_mut().for_each(|speaker| speaker.finish());
            weir.wait_until_caught_up();
        });
        assert_eq!(star.host().kernel_forwarded(), 0);
        assert!(!star.host().run("ip link").contains("xdpgeneric"));
        weir.cli("unload");
        assert_eq!(star.host().snapshot(), before);
    }
}
