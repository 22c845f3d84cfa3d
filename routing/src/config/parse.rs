//! From text to a checked [`Config`].

use std::borrow::Cow;

use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer, ValueDeserializer};

use super::validate::{Problem, validate};
use super::{Config, ConfigError, Neighbor};

impl std::str::FromStr for Config {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        let toml_error = |error| ConfigError::from_toml(text, &error);
        let mut document = DeTable::parse(text).map_err(toml_error)?;
        if let Some(offset) = document.get_ref().values().find_map(find_undecodable) {
            let cause = "this value is not valid UTF-8; save the file as UTF-8";
            return Err(ConfigError::at(text, offset, cause));
        }
        apply_groups(text, document.get_mut())?;
        let config = Self::deserialize(Deserializer::from(document.clone())).map_err(toml_error)?;
        validate(&config).map_err(|Problem { path, cause }| {
            ConfigError::at(text, locate(document.get_ref(), &path), cause)
        })?;
        Ok(config)
    }
}

fn find_undecodable(value: &Spanned<DeValue<'_>>) -> Option<usize> {
    match value.get_ref() {
        DeValue::String(text) if text.contains('\u{fffd}') => Some(value.span().start),
        DeValue::Array(items) => items.iter().find_map(find_undecodable),
        DeValue::Table(table) => table.values().find_map(find_undecodable),
        _ => None,
    }
}

/// Copies each group's keys into those of its members that lack them. The copies keep their
/// place in the file, so an error points at the line that set the value.
fn apply_groups(text: &str, document: &mut DeTable<'_>) -> Result<(), ConfigError> {
    let groups = match document.remove("group").map(|value| (value.span(), value.into_inner())) {
        None => DeTable::new(),
        Some((_, DeValue::Table(groups))) => groups,
        Some((span, _)) => return Err(ConfigError::at(text, span.start, "write `[group.NAME]`")),
    };
    for group in groups.values() {
        if let Some(nested) = group.get_ref().get("group") {
            return Err(ConfigError::at(text, nested.span().start, "a group cannot be in a group"));
        }
        Neighbor::deserialize(ValueDeserializer::from(group.clone()))
            .map_err(|error| ConfigError::from_toml(text, &error))?;
    }
    let Some(DeValue::Array(neighbors)) = document.get_mut("neighbor").map(Spanned::get_mut) else {
        return Ok(());
    };
    for neighbor in neighbors.iter_mut() {
        let DeValue::Table(neighbor) = neighbor.get_mut() else { continue };
        let Some(name) = neighbor.remove("group") else { continue };
        let wanted = name.get_ref().as_str().unwrap_or_default();
        let group = groups.get(wanted).and_then(|group| group.get_ref().as_table());
        let missing = || format!("there is no `[group.{}]`", wanted.escape_debug());
        let group = group.ok_or_else(|| ConfigError::at(text, name.span().start, missing()))?;
        // A member's own password, in either form, takes the place of the group's.
        let is_password = |key: &Spanned<Cow<'_, str>>| key.get_ref().starts_with("password");
        let has_own = neighbor.keys().any(is_password);
        for (key, value) in group.iter().filter(|(key, _)| !(has_own && is_password(key))) {
            neighbor.entry(key.clone()).or_insert_with(|| value.clone());
        }
    }
    Ok(())
}

/// The offset of the value at `path`, or of the nearest thing that holds it.
fn locate(document: &DeTable<'_>, path: &[String]) -> usize {
    let mut steps = path.iter();
    let mut here = steps.next().and_then(|section| document.get(section.as_str()));
    let mut offset = 0;
    while let Some(value) = here {
        offset = value.span().start;
        here = steps.next().and_then(|step| match value.get_ref() {
            DeValue::Array(items) => items.get(step.parse::<usize>().ok()?),
            other => other.get(step.as_str()),
        });
    }
    offset
}
