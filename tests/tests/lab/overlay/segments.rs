//! DF elections against PEs whose routes are built from the RFCs' figures.

use weir_lab::frames::is_same;

use super::*;

const ES_IMPORT: Community = [6, 2, 0x11, 0x22, 0x33, 0x44, 0x55, 0x66];

/// This PE and the first other one on the segment, and a third that floods.
fn rig(keys: &str) -> Rig {
    let segment = format!(
        "[[evpn.segment]]\nesi = '00:11:22:33:44:55:66:77:88:99'\ninterfaces = ['client']\n{keys}"
    );
    let mut rig = Rig::new(&format!("df-wait = '0s'\n{}", bridged(&segment)));
    rig.attach(0, &[]);
    rig.announce(1, &pe(1).multicast(BRIDGE), &[target(BRIDGE)]);
    rig.speakers[0].send(&evpn::withdrawal(&[]));
    rig.speak_as(HOST);
    rig
}

impl Rig {
    /// Waits for the election among two PEs, and checks that only a DF delivers the third PE's broadcasts.
    #[track_caller]
    fn check_df(&self, df: &str) {
        until(
            || self.weir.segments().remove(0),
            |it| {
                it.pes.iter().flat_map(|pe| pe.df_tags).count() == 2
                    && it.local.as_ref().unwrap().df == Some(parse(df))
            },
        );
        self.weir.wait_for_way("blue", HOST_TEXT, &[("client", 1.0)]);
        let (sender, taps) =
            (Tap::sender(&self.star.links[0].far), [Tap::open(&self.star.uplink.near)]);
        let frame = |mac| {
            self.tunneled(
                PES[1],
                BRIDGE,
                &Packet { macs: ([2; 6], mac), ..self.to(mac).reversed() }.udp(18),
            )
        };
        let (broadcast, witness) = (frame([0xff; 6]), Tap::open(&self.star.uplink.near));
        if df == OWN {
            return deliver(&sender, &[broadcast], &taps).assert_complete();
        }
        sender.send(&broadcast);
        deliver(&sender, &[frame(HOST)], &taps).assert_complete();
        self.weir.wait_until_settled();
        assert!(!witness.drain().iter().any(|it| is_same(it, &broadcast)));
    }
}

#[test]
fn a_pe_without_the_circuit_is_no_candidate_only_if_all_ask_for_that() {
    let mut rig = rig("df-ac-influenced = true");
    let influenced = [6, 6, 0, 0x40, 0, 0, 0, 0];
    rig.speakers[0].wait_for_evpn(&Vtep(parse(OWN)).segment(), |found| {
        communities(found).contains(&influenced)
    });
    rig.announce(0, &pe(0).segment(), &[ES_IMPORT, influenced]);
    rig.check_df(OWN);
    rig.announce(0, &pe(0).per_evi(BRIDGE), &[target(BRIDGE)]);
    rig.check_df(PES[0]);
    rig.withdraw(&pe(0).per_evi(BRIDGE));
    rig.check_df(OWN);
    rig.announce(0, &pe(0).segment(), &[ES_IMPORT]);
    rig.check_df(PES[0]);
}

#[test]
fn the_lowest_preference_wins_and_then_the_lowest_address() {
    let mut rig = rig("df-algorithm = 'lowest-preference'\ndf-preference = 100");
    let lowest = |preference| [6, 6, 3, 0, 0, 0, 0, preference];
    rig.speakers[0].wait_for_evpn(&Vtep(parse(OWN)).segment(), |found| {
        communities(found).contains(&lowest(100))
    });
    for (preference, df) in [(101, OWN), (99, PES[0]), (200, OWN), (100, PES[0])] {
        rig.announce(0, &pe(0).segment(), &[ES_IMPORT, lowest(preference)]);
        rig.check_df(df);
    }
}
