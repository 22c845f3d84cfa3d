//! Fitting any number of selections into a short list, by making some of them wider.

use std::iter::repeat;
use std::ops::RangeInclusive;

use ipnet::IpNet;
use weir_routing::net::{Selection, supernet};

/// At most `most` selections that hold every packet of `groups`. Each group is of one family and
/// has both prefixes throughout, and no two groups are merged.
pub fn fit<T: Copy>(groups: Vec<(Vec<Selection>, T)>, most: usize) -> Vec<(Selection, T)> {
    if groups.iter().map(|(members, _)| members.len()).sum::<usize>() <= most {
        let tagged = groups.into_iter().flat_map(|(all, tag)| all.into_iter().zip(repeat(tag)));
        return tagged.collect();
    }
    let mut clusters: Vec<_> =
        groups.into_iter().filter_map(|(members, tag)| Cluster::new(members, tag)).collect();
    while clusters.len() < most {
        let splittable = (0..clusters.len()).filter(|&at| clusters[at].members.len() > 1);
        let Some(widest) = splittable.max_by_key(|&at| clusters[at].host_bits()) else { break };
        let halves = clusters.remove(widest).split();
        clusters.splice(widest..widest, halves);
    }
    clusters.into_iter().map(|cluster| (cluster.hull, cluster.tag)).collect()
}

struct Cluster<T> {
    members: Vec<Selection>,
    /// The narrowest selection that holds them all.
    hull: Selection,
    tag: T,
}

impl<T: Copy> Cluster<T> {
    fn new(members: Vec<Selection>, tag: T) -> Option<Self> {
        Some(Self { hull: members.iter().cloned().reduce(join)?, members, tag })
    }

    fn host_bits(&self) -> u16 {
        let prefixes = [self.hull.source, self.hull.destination].into_iter().flatten();
        // The families take turns by how much of an address is open.
        let open = |it: IpNet| u16::from(it.max_prefix_len() - it.prefix_len());
        prefixes.map(|it| open(it) * (128 / u16::from(it.max_prefix_len()))).sum()
    }

    /// Divides the cluster where its destinations part, or else its sources, or else in the middle.
    fn split(self) -> impl Iterator<Item = Self> {
        let Self { mut members, hull, tag } = self;
        let sides: [fn(&Selection) -> Option<IpNet>; 2] = [|it| it.destination, |it| it.source];
        let parting =
            sides.into_iter().find(|side| members.iter().any(|it| side(it) != side(&hull)));
        let (first, second) = match parting {
            Some(side) if members.iter().any(|it| side(it) == side(&hull)) => {
                members.into_iter().partition(|it| side(it) == side(&hull))
            }
            Some(side) => {
                let lower =
                    side(&hull).and_then(|it| IpNet::new(it.addr(), it.prefix_len() + 1).ok());
                members.into_iter().partition(|it| {
                    lower.zip(side(it)).is_some_and(|(lower, own)| lower.contains(&own))
                })
            }
            None => (members.split_off(members.len() / 2), members),
        };
        [first, second].into_iter().filter_map(move |members| Self::new(members, tag))
    }
}

fn join(first: Selection, second: Selection) -> Selection {
    let supernet = |one: Option<IpNet>, other: Option<IpNet>| Some(supernet(one?, other?));
    let span = |one: RangeInclusive<u16>, other: RangeInclusive<u16>| {
        *one.start().min(other.start())..=*one.end().max(other.end())
    };
    Selection {
        source: supernet(first.source, second.source),
        destination: supernet(first.destination, second.destination),
        dscps: first.dscps | second.dscps,
        protocol: first.protocol.filter(|_| first.protocol == second.protocol),
        source_ports: span(first.source_ports, second.source_ports),
        destination_ports: span(first.destination_ports, second.destination_ports),
        ingress: first.ingress.filter(|_| first.ingress == second.ingress),
        barred: first.barred & second.barred,
        waived: first.waived | second.waived,
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    fn between(source: &str, destination: IpNet) -> Selection {
        Selection { source: source.parse().ok(), destination: Some(destination), ..Selection::ALL }
    }

    #[test]
    fn whatever_is_merged_stays_covered() {
        let mut random = fastrand::Rng::with_seed(14);
        for _ in 0..200 {
            let prefix = |random: &mut fastrand::Rng| {
                let address = Ipv4Addr::from(random.u32(..) & 0xff0f_00ff);
                IpNet::new_assert(address.into(), random.u8(..=32)).trunc()
            };
            let one = |random: &mut fastrand::Rng| Selection {
                source: Some(prefix(random)),
                destination: Some(prefix(random)),
                protocol: random.choice([None, Some(6), Some(17)]).unwrap(),
                destination_ports: random.u16(..100)..=random.u16(100..),
                ingress: random.choice([None, Some(0), Some(1)]).unwrap(),
                barred: random.u16(..) & 0xe0,
                ..Selection::ALL
            };
            let groups = [0, 1].map(|tag| {
                ((0..random.usize(..60)).map(|_| one(&mut random)).collect::<Vec<_>>(), tag)
            });
            let most = random.usize(2..40);
            let fitted = fit(groups.to_vec(), most);
            assert!(fitted.len() <= most);
            for (member, tag) in
                groups.iter().flat_map(|(members, tag)| members.iter().map(move |it| (it, tag)))
            {
                let covers = |wider: &Selection| {
                    let holds = |outer: Option<IpNet>, inner: Option<IpNet>| {
                        outer.unwrap().contains(&inner.unwrap())
                    };
                    let ports = &member.destination_ports;
                    holds(wider.source, member.source)
                        && holds(wider.destination, member.destination)
                        && [None, member.protocol].contains(&wider.protocol)
                        && [None, member.ingress].contains(&wider.ingress)
                        && wider.destination_ports.contains(ports.start())
                        && wider.destination_ports.contains(ports.end())
                        && wider.barred & !member.barred == 0
                };
                assert!(fitted.iter().any(|(wider, own)| own == tag && covers(wider)), "{member}");
            }
        }
    }

    #[test]
    fn a_thousand_hosts_and_one_source_take_in_nothing_far_from_them() {
        let hosts = (0..1000).map(|n| {
            between("0.0.0.0/0", IpNet::new_assert(Ipv4Addr::from(0x0a05_0000 + 7 * n).into(), 32))
        });
        let members = hosts.chain([between("10.9.0.1/32", "0.0.0.0/0".parse().unwrap())]).collect();
        let near: IpNet = "10.5.0.0/19".parse().unwrap();
        for (it, ()) in fit(vec![(members, ())], 16) {
            let is_the_source = it.source == "10.9.0.1/32".parse().ok();
            assert!(near.contains(&it.destination.unwrap()) || is_the_source, "{it}");
        }
    }
}
