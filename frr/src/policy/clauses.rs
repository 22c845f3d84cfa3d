//! The `match` and `set` lines of a route map.

use std::net::IpAddr;

use ipnet::IpNet;
use weir_bgp::text::join;
use weir_bgp::{Bandwidth, Bounded};
use weir_routing::config::IpVersion;
use weir_routing::policy::{
    Changes, Communities, Condition, Line as Item, Lines, PrefixRange, SetBandwidth, SetNextHop,
    Source,
};

use super::lists::{Flaw, Kind, Lists, anything, communities};
use crate::document::UNKNOWN;
use crate::interfaces::is_name;

/// Why a `match` adds nothing to a condition.
pub enum Miss {
    /// No route meets it.
    Never(String),
    /// It is not known which routes meet it.
    Unknown(String),
}

fn listed<T>(list: Result<T, Flaw>, name: &str) -> Result<T, Miss> {
    list.map_err(|flaw| {
        if flaw == Flaw::Undefined {
            Miss::Never(flaw.describe(name))
        } else {
            Miss::Unknown(flaw.describe(name))
        }
    })
}

fn known<T>(value: Option<T>) -> Result<T, Miss> {
    value.ok_or_else(|| Miss::Unknown(UNKNOWN.into()))
}

fn kind_of(word: &str) -> Kind {
    match word {
        "community" | "comm-list" => Kind::Standard,
        "large-community" | "large-comm-list" => Kind::Large,
        _ => Kind::Extended,
    }
}

/// Adds the words after a `match` to a condition.
pub fn add_match<'a>(to: &mut Condition, words: &[&'a str], lists: &Lists<'a>) -> Result<(), Miss> {
    let version = if words.first() == Some(&"ipv6") { IpVersion::V6 } else { IpVersion::V4 };
    match *words {
        ["ip" | "ipv6", "next-hop", "address", address] => {
            to.next_hop = Some(vec![
                PrefixRange::within(IpNet::from(known(address.parse::<IpAddr>().ok())?)).into(),
            ]);
        }
        ["ip" | "ipv6", what @ ("address" | "next-hop"), ref list @ ..] => {
            let lines = match *list {
                ["prefix-list", name] => listed(lists.prefixes(Kind::Prefix(version), name), name)?,
                [name] if name.parse::<IpAddr>().is_err() => {
                    listed(lists.prefixes(Kind::Access(version), name), name)?
                }
                _ => return known(None),
            };
            let place = if what == "address" { &mut to.prefix } else { &mut to.next_hop };
            match place
                .as_deref()
                .and_then(<[_]>::first)
                .map(|it| IpVersion::of(it.item.within.addr()))
            {
                Some(other) if other != version => {
                    return Err(Miss::Never("no route is of both IPv4 and IPv6".into()));
                }
                Some(_) => {
                    return Err(Miss::Unknown("a rule has only one list of this kind".into()));
                }
                None => *place = Some(lines),
            }
        }
        ["as-path", name] => to.as_path = Some(Lines(listed(lists.paths(name), name)?)),
        [size @ ("community" | "large-community" | "extcommunity"), name, ref how @ ..] => {
            let lines = listed(lists.communities(kind_of(size), name), name)?;
            let lines = lines
                .into_iter()
                .map(|line| known(matching(line, how)))
                .collect::<Result<Vec<_>, _>>()?
                .concat();
            *match kind_of(size) {
                Kind::Standard => &mut to.community,
                Kind::Large => &mut to.large_community,
                _ => &mut to.extended_community,
            } = Some(lines);
        }
        ["interface", name] if is_name(name) => to.interface = Some(vec![name.into()]),
        ["metric", value] => to.med = Some(known(value.parse().ok())?),
        ["local-preference", value] => to.local_preference = Some(known(value.parse().ok())?),
        ["origin", origin] => to.origin = Some(known(origin.parse().ok())?),
        ["source-protocol", "bgp"] => {
            to.source =
                Some(vec![Source::Announced, Source::Aggregate, Source::External, Source::Internal])
        }
        ["source-protocol", kind @ ("connected" | "static" | "kernel")] => {
            to.source = Some(vec![known(kind.parse().ok())?])
        }
        ["evpn", "route-type", kind] => {
            let named =
                (1..).zip(["ead", "macip", "multicast", "es", "prefix"]).find(|it| it.1 == kind);
            to.evpn_type = Some(vec![known(named.map(|it| Bounded(it.0)).or(kind.parse().ok()))?]);
        }
        _ => return known(None),
    }
    Ok(())
}

/// A line of a community list, as `exact-match` or `any` reads it.
fn matching(line: Item<Communities>, how: &[&str]) -> Option<Vec<Item<Communities>>> {
    let with = |item| Item { is_denied: line.is_denied, item };
    Some(match (&line.item, how) {
        (_, []) | (Communities::Like(_), ["exact-match"]) => vec![line],
        (Communities::These(all), ["exact-match"]) => {
            let sorted = std::collections::BTreeSet::from_iter(all);
            vec![with(Communities::Like(format!("^{}$", join(sorted, " ")).parse().ok()?))]
        }
        (Communities::These(all), ["any"]) if !line.is_denied => {
            all.iter().map(|&it| with(it.into())).collect()
        }
        _ => return None,
    })
}

/// A number, or with a sign what is added to one.
fn number(word: &str, (absolute, relative): (&mut Option<u32>, &mut Option<i64>)) -> Option<()> {
    match word.starts_with(['+', '-']) {
        true => *relative = Some(word.parse().ok()?),
        false => *absolute = Some(word.parse().ok()?),
    }
    Some(())
}

/// Adds the words after a `set` to some changes. `None` if they cannot be translated.
pub fn add_set<'a>(to: &mut Changes, words: &[&'a str], lists: &Lists<'a>) -> Option<()> {
    match *words {
        ["local-preference", value] => {
            number(value, (&mut to.local_preference, &mut to.add_local_preference))?
        }
        ["metric", value] => number(value, (&mut to.med, &mut to.add_med))?,
        ["weight", value] => to.weight = Some(value.parse().ok()?),
        ["origin", origin] => to.origin = Some(origin.parse().ok()?),
        ["aigp-metric", value] => to.aigp = Some(value.parse().ok()?),
        ["as-path", "prepend", "last-as", count] => to.repeat_first_as = Some(count.parse().ok()?),
        ["as-path", "prepend", ref all @ ..] if all.len() <= 32 => {
            to.prepend = all.iter().map(|it| it.parse().ok()).collect::<Option<_>>()?
        }
        ["as-path", "exclude", "all"] => to.remove_asns = vec!["1-4294967295".parse().ok()?],
        ["as-path", "exclude", ref all @ ..] => {
            to.remove_asns = all.iter().map(|it| it.parse().ok()).collect::<Option<_>>()?
        }
        ["extcommunity", "bandwidth", value, ref transitivity @ ..] => {
            to.bandwidth_transitive = match transitivity {
                [] => None,
                ["non-transitive"] => Some(false),
                _ => return None,
            };
            to.bandwidth = Some(match value {
                "cumulative" | "num-multipaths" => value.parse().ok()?,
                _ => SetBandwidth::Fixed(Bandwidth::from_bits(
                    f64::from(value.parse::<u32>().ok()?) * 1e6,
                )?),
            });
        }
        ["extcommunity", "color", color] => to.color = Some(color.parse().ok()?),
        [size @ ("community" | "large-community" | "extcommunity"), ref all @ ..] => {
            let (kind, listed) = (kind_of(size), all.strip_suffix(&["additive"]).unwrap_or(all));
            if all != ["none"] {
                to.add_communities.extend(communities(kind, listed)?);
            }
            if all == ["none"] || listed == all && kind != Kind::Extended {
                *removals(to, kind) = vec![Communities::Like(anything()?).into()];
            }
        }
        [size @ ("comm-list" | "large-comm-list" | "extended-comm-list"), name, ref rest @ ..]
            if matches!(rest, [] | ["delete"]) =>
        {
            match lists.communities(kind_of(size), name) {
                Ok(lines) => removals(to, kind_of(size)).extend(lines),
                Err(flaw) => (flaw == Flaw::Undefined).then_some(())?,
            }
        }
        ["ip" | "ipv6", "next-hop", "peer-address"] => to.next_hop = Some(SetNextHop::Peer),
        ["ip", "next-hop", value] | ["ipv6", "next-hop", "global", value] => {
            to.next_hop = Some(value.parse().ok()?)
        }
        // Weir uses a global next hop wherever it is on the link.
        ["ipv6", "next-hop", "prefer-global"] => {}
        _ => return None,
    }
    Some(())
}

/// The list of the communities of one size that are removed.
pub fn removals(of: &mut Changes, kind: Kind) -> &mut Vec<Item<Communities>> {
    match kind {
        Kind::Standard => &mut of.remove_communities,
        Kind::Large => &mut of.remove_large_communities,
        _ => &mut of.remove_extended_communities,
    }
}
