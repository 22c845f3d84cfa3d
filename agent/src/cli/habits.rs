//! Taking the commands of FRR, and of routers like it, for Weir's own.

use std::ffi::OsString;

/// Rewrites a command line whose words are another router's. Any other is left as it is.
pub fn translate(all: Vec<OsString>) -> Vec<OsString> {
    let Some(texts) = all.iter().map(|it| it.to_str()).collect::<Option<Vec<_>>>() else {
        return all;
    };
    // The options that may stand anywhere are set aside. The words end at the first of the others.
    let (mut rest, mut words, mut options) =
        (texts.iter().copied().skip(1), Vec::new(), Vec::new());
    while let Some(word) = rest.next() {
        match word {
            "--run-dir" => options.extend([word].into_iter().chain(rest.next())),
            _ if word == "--json" || word.starts_with("--run-dir=") => options.push(word),
            _ if word.starts_with('-') => options.extend([word].into_iter().chain(&mut rest)),
            _ => words.push(word),
        }
    }
    if words.first().is_some_and(|it| ["show", "sh"].contains(it))
        && words.len() > 2
        && words.ends_with(&["json"])
    {
        words.pop();
        options.insert(0, "--json");
    }
    // The error for a command that Weir lacks names all its words, since the first may well be known.
    let phrase = words.get(1..).unwrap_or_default().join(" ");
    let is_foreign =
        matches!(words[..], ["show" | "sh", "ip" | "ipv6" | "bgp" | "evpn" | "bfd", ..]);
    let own = command(&words).filter(|it| !is_foreign || it.get(1) != words.get(1));
    let Some(own) = own.or(is_foreign.then(|| vec!["show", &phrase])) else { return all };
    texts[..1].iter().chain(&own).chain(&options).map(OsString::from).collect()
}

fn command<'a>(words: &[&'a str]) -> Option<Vec<&'a str>> {
    match words {
        ["show" | "sh", rest @ ..] => show(rest),
        ["clear", "ip", "bgp", rest @ ..] | ["clear", "bgp", rest @ ..] if !rest.is_empty() => {
            // Weir cannot choose sessions by their families, and all of them is not what is meant.
            Some(family(rest))
                .filter(|it| it.0.is_none() || it.1 != ["*"])
                .and_then(|it| clear(it.1))
        }
        ["clear", "neighbor" | "neighbour", rest @ ..] if !rest.is_empty() => clear(rest),
        ["clear", rest @ ..] => clear(rest),
        _ => None,
    }
}

/// Takes an address family off the front, and gives the filter that stands for it.
fn family<'a, 'b>(words: &'b [&'a str]) -> (Option<&'static str>, &'b [&'a str]) {
    match words {
        ["ipv4", "unicast", rest @ ..] | ["ipv4", rest @ ..] => (Some("0.0.0.0/0"), rest),
        ["ipv6", "unicast", rest @ ..] | ["ipv6", rest @ ..] => (Some("::/0"), rest),
        _ => (None, words),
    }
}

fn show<'a>(words: &[&'a str]) -> Option<Vec<&'a str>> {
    let subject = |all: &[&'a str]| Some([&["show"], all].concat());
    match *words {
        ["ip", "bgp", ref rest @ ..] | ["bgp", ref rest @ ..] => {
            bgp(rest).and_then(|it| subject(&it))
        }
        ["ip", "route" | "routes"] => subject(&["fib", "0.0.0.0/0"]),
        ["ipv6", "route" | "routes"] => subject(&["fib", "::/0"]),
        ["ip" | "ipv6", "route" | "routes", "bgp"] => {
            subject(&["routes", "--in-use", if words[0] == "ip" { "0.0.0.0/0" } else { "::/0" }])
        }
        [ip @ ("ip" | "ipv6"), "route" | "routes", "vrf", "default", ref rest @ ..] => {
            show(&[&[ip, "route"], rest].concat())
        }
        ["ip" | "ipv6", "route" | "routes", "vrf", "all"] => subject(&["tenant-routes"]),
        ["ip" | "ipv6", "route" | "routes", "vrf", name] => subject(&["tenant-routes", name]),
        ["ip" | "ipv6", "route", "vrf", name, to] if name != "all" && to.contains(['.', ':']) => {
            Some(vec!["explain", to, "--vrf", name])
        }
        [ip @ ("ip" | "ipv6"), "route", "vrf", name, "bgp" | "connected" | "static"] => {
            show(&[ip, "route", "vrf", name])
        }
        ["ip" | "ipv6", "route", "summary"] | ["status" | "summary"] => Some(vec!["status"]),
        [ip @ ("ip" | "ipv6"), "route", source @ ("static" | "connected" | "kernel")] => {
            Some([show(&[ip, "route"])?, vec!["--source", source]].concat())
        }
        ["ip" | "ipv6", "route" | "routes", to]
        | ["ip" | "ipv6", "route", to, "longer-prefixes"] => subject(&["fib", to]),
        ["running-config" | "run" | "config"]
        | ["ip" | "ipv6", "prefix-list", ..]
        | ["route-map", ..] => subject(&["config"]),
        ["version"] => Some(vec!["--version"]),
        ["bfd"] | ["bfd", "peers"] | ["bfd", "peers", "brief"] => subject(&["neighbors"]),
        ["interface" | "interfaces" | "ports"] | ["interface", _] => subject(&["counters"]),
        ["nexthop-group", ..] => subject(&["groups"]),
        ["evpn", "mac"]
        | ["evpn", "mac", "vni", "all"]
        | ["evpn", "mac", "vni", "all", "detail"] => subject(&["macs"]),
        ["evpn", "mac", "vni", vni] | ["evpn", "mac", "vni", vni, "detail"] => {
            subject(&["macs", vni])
        }
        ["evpn", "mac", "vni", "all", "mac", mac] => subject(&["macs", "--mac", mac]),
        ["evpn", "mac", "vni", vni, "mac", mac] => subject(&["macs", vni, "--mac", mac]),
        ["evpn", "es", ..] => subject(&["segments"]),
        ["neighbor" | "neighbors" | "neighbour" | "neighbours", _, _] => {
            bgp(words).and_then(|it| subject(&it))
        }
        _ => subject(words),
    }
}

/// What follows `show bgp`.
fn bgp<'a>(words: &[&'a str]) -> Option<Vec<&'a str>> {
    let words = [["vrf", "default"], ["vrf", "all"]]
        .iter()
        .find_map(|it| words.strip_prefix(it))
        .unwrap_or(words);
    let (filter, rest) = family(words);
    let filtered = |all: &[&'a str]| Some(all.iter().copied().chain(filter).collect());
    match *rest {
        ["summary" | "sum" | "summ"]
        | ["summary", "failed" | "established" | "wide"]
        | ["l2vpn", "evpn", "summary"] => Some(vec!["neighbors"]),
        ["l2vpn", "evpn", "es", ..] => Some(vec!["segments"]),
        ["l2vpn", "evpn"] | ["l2vpn", "evpn", "route"] => Some(vec!["evpn-routes"]),
        ["neighbor" | "neighbors" | "neighbour" | "neighbours", ref rest @ ..] => match *rest {
            [] | [_] => Some([&["neighbors"], rest].concat()),
            [name, "advertised-routes"] => filtered(&["advertised", name]),
            [name, "routes" | "received-routes"] => filtered(&["received", name]),
            _ => None,
        },
        [] => filtered(&["routes"]),
        ["community", community] => filtered(&["routes", "--community", community]),
        ["regexp", pattern] => filtered(&["routes", "--as-path", pattern]),
        ["nexthop"] => Some(vec!["groups"]),
        [to] | [to, "longer-prefixes"] if to.contains(['.', ':']) => Some(vec!["routes", to]),
        _ => None,
    }
}

fn clear<'a>(words: &[&'a str]) -> Option<Vec<&'a str>> {
    let (&name, how) = words.split_first()?;
    let refresh: &[_] = match how {
        [] => &[],
        ["soft"] => &["--refresh=both"],
        ["soft", "in"] | ["in"] => &["--refresh=in"],
        ["soft", "out"] | ["out"] => &["--refresh=out"],
        _ => return None,
    };
    Some([&["clear", if name == "*" { "all" } else { name }], refresh].concat())
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::cli::arguments::Cli;

    #[test]
    fn another_routers_commands_become_weirs() {
        for (typed, meant) in [
            ("show bgp summary", "show neighbors"),
            (
                "--run-dir /a sh ip bgp ipv4 unicast summary json",
                "show neighbors --json --run-dir /a",
            ),
            ("show bgp ipv6", "show routes ::/0"),
            ("show ip bgp 10.0.0.1 --json", "show routes 10.0.0.1 --json"),
            ("show bgp ipv4 neighbors eth1 advertised-routes", "show advertised eth1 0.0.0.0/0"),
            ("show neighbor eth1 routes", "show received eth1"),
            ("show ip route", "show fib 0.0.0.0/0"),
            ("show ip route vrf default", "show fib 0.0.0.0/0"),
            ("show ipv6 route fd00::1", "show fib fd00::1"),
            ("show bgp vrf all summary failed", "show neighbors"),
            ("show ip route static", "show fib 0.0.0.0/0 --source static"),
            ("show ip route vrf red", "show tenant-routes red"),
            ("show ip route vrf red 10.0.0.1", "explain 10.0.0.1 --vrf red"),
            ("show ip route vrf all bgp", "show tenant-routes"),
            ("show evpn mac vni all mac 02:00:00:00:00:01", "show macs --mac 02:00:00:00:00:01"),
            ("show evpn mac vni all", "show macs"),
            ("show evpn mac vni 10 mac 02:00:00:00:00:01", "show macs 10 --mac 02:00:00:00:00:01"),
            ("show ip prefix-list", "show config"),
            ("show running-config", "show config"),
            ("clear bgp * soft in", "clear all --refresh=in"),
            ("clear ip bgp 10.0.0.1", "clear 10.0.0.1"),
            // A neighbour may have any name.
            ("clear bgp", "clear bgp"),
            ("show neighbors json", "show neighbors --json"),
            ("clear eth1 --refresh in", "clear eth1 --refresh in"),
            ("show routes --community 1:1 10.0.0.0/8", "show routes --community 1:1 10.0.0.0/8"),
        ] {
            let words = translate(
                ["weir"].into_iter().chain(typed.split(' ')).map(OsString::from).collect(),
            );
            assert_eq!(words[1..].join(" ".as_ref()), meant);
            assert!(Cli::try_parse_from(words).is_ok(), "{meant}");
        }
    }

    #[test]
    fn a_command_that_weir_lacks_is_refused_by_its_name() {
        for (typed, named) in [
            ("show ip ospf", "'ip ospf'"),
            ("show bgp memory", "'bgp memory'"),
            ("clear bgp ipv6 *", "'ipv6'"),
        ] {
            let words = translate(
                ["weir"].into_iter().chain(typed.split(' ')).map(OsString::from).collect(),
            );
            assert!(
                Cli::try_parse_from(words).is_err_and(|it| it.to_string().contains(named)),
                "{typed}"
            );
        }
    }
}
