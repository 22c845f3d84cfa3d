//! From text to a checked [`Config`].

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::reader::Reader;
use super::repair::repair;
use super::spelling::respell;
use super::validate::{Problem, idle_names, validate};
use super::{Config, ConfigError, Neighbor, nearest};
use crate::policy::{LinkError, link};

impl std::str::FromStr for Config {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        Self::with_warnings(text).map(|(config, _)| config)
    }
}

impl Config {
    /// Reads a configuration, and finds the names in it that match nothing.
    pub fn with_warnings(text: &str) -> Result<(Self, Vec<ConfigError>), ConfigError> {
        let parse =
            |text| DeTable::parse(text).map_err(|error| ConfigError::from_toml(text, &error));
        let strict = parse(text);
        match strict.is_err().then(|| repair(text)).flatten() {
            Some(repaired) => read(&repaired, parse(&repaired)?.into_inner()),
            None => read(text, strict?.into_inner()),
        }
    }
}

fn read(text: &str, mut document: DeTable<'_>) -> Result<(Config, Vec<ConfigError>), ConfigError> {
    if let Some(offset) = document.values().find_map(find_undecodable) {
        let cause = "this value is not valid UTF-8; save the file as UTF-8";
        return Err(ConfigError::at(text, offset, cause));
    }
    respell(&mut document, "").map_err(|(offset, cause)| ConfigError::at(text, offset, cause))?;
    let mut warnings = apply_groups(text, &mut document)?;
    let document = Spanned::new(0..0, DeValue::Table(document));
    let mut config = Config::deserialize(Reader::new("", &document))
        .map_err(|error| ConfigError::from_reader(text, error))?;
    let place = |Problem { path, cause }| ConfigError::at(text, locate(&document, &path), cause);
    validate(&config).map_err(place)?;
    link(&mut config.policies).map_err(|LinkError { policy, rule, key, cause }| {
        place(Problem { path: vec!["policy".into(), policy, rule.to_string(), key.into()], cause })
    })?;
    warnings.extend(idle_names(&config).into_iter().take(MAX_WARNINGS).map(place));
    warnings.sort_by_key(|warning| warning.line);
    Ok((config, warnings))
}

/// The most warnings of one kind. Each takes a pass over the text to find its line.
const MAX_WARNINGS: usize = 32;

fn find_undecodable(value: &Spanned<DeValue<'_>>) -> Option<usize> {
    match value.get_ref() {
        DeValue::String(text) if text.contains('\u{fffd}') => Some(value.span().start),
        DeValue::Array(items) => items.iter().find_map(find_undecodable),
        DeValue::Table(table) => table.values().find_map(find_undecodable),
        _ => None,
    }
}

/// Copies each group's keys into those of its members that lack them. The copies keep their
/// place in the file, so an error points at the line that set the value. Returns a warning
/// for each group without members.
fn apply_groups(text: &str, document: &mut DeTable<'_>) -> Result<Vec<ConfigError>, ConfigError> {
    let groups = match document.remove("group").map(|value| (value.span(), value.into_inner())) {
        None => DeTable::new(),
        Some((_, DeValue::Table(groups))) => groups,
        Some((span, _)) => return Err(ConfigError::at(text, span.start, "write `[group.NAME]`")),
    };
    for group in groups.values() {
        if let Some(nested) = group.get_ref().get("group") {
            return Err(ConfigError::at(text, nested.span().start, "a group cannot be in a group"));
        }
        Neighbor::deserialize(Reader::new("group.NAME", group))
            .map_err(|error| ConfigError::from_reader(text, error))?;
    }
    let mut unused: BTreeMap<&str, _> =
        groups.keys().map(|it| (&**it.get_ref(), it.span().start)).collect();
    let mut lists = Vec::new();
    for (key, value) in document.iter_mut() {
        match &**key.get_ref() {
            "neighbor" => lists.push(value),
            "evpn" => {
                let vrfs = tables(value).filter_map(|evpn| evpn.get_mut("ip-vrf")).flat_map(tables);
                lists.extend(vrfs.filter_map(|vrf| vrf.get_mut("neighbor")));
            }
            _ => {}
        }
    }
    for neighbor in lists.into_iter().flat_map(tables) {
        let Some(name) = neighbor.remove("group") else { continue };
        let wanted = name.get_ref().as_str().unwrap_or_default();
        let group = groups.get(wanted).and_then(|group| group.get_ref().as_table());
        let missing = || {
            let guess = nearest(wanted, groups.keys().map(|it| &**it.get_ref()));
            let guess = guess.map(|it| format!("; did you mean {it:?}?")).unwrap_or_default();
            format!("there is no `[group.{}]`{guess}", wanted.escape_debug())
        };
        unused.remove(wanted);
        let group = group.ok_or_else(|| ConfigError::at(text, name.span().start, missing()))?;
        // A member's own password, in either form, takes the place of the group's.
        let is_password = |key: &Spanned<Cow<'_, str>>| key.get_ref().starts_with("password");
        let has_own = neighbor.keys().any(is_password);
        for (key, value) in group.iter().filter(|(key, _)| !(has_own && is_password(key))) {
            neighbor.entry(key.clone()).or_insert_with(|| value.clone());
        }
    }
    let warn = |(name, offset)| {
        ConfigError::at(text, offset, format!("no neighbour has group = {name:?}"))
    };
    Ok(unused.into_iter().take(MAX_WARNINGS).map(warn).collect())
}

/// The tables that a value is, or is a list of.
fn tables<'a, 'i>(
    value: &'a mut Spanned<DeValue<'i>>,
) -> impl Iterator<Item = &'a mut DeTable<'i>> {
    let items = match value.get_mut() {
        DeValue::Array(items) => items.iter_mut().map(Spanned::get_mut).collect(),
        one => vec![one],
    };
    items
        .into_iter()
        .filter_map(|it| if let DeValue::Table(table) = it { Some(table) } else { None })
}

/// The offset of the value at `path`, or of the nearest thing that holds it.
fn locate(document: &Spanned<DeValue<'_>>, path: &[String]) -> usize {
    let mut here = document;
    for step in path {
        let within = match (here.get_ref(), step.parse::<usize>()) {
            (DeValue::Array(items), index) => index.ok().and_then(|it| items.get(it)),
            // One table stands for a list of one.
            (value, index) => value.get(step.as_str()).or((index == Ok(0)).then_some(here)),
        };
        let Some(within) = within else { break };
        here = within;
    }
    here.span().start
}
