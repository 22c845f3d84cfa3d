//! What zebra decides: which routes are installed, with which source, and how next hops resolve.

use std::collections::BTreeMap;

use toml::Value;
use weir_bgp::text::listed;
use weir_routing::config::{IpVersion, Kernel, Versions};
use weir_routing::policy::{Action, Rule};

use crate::document::Document;
use crate::host::Host;
use crate::origination::version;
use crate::output::{Output, texts};
use crate::policy::{Policies, Use, by_family, calling};
use crate::router::Router;
use crate::statics::EBGP;

pub fn translate<'a>(
    document: &'a Document<'a>,
    router: &Router<'a>,
    host: &Host,
    policies: &mut Policies<'a>,
    output: &mut Output,
) {
    let mut via_default = [!router.dialect.is_datacenter && router.dialect.is_since(9, 1); 2];
    // By IP version: the `table-map`, and the route maps of `ip protocol` for any protocol and for BGP.
    let (mut maps, mut installs) = ([[None; 3]; 2], true);
    for line in document.in_default_vrf().chain(router.lines.iter().copied()) {
        let at = |word| usize::from(word == "ipv6");
        match line.command() {
            (&[ip @ ("ip" | "ipv6"), "nht", "resolve-via-default"], is_on) => {
                via_default[at(ip)] = is_on
            }
            (
                &[ip @ ("ip" | "ipv6"), "protocol", protocol @ ("any" | "bgp"), "route-map", name],
                true,
            ) => {
                maps[at(ip)][1 + usize::from(protocol == "bgp")] = Some((name, line));
                if protocol == "any" {
                    line.note("the route map applies to BGP's routes, and not to static ones");
                }
            }
            (&["table-map", name], true) => {
                let Some(version) = version(line) else { continue };
                maps[version as usize][0] = Some((name, line));
            }
            (["bgp", "no-rib"], is_on) => installs = !is_on,
            (["bgp", "suppress-fib-pending"], is_on) => {
                output.set(&["kernel", "advertise-only-installed"], is_on)
            }
            _ => continue,
        }
        line.take();
    }
    if let Ok(value) = Value::try_from(Versions(via_default))
        && via_default != [false; 2]
    {
        output.set(&["router", "resolve-via-default"], value);
    }

    let metric = Kernel::default().metric.0;
    let overtaken = host.routes.keys().filter(|&&it| host.route_before(it, EBGP) > Some(metric));
    let overtaken = Vec::from_iter(overtaken);
    if !overtaken.is_empty() {
        document.advise(format!("the kernel's route to {} wins over BGP's in FRR, but its metric is above Weir's {metric}; to keep it in use, lower that or raise `metric` in [kernel]", listed(&overtaken, 8)));
    }

    let discarding = Vec::from_iter(host.discarding.iter().filter(|it| it.prefix_len() > 0));
    if !discarding.is_empty() {
        document.advise(format!("the kernel discards {}, which in FRR also blackholes any route with a next hop there; if that is its purpose, replace the kernel's route with a `[[static]]` that has `discard`", listed(&discarding, 8)));
    }

    let (mut chains, mut sources) = (Vec::new(), BTreeMap::new());
    for (version, [table, any, bgp]) in IpVersion::ALL.into_iter().zip(maps) {
        sources.extend(
            bgp.or(any)
                .and_then(|(name, _)| policies.source(name, version))
                .map(|it| (version, it)),
        );
        let filters = [table, bgp.or(any)].into_iter().flatten();
        let filters = filters.map(|(name, line)| {
            policies.route_map(name, Use { is_bare: true, ..Use::default() }, line)
        });
        let mut chain = Vec::from_iter(filters.filter(|name| name != "all").map(calling));
        chain.push(Rule {
            action: if installs { Action::Accept } else { Action::Reject },
            ..Rule::default()
        });
        chains.push((Some(version), chain));
    }
    let install = policies.add("install", by_family(chains));
    if install != "all" {
        output.set(&["kernel", "install"], install);
    }
    if !sources.is_empty() {
        output.set(&["kernel", "source"], texts(sources.values()));
    }
}
