//! From a file to a checked [`Config`].

use std::fs::File;
use std::io::Read;
use std::path::Path;

use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer, ValueDeserializer};

use super::validate::{Problem, validate};
use super::{Config, ConfigError, Neighbor, encoding};

/// The largest file that is read.
const MAX_BYTES: u64 = 16 << 20;

impl Config {
    /// Reads and checks a file.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let unreadable = |cause| ConfigError { file: Some(path.into()), line: None, cause };
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| unreadable(format!("cannot read the configuration: {error}")))?;
        if bytes.len() as u64 > MAX_BYTES {
            return Err(unreadable("a configuration is at most 16 MiB; is this the file?".into()));
        }
        let parsed = encoding::decode(&bytes).parse();
        parsed.map_err(|error| ConfigError { file: Some(path.into()), ..error })
    }

    /// The configuration as TOML, with every default filled in and passwords hidden.
    pub fn to_toml(&self) -> Result<String, toml::ser::Error> {
        toml::to_string(self)
    }
}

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
        for (key, value) in
            group.ok_or_else(|| ConfigError::at(text, name.span().start, missing()))?
        {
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
