//! What to tell someone whose key or value cannot be taken.

use super::reader::keys_of;
use super::{BandwidthRules, Evpn, Forwarding, Interface, Kernel, Multipath, Neighbor, Router};
use crate::policy::{Changes, Condition};

/// Keys of other routers that have no plain counterpart.
const FOREIGN: [(&[&str], &str); 12] = [
    (
        &["keepalive", "keepalive-time", "timers"],
        "keepalives are sent at a third of the hold time; in a neighbour or its group, write `hold-time = \"9s\"` for one every 3 s",
    ),
    (
        &["route-map", "policy", "prefix-list", "filter-list"],
        "write `[[policy.NAME]]`, and name it in a neighbour's `import` or `export`",
    ),
    (&["next-hop-self"], "in a neighbour, write `next-hop = \"self\"`"),
    (
        &["maximum-paths", "max-paths"],
        "write `max-paths-ebgp` or `max-paths-ibgp` in `[multipath]`",
    ),
    (&["multipath-relax"], "AS paths are relaxed by default; see `as-path` in `[multipath]`"),
    (&["activate"], "a neighbour's `families` are active"),
    (&["soft-reconfiguration"], "Weir asks for a route refresh instead, so leave it out"),
    (&["send-community"], "communities are always sent, unless an export policy removes them"),
    (
        &["extended-nexthop", "extended-next-hop"],
        "it is offered on every IPv6 session, so leave it out",
    ),
    (&["local-as", "local-asn"], "every session has the `asn` of `[router]`"),
    (&["hostname", "log"], "leave it out"),
    (&["vrf"], "BGP runs in the default VRF; a tenant's is an `[[evpn.ip-vrf]]`"),
];

/// The closest of some names to one that is not among them, if a slip of the hand explains the difference.
pub fn nearest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let distances = known.into_iter().map(|it| (strsim::damerau_levenshtein(typed, it), it));
    let (distance, closest) = distances.min_by_key(|(distance, _)| *distance)?;
    (distance <= (typed.len() / 4).clamp(1, 3)).then_some(closest)
}

/// For a key that a table with the `known` keys does not have.
pub fn for_unknown_key(key: &str, known: &[&str]) -> String {
    let places = [
        (keys_of::<Router>(), "`[router]`"),
        (keys_of::<Neighbor>(), "a `[[neighbor]]` or its `[group.NAME]`"),
        (keys_of::<Forwarding>(), "`[forwarding]`"),
        (keys_of::<Multipath>(), "`[multipath]`"),
        (keys_of::<BandwidthRules>(), "`[bandwidth]`"),
        (keys_of::<Kernel>(), "`[kernel]`"),
        (keys_of::<Interface>(), "an `[interface.NAME]`"),
        (keys_of::<Evpn>(), "`[evpn]`"),
        (keys_of::<Condition>(), "a policy's `match`"),
        (keys_of::<Changes>(), "a policy's `set`"),
    ];
    let is_in_rule = known.contains(&"match");
    let places = places.iter().skip(if is_in_rule { places.len() - 2 } else { 0 });
    let homes = Vec::from_iter(places.filter(|it| it.0.contains(&key)).map(|it| it.1));
    // `group` is taken out before serde sees the rest, so serde does not list it.
    let has_group = known.contains(&"neighbor") || known.contains(&"remote-asn");
    let known = || known.iter().copied().chain(has_group.then_some("group"));
    let longer = Vec::from_iter(known().filter(|it| it.starts_with(&format!("{key}-"))));
    let advice = match (FOREIGN.iter().find(|it| it.0.contains(&key)), nearest(key, known())) {
        (Some((_, advice)), _) => (*advice).into(),
        (_, Some(nearest)) => format!("the nearest valid key is `{nearest}`"),
        _ if !homes.is_empty() => format!("it belongs in {}", homes.join(", or in ")),
        _ if !longer.is_empty() => format!("write `{}`", longer.join("` or `")),
        _ if known().count() <= 16 => {
            format!("the keys here are `{}`", Vec::from_iter(known()).join("`, `"))
        }
        _ => "`weir check` prints the keys of a valid file with their defaults".into(),
    };
    format!("unknown key `{}`; {advice}", key.escape_debug())
}

/// For a key that takes `true` or `false`, and has something else.
pub fn for_flag(key: &str) -> String {
    let more = match key {
        "shutdown" => "; the words for the neighbour go in `shutdown-message`",
        "ttl-security" => "; the number of hops goes in `multihop`",
        "bfd" => "; the timers go in `bfd-interval` and `bfd-multiplier`",
        _ => "",
    };
    format!("`{key}` is true or false{more}")
}

/// For a key that takes text, and has `true` or `false`.
pub fn for_name(key: &str) -> String {
    match key {
        "import" | "export" | "originate" | "install" => {
            format!("`{key}` is \"all\", \"none\" or the name of a policy")
        }
        _ => format!("`{key}` takes text in quotes, and not true or false"),
    }
}
