//! Elections while links, sessions and the underlay come and go.

use weir_lab::frames::is_same;

use super::*;

fn by_preference(keys: &str) -> Site {
    let [a, b, c] = [100, 200, 300]
        .map(|it| format!("df-algorithm = 'preference'\ndf-preference = {it}\n{keys}"));
    Site::new([&a, &b, &c])
}

impl Site {
    fn role(&self, pe: usize) -> String {
        self.pod.pe(pe).segments().remove(0).local.unwrap().role
    }
}

#[test]
fn a_broadcast_from_behind_a_pe_that_stands_by_arrives_once() {
    let site = by_preference("mode = 'single-active'");
    assert_eq!((site.forwarder(&[1, 2, 3]), site.role(2)), (3, "standby".into()));
    let frames = site.roommate.packet([0xff; 6], "10.1.0.255").flows(5);
    assert_eq!(site.flood(&site.roommate.links[0].far, &frames), vec![vec![3, 4]; 5]);
}

#[test]
fn a_pe_that_the_underlay_has_lost_is_not_the_forwarder() {
    let mut site = Site::new([""; 3]);
    assert_eq!(site.forwarder(&[1, 2, 3]), 2);
    let config = site.pod.pe(2).config.clone();
    site.pod.pe_mut(2).reload(&config.replace("announce = ", "# ")).unwrap();
    for pe in [1, 3] {
        until(
            || site.pod.pe(pe).segments().remove(0).local.unwrap().df,
            |df| *df == Some(parse(Pod::vtep(1))),
        );
    }
    site.pod.settle();
    site.pod.pe(2).wait_for_sessions(1);
    let frames = site.neighbor.packet([0xff; 6], "10.1.0.255").flows(50);
    assert!(site.neighbor.send(&frames, &site.host).paths().iter().all(|&link| LINKS[link] == 1));
    site.pod.pe_mut(2).reload(&config).unwrap();
    site.pod.pe(0).wait_for_weights(Pod::vtep(2), &[("spine", 1.0)]);
    assert_eq!((site.forwarder(&[1, 2, 3]), site.flooder()), (2, 2));
}

#[test]
fn no_broadcast_returns_while_a_link_that_is_back_waits_for_the_election() {
    let mut site = by_preference("df-dont-preempt = true");
    site.reconfigure("df-wait = '0s'", "df-wait = '3s'");
    site.host.links[3].far.set("down");
    let forwarder = site.forwarder(&[1, 2]);
    site.host.links[3].far.set("up");
    until(|| site.role(3), |role| role == "waiting");
    let (taps, senders) = (
        site.host.taps(),
        Vec::from_iter(site.host.links.iter().map(|link| Tap::sender(&link.far))),
    );
    let mut sent = Vec::new();
    let speak = || {
        for sender in &senders {
            sent.push(site.host.packet([0xff; 6], "10.1.0.255").udp(18));
            sender.offer(sent.last().unwrap());
        }
        site.role(3)
    };
    until(speak, |role| role != "waiting");
    assert_eq!(site.forwarder(&[1, 2, 3]), forwarder);
    assert!(sent.len() > senders.len());
    assert!(!taps.iter().flat_map(Tap::drain).any(|seen| sent.iter().any(|it| is_same(it, &seen))));
}

#[test]
fn a_pe_whose_first_session_is_late_does_not_preempt() {
    let mut site = by_preference("df-dont-preempt = true");
    site.pod.pe(3).cli("unload");
    site.pod.pe_mut(3).process.wait();
    let view = |pe: usize| site.pod.pe(pe).segments().remove(0);
    let df = until(
        || view(1),
        |it| it.pes.len() == 2 && it.local.as_ref().unwrap().df == view(2).local.unwrap().df,
    )
    .local
    .unwrap()
    .df;
    let forwarder = (1..3).find(|&pe| df == Some(parse(Pod::vtep(pe)))).unwrap();
    site.pod.fabric.weir("spine").process.signal(Signal::SIGSTOP);
    let config = site.pod.pe(3).config.clone();
    site.pod.pe_mut(3).restart(&config);
    // With no `df-wait`, it is only for the routes that the PE can be waiting.
    site.pod.pe(3).process.wait_for_log("1 of its 1 ports here are up");
    site.pod.pe(3).wait_until_settled();
    assert_eq!(site.role(3), "waiting");
    site.pod.fabric.weir("spine").process.signal(Signal::SIGCONT);
    assert_eq!((site.forwarder(&[1, 2, 3]), site.flooder()), (forwarder, forwarder));
}

#[test]
fn a_new_preference_preempts_where_a_return_does_not() {
    let mut site = by_preference("df-dont-preempt = true");
    let before = site.forwarder(&[1, 2, 3]);
    let other = if before == 1 { 2 } else { 1 };
    let config = site
        .pod
        .pe(other)
        .config
        .replace(&format!("df-preference = {other}00"), "df-preference = 900");
    site.pod.pe_mut(other).reload(&config).unwrap();
    until(|| site.forwarder(&[1, 2, 3]), |&it| it == other);
    assert_eq!(site.flooder(), other);
}

/// Restarts a PE with one more neighbour, which never answers, so that the restart does not end.
fn restart_beside_a_dead_neighbour(site: &mut Site, pe: usize) {
    let dead = site.pod.fabric.link(&format!("pe{pe}"), "spine").far.with_host(9).v4;
    let config =
        site.pod.pe(pe).config.replace("[router]\n", "[router]\nrestart-timeout = '10m'\n");
    let neighbor = format!("[[neighbor]]\naddress = '{dead}'\nremote-asn = 64999\n");
    site.pod.pe_mut(pe).restart(&format!("{config}\n{neighbor}{}", weir_lab::evpn::FAMILIES));
}

#[test]
fn a_pe_that_restarts_beside_a_dead_neighbour_follows_a_mass_withdrawal() {
    let mut site = Site::new([""; 3]);
    site.stranger.converse(&site.host);
    site.wait_for([2.0, 1.0, 1.0]);
    restart_beside_a_dead_neighbour(&mut site, 0);
    site.host.links[3].far.set("down");
    site.wait_for_weights([2.0, 1.0, 0.0]);
    for (sender, packet) in site.packets() {
        sender.send(&packet.flows(1000), &site.host).assert_weights(&[1.0, 1.0, 1.0, 0.0]);
    }
    assert!(site.pod.pe(0).counters().restarting);
}

#[test]
fn a_pe_that_restarts_beside_a_dead_neighbour_takes_over_from_a_forwarder_that_fails() {
    let mut site = by_preference("");
    assert_eq!(site.forwarder(&[1, 2, 3]), 3);
    restart_beside_a_dead_neighbour(&mut site, 2);
    until(|| site.pod.pe(2).segments().remove(0).pes.len(), |&count| count == 3);

    site.host.links[3].far.set("down");
    until(|| site.role(2), |role| role == "df");
    let frames = site.neighbor.packet([0xff; 6], "10.1.0.255").flows(20);
    assert_eq!(site.neighbor.send(&frames, &site.host).paths(), [2; 20]);
    assert!(site.pod.pe(2).counters().restarting);
}
