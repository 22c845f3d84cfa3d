//! The configuration that is being written, and its text.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};

use serde::Serialize;
use toml::{Table, Value};

/// The sections in the order in which they are written.
const ORDER: [&str; 14] = [
    "router",
    "confederation",
    "forwarding",
    "interface",
    "multipath",
    "bandwidth",
    "kernel",
    "bmp",
    "group",
    "neighbor",
    "static",
    "aggregate",
    "evpn",
    "policy",
];
/// The keys that come first in their sections, in this order. The others follow by the alphabet.
const LEADING: [&str; 14] = [
    "asn",
    "id",
    "name",
    "vni",
    "vtep",
    "esi",
    "from",
    "prefix",
    "address",
    "range",
    "interface",
    "group",
    "remote-asn",
    "match",
];
/// The keys that come last, since a rule does these things in this order.
const TRAILING: [&str; 4] = ["set", "call", "action", "goto"];

/// The document.
#[derive(Default)]
pub struct Output {
    root: Table,
    /// What is said above the first section of a name.
    comments: BTreeMap<&'static str, String>,
}

/// A value that is written as its text.
pub fn text(value: impl Display) -> Value {
    value.to_string().into()
}

/// A list of such values.
pub fn texts(values: impl IntoIterator<Item = impl Display>) -> Value {
    Value::Array(values.into_iter().map(text).collect())
}

/// A table of some keys.
pub fn table<const N: usize>(keys: [(&str, Value); N]) -> Table {
    keys.into_iter().map(|(key, value)| (key.to_owned(), value)).collect()
}

/// The keys of a section, with its defaults.
pub fn keys(section: &impl Serialize) -> Table {
    Table::try_from(section).unwrap_or_default()
}

/// The keys of a table whose values differ from another's.
pub fn differences(table: Table, from: &Table) -> Table {
    let differing = table.into_iter().filter_map(|(key, value)| match (value, from.get(&key)) {
        (Value::Table(own), Some(Value::Table(other))) => {
            Some(differences(own, other)).filter(|it| !it.is_empty()).map(|it| (key, it.into()))
        }
        (value, other) => (Some(&value) != other).then_some((key, value)),
    });
    differing.collect()
}

impl Output {
    fn entry(&mut self, path: &[&str], new: Value) -> Option<&mut Value> {
        let (key, within) = path.split_last()?;
        let mut table = &mut self.root;
        for &name in within {
            table = table.entry(name).or_insert(Table::new().into()).as_table_mut()?;
        }
        Some(table.entry(*key).or_insert(new))
    }

    /// Sets the key at the end of a path of sections.
    pub fn set(&mut self, path: &[&str], value: impl Into<Value>) {
        self.entry(path, false.into())
            .into_iter()
            .zip([value.into()])
            .for_each(|(old, new)| *old = new);
    }

    /// Adds to the list at the end of such a path.
    pub fn push(&mut self, path: &[&str], value: impl Into<Value>) {
        self.entry(path, Value::Array(Vec::new()))
            .and_then(Value::as_array_mut)
            .map(|all| all.push(value.into()))
            .unwrap_or_default();
    }

    pub fn comment(&mut self, section: &'static str, comment: &str) {
        *self.comments.entry(section).or_default() +=
            &String::from_iter(comment.lines().map(|it| format!("# {it}\n")));
    }

    pub fn into_text(self, noted_lines: usize) -> String {
        let mut out = String::from(
            "# Weir's configuration, translated from FRR's. Read it through, then run `weir doctor`.\n",
        );
        if noted_lines > 0 {
            let _ = writeln!(
                out,
                "# The translation listed {noted_lines} of FRR's lines as not translated."
            );
        }
        for (name, value) in ORDER.iter().filter_map(|&name| Some((name, self.root.get(name)?))) {
            let mut comment = self.comments.get(name).map_or("", String::as_str);
            write_section(&mut out, name, value, &mut comment);
        }
        out
    }
}

fn is_section(key: &str, value: &Value) -> bool {
    let is_list = value.as_array().is_some_and(|all| all.first().is_some_and(Value::is_table));
    is_list || value.is_table() && !matches!(key, "match" | "set")
}

fn quoted(key: &str) -> String {
    let is_bare =
        !key.is_empty() && key.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    if is_bare { key.into() } else { text(key).to_string() }
}

fn write_section(out: &mut String, path: &str, value: &Value, comment: &mut &str) {
    let (tables, heading) = match value {
        Value::Array(all) => (&all[..], format!("[[{path}]]")),
        _ => (std::slice::from_ref(value), format!("[{path}]")),
    };
    for table in tables.iter().filter_map(Value::as_table) {
        // The keys of these are names, which may be anything.
        let has_names = matches!(path, "policy" | "group" | "interface");
        let (sections, mut own): (Vec<_>, Vec<_>) =
            table.iter().partition(|(key, value)| has_names || is_section(key, value));
        if !own.is_empty() || value.is_array() || sections.is_empty() {
            let _ = write!(out, "\n{}{heading}\n", std::mem::take(comment));
        }
        let place = |of: &[&str], key: &str| of.iter().position(|it| *it == key);
        own.sort_by_key(|(key, _)| {
            (place(&TRAILING, key), place(&LEADING, key).unwrap_or(LEADING.len()))
        });
        own.into_iter().for_each(|(key, value)| write_key(out, key, value));
        for (key, value) in sections {
            write_section(out, &format!("{path}.{}", quoted(key)), value, comment);
        }
    }
}

fn write_key(out: &mut String, key: &str, value: &Value) {
    let _ = match (value, format!("{key} = {value}")) {
        (Value::Table(table), _) => {
            return table.iter().for_each(|(own, it)| write_key(out, &format!("{key}.{own}"), it));
        }
        (Value::Array(all), line) if line.len() > 100 => {
            writeln!(
                out,
                "{key} = [\n{}]",
                String::from_iter(all.iter().map(|it| format!("    {it},\n")))
            )
        }
        (_, line) => writeln!(out, "{line}"),
    };
}
