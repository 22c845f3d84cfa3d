//! Reading the configuration file, and the passwords that it names.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use weir_routing::config::{Config, ConfigError, Secret, decode};

/// The largest file that is read.
const MAX_BYTES: u64 = 16 << 20;

/// Reads and checks a file, and the passwords that it names. Logs the names in it that match nothing.
pub fn load(path: &Path) -> Result<Config, ConfigError> {
    let (config, warnings) = read_with_warnings(path)?;
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    with_passwords(config, path)
}

/// Reads and checks a file alone.
pub fn read(path: &Path) -> Result<Config, ConfigError> {
    read_with_warnings(path).map(|(config, _)| config)
}

/// The same, with the names in the file that match nothing.
pub fn read_with_warnings(path: &Path) -> Result<(Config, Vec<ConfigError>), ConfigError> {
    let in_file = |error| ConfigError { file: Some(path.into()), ..error };
    let (config, warnings) =
        Config::with_warnings(&text(path, "; `weir init` writes one")?).map_err(in_file)?;
    Ok((config, warnings.into_iter().map(in_file).collect()))
}

/// The text of a configuration, Weir's or another router's. `cure` is for one that is missing.
pub fn text(path: &Path, cure: &str) -> Result<String, ConfigError> {
    text_of(File::open(path), path, cure)
}

/// The same from any source, which `path` names.
pub fn text_of(
    source: io::Result<impl Read>,
    path: &Path,
    cure: &str,
) -> Result<String, ConfigError> {
    let bytes = read_start(source, MAX_BYTES + 1).map_err(|error| {
        let cure = if error.kind() == io::ErrorKind::NotFound { cure } else { "" };
        refusal(path, format!("cannot read the configuration: {error}{cure}"))
    })?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(refusal(path, "a configuration is at most 16 MiB; is this the file?".into()));
    }
    Ok(decode(&bytes))
}

/// Reads each `password-file` of the configuration that came from `path`.
pub fn with_passwords(mut config: Config, path: &Path) -> Result<Config, ConfigError> {
    for neighbor in &mut config.neighbors {
        let Some(name) = &neighbor.password_file else { continue };
        let (name, file) = (neighbor.name(), path.with_file_name("").join(name));
        neighbor.password = Some(read_password(&file).map_err(|cause| {
            refusal(path, format!("neighbour {name}: password-file {}: {cause}", file.display()))
        })?);
    }
    Ok(config)
}

fn refusal(path: &Path, cause: String) -> ConfigError {
    ConfigError { file: Some(path.into()), line: None, cause }
}

fn read_start(source: io::Result<impl Read>, most: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source?.take(most).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn read_password(file: &Path) -> Result<Secret, String> {
    let text = decode(&read_start(File::open(file), 1024).map_err(|error| error.to_string())?);
    if text.trim().contains(['\n', '\u{fffd}']) {
        return Err("it must hold one line of text".into());
    }
    text.trim().parse().map_err(String::from)
}
