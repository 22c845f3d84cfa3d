//! Bringing a document's keys into the one spelling that the sections' types know.

use std::borrow::Cow;
use std::net::IpAddr;

use toml::Spanned;
use toml::de::{DeArray, DeTable, DeValue};

/// What is wrong, and where in the text.
pub type Fault = (usize, String);

/// A key, and its other names.
type Synonyms = (&'static str, &'static [&'static str]);

/// For each kind of table, the other names of its keys.
const SYNONYMS: [(&str, &[Synonyms]); 8] = [
    (
        "",
        &[
            ("neighbor", &["neighbour", "neighbors", "neighbours", "peer", "peers"]),
            ("group", &["groups", "peer-group"]),
            ("policy", &["policies", "route-map"]),
            ("static", &["static-route"]),
            ("aggregate", &["aggregate-address"]),
        ],
    ),
    (
        "router",
        &[
            ("id", &["router-id"]),
            ("asn", &["as", "local-as", "local-asn"]),
            ("announce", &["network", "networks"]),
        ],
    ),
    (
        "neighbor",
        &[
            ("remote-asn", &["remote-as", "peer-as", "peer-asn"]),
            ("local-address", &["update-source"]),
            ("group", &["peer-group"]),
            ("multihop", &["ebgp-multihop"]),
            ("hold-time", &["holdtime"]),
            ("allow-own-as", &["allowas-in"]),
            ("max-prefixes", &["maximum-prefix"]),
            ("families", &["family", "address-family", "address-families"]),
        ],
    ),
    ("ip-vrf", &[("neighbor", &["neighbour", "neighbors", "neighbours"])]),
    ("forwarding", &[("interfaces", &["interface", "ports"])]),
    ("interface", &[("addresses", &["address"]), ("bandwidth", &["speed"])]),
    (
        "match",
        &[
            ("med", &["metric"]),
            ("interface", &["interfaces"]),
            ("prefix", &["prefixes"]),
            ("community", &["communities"]),
        ],
    ),
    (
        "set",
        &[
            ("med", &["metric"]),
            ("local-preference", &["local-pref"]),
            ("prepend", &["as-path-prepend"]),
        ],
    ),
];

/// Renames the keys of a table of some kind, and of all in it. The document's own kind is empty.
pub fn respell(table: &mut DeTable<'_>, kind: &str) -> Result<(), Fault> {
    let synonyms = SYNONYMS.iter().filter(|it| it.0 == kind).flat_map(|it| it.1);
    for (key, mut value) in std::mem::take(table) {
        let (span, plain) = (key.span(), key.get_ref().to_ascii_lowercase().replace('_', "-"));
        let synonym = synonyms.clone().find(|it| it.1.contains(&&*plain));
        let name = synonym.map_or(plain, |it| it.0.into());
        match (kind, &*name, value.get_mut()) {
            // The keys of these are names that the operator has chosen.
            ("", "group" | "policy" | "interface", DeValue::Table(named)) => {
                let kind = if name == "group" { "neighbor" } else { &name };
                named.iter_mut().try_for_each(|(_, it)| respell_within(it.get_mut(), kind))?;
            }
            (.., within) => respell_within(within, &name)?,
        }
        if (kind, &*name) == ("", "neighbor") && value.get_ref().is_table() {
            let (span, mut all) = (value.span(), DeArray::new());
            all.push(value);
            value = Spanned::new(span, DeValue::Array(all));
        }
        if let Some(twin) = table.insert(Spanned::new(span.clone(), name.clone().into()), value) {
            let later = span.start.max(twin.span().start);
            return Err((later, format!("`{name}` is given twice, in two spellings")));
        }
    }
    if kind == "neighbor" { respell_neighbor(table) } else { Ok(()) }
}

fn respell_within(value: &mut DeValue<'_>, kind: &str) -> Result<(), Fault> {
    match value {
        DeValue::Table(table) => respell(table, kind),
        DeValue::Array(items) => {
            items.iter_mut().try_for_each(|it| respell_within(it.get_mut(), kind))
        }
        _ => Ok(()),
    }
}

/// Takes the values that other routers give a neighbour.
fn respell_neighbor(table: &mut DeTable<'_>) -> Result<(), Fault> {
    let text = |table: &DeTable<'_>, key| {
        table.get(key).and_then(|it| Some((it.span(), it.get_ref().as_str()?.trim().to_owned())))
    };
    if let Some((span, name)) =
        text(table, "local-address").filter(|it| it.1.parse::<IpAddr>().is_err())
    {
        return Err((
            span.start,
            format!("{name:?} is not an address; write the address itself, and not its interface"),
        ));
    }
    if let Some((span, name)) = text(table, "address")
        && let Some((address, interface)) = name.split_once('%')
    {
        if text(table, "interface").is_some_and(|it| it.1 != interface) {
            return Err((
                span.start,
                "the address names another interface than `interface` does".into(),
            ));
        }
        for (key, part) in [("address", address), ("interface", interface)] {
            let part = Spanned::new(span.clone(), DeValue::String(part.to_owned().into()));
            table.insert(Spanned::new(span.clone(), Cow::Borrowed(key)), part);
        }
    }
    match table.get("multihop").and_then(|it| it.get_ref().as_bool()) {
        Some(true) => table
            .get_mut("multihop")
            .into_iter()
            .for_each(|it| *it.get_mut() = DeValue::String("255".into())),
        Some(false) => _ = table.remove("multihop"),
        None => {}
    }
    Ok(())
}
