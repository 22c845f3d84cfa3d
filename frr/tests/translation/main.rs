//! The translation, without FRR and without a host. The lab holds whole configurations against FRR itself.

mod filters;
mod forms;
mod mutations;
mod settings;
mod tenants;

use weir_bgp::text::join;
use weir_bgp::{AnyCommunity, Asn, Attributes, LinkBandwidthForm, SegmentKind, Transitivity};
use weir_frr::{Host, Link, Note, Translation, translate};
use weir_routing::config::{Config, Neighbor};
use weir_routing::policy::{Findings, Provenance, Source};
use weir_routing::work::Work;

/// The configurations that the lab runs in FRR.
const SAMPLES: [&str; 6] = [
    include_str!("../../../tests/tests/lab/frr/cumulus.conf"),
    include_str!("../../../tests/tests/lab/frr/sonic.conf"),
    include_str!("../../../tests/tests/lab/frr/kubernetes.conf"),
    include_str!("../../../tests/tests/lab/frr/containerlab.conf"),
    include_str!("../../../tests/tests/lab/frr/edge.conf"),
    include_str!("../../../tests/tests/lab/frr/evpn.conf"),
];

/// A router with one external neighbour, whose block is still open.
const ROUTER: &str = "frr version 10.3\nfrr defaults datacenter\nrouter bgp 65000
    bgp router-id 10.255.0.1\nneighbor 10.0.1.2 remote-as 65001\n";

fn port(name: &str, addresses: &[&str]) -> Link {
    let addresses = addresses.iter().map(|it| it.parse().unwrap()).collect();
    let mac = Some([2, 0, 0, 0, 0, name.len() as u8]);
    Link { name: name.into(), addresses, mac, can_be_port: true, ..Link::default() }
}

fn host() -> Host {
    let management = Link { has_default_route: true, ..port("eth0", &["192.0.2.9/24"]) };
    let loopback = Link { can_be_port: false, ..port("lo", &["10.255.0.1/32"]) };
    Host {
        links: vec![loopback, management, port("p1", &["10.0.1.1/24"]), port("p2", &[])],
        ..Host::default()
    }
}

/// A translation, as Weir reads it.
struct Translated {
    text: String,
    config: Config,
    notes: Vec<Note>,
}

impl Translated {
    #[track_caller]
    fn on(host: &Host, text: &str) -> Self {
        let Translation { text, notes } = translate(text, host).unwrap();
        Self { config: text.parse().unwrap(), text, notes }
    }

    /// [`ROUTER`] with more lines.
    #[track_caller]
    fn with(lines: &str) -> Self {
        Self::on(&host(), &format!("{ROUTER}{lines}"))
    }

    fn neighbor(&self) -> &Neighbor {
        self.config.neighbor("10.0.1.2").unwrap()
    }

    /// The lines that are listed.
    fn listed(&self) -> Vec<&str> {
        self.notes.iter().filter(|it| it.line.is_some()).map(|it| &*it.text).collect()
    }

    /// Whether a policy accepts a learned route: a prefix, then any AS numbers and communities.
    fn accepts(&self, policy: &str, route: &str) -> bool {
        self.outcome(policy, route, Source::External).is_some()
    }

    /// The route's next hop, if that is set, and then its AS path and communities, after a policy.
    fn outcome(&self, policy: &str, route: &str, source: Source) -> Option<String> {
        let (mut words, mut attributes) = (route.split(' '), Attributes::default());
        let prefix: ipnet::IpNet = words.next().unwrap().parse().unwrap();
        for word in words.rev() {
            match word.parse::<u32>() {
                Ok(asn) => attributes.as_path.prepend(SegmentKind::Sequence, Asn(asn)),
                Err(_) => {
                    let Ok(AnyCommunity::Standard(own)) = word.parse() else { panic!("{word}") };
                    attributes.communities.insert(0, own);
                }
            }
        }
        let route = (&attributes, Provenance { source, ..Provenance::default() });
        let policy = self.config.policy(policy);
        let accepted =
            policy.evaluate(prefix.into(), route, &mut Findings::default(), &Work::default())?;
        let (asn, transitivity) = (Asn(65000), Transitivity::Transitive);
        policy.apply(
            &accepted,
            &mut attributes,
            LinkBandwidthForm { asn, transitivity, extended_type: None },
            None,
        );
        let next_hop = policy.next_hop(&accepted).map(|it| format!("{it} ")).unwrap_or_default();
        Some(format!(
            "{next_hop}[{}] {}",
            attributes.as_path,
            join(attributes.communities.iter().map(|&it| AnyCommunity::Standard(it)), " ")
        ))
    }

    fn imports(&self, route: &str) -> bool {
        self.accepts(&self.neighbor().import, route)
    }

    fn exports(&self, route: &str) -> bool {
        self.accepts(&self.neighbor().export, route)
    }
}
