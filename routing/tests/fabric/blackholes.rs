//! Next hops that resolve over a static blackhole.

use crate::SERVICE_V4;
use crate::bgp::{attribute, words};
use crate::star::Star;

const VICTIM: &str = "10.99.0.66/32";
const SINK: &str = "[[static]]\nprefix = '198.51.100.0/24'\ndiscard = 'blackhole'\n";

/// The metrics of the routes that the kernel is given for a prefix, besides BGP's.
fn discarding(star: &Star, prefix: &str) -> Vec<u32> {
    let all = star.network.node(0).fib.statics.keys();
    all.filter(|it| it.0.to_string() == prefix).map(|it| it.1).collect()
}

#[test]
fn a_blackholed_path_is_advertised_and_discards_while_it_is_the_best() {
    let mut star = Star::internal(&["", "", ""], &format!("{SINK}[kernel]\nmetric = 2000"));
    let state = |star: &Star| (discarding(star, VICTIM), star.network.shares(0, VICTIM).len());
    star.announce_via(0, VICTIM, "198.51.100.1", &[]);
    assert_eq!(state(&star), (vec![2001], 0));
    assert_eq!(star.attribute(2, VICTIM, 3).unwrap(), [198, 51, 100, 1]);
    star.announce(1, VICTIM, &[]);
    assert_eq!(state(&star), (vec![], 1), "a path that is as good delivers");
    star.announce_via(0, VICTIM, "198.51.100.1", &attribute(0x40, 5, &words(&[200])));
    assert_eq!(state(&star), (vec![2001], 0));

    star.reload("2000", "3000");
    assert_eq!(state(&star), (vec![3001], 0));
    star.reload("198.51.100.0/24", "198.51.101.0/24");
    assert_eq!(state(&star), (vec![], 1));
    star.reload(
        "198.51.101.0/24'\ndiscard = 'blackhole'",
        "198.51.100.0/24'\ndiscard = 'unreachable'",
    );
    star.reload("metric = 3000", "install = 'none'");
    assert_eq!(state(&star), (vec![], 0));
    star.reload("install = 'none'", "");
    assert_eq!(state(&star), (vec![2001], 0));
    (0..2).for_each(|at| star.hang_up(at));
    assert_eq!((state(&star), star.has(2, VICTIM)), ((vec![], 0), false));
}

#[test]
fn a_summary_of_the_networks_own_addresses_swallows_no_next_hop() {
    let anchor = "[[static]]\nprefix = '10.0.0.0/8'\ndiscard = true\n";
    let through = "[[static]]\nprefix = '172.16.0.0/12'\nvia = '10.94.0.1'\n";
    let mut star = Star::internal(&["", ""], &format!("{anchor}{through}# more"));
    let state =
        |star: &Star| (star.paths(SERVICE_V4)[0].verdict.name(), discarding(star, "172.16.0.0/12"));
    star.announce_via(0, SERVICE_V4, "10.94.0.1", &[]);
    assert_eq!(state(&star), ("unresolved", vec![]));
    star.reload("# more", "[[static]]\nprefix = '10.94.0.1/32'\ndiscard = true");
    assert_eq!(state(&star), ("best", vec![20]));
}

#[test]
fn blackholed_prefixes_that_cover_each_others_next_hops_come_to_rest() {
    let mut star = Star::internal(&["", ""], SINK);
    star.announce_via(0, "198.51.100.0/25", "198.51.100.129", &[]);
    assert_eq!(discarding(&star, "198.51.100.0/25"), [2001]);
    star.announce_via(0, "198.51.100.128/25", "198.51.100.1", &[]);
    let updates = star.updates(1);
    star.run(1000);
    assert_eq!((star.updates(1), star.network.node(0).fib.statics.len()), (updates, 1));
}
