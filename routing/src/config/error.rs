//! What is wrong with a configuration, and where.

use std::fmt;
use std::path::PathBuf;

use super::advice;
use super::reader::{self, Cause};

/// A problem in a configuration. It never quotes the file, which may hold passwords.
#[derive(Debug, PartialEq, Eq)]
pub struct ConfigError {
    /// The file, if the text came from one.
    pub file: Option<PathBuf>,
    /// The line, counted from one.
    pub line: Option<usize>,
    /// The cause, and where possible the cure.
    pub cause: String,
}

impl ConfigError {
    pub(super) fn at(text: &str, offset: usize, cause: impl Into<String>) -> Self {
        let line = text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1;
        Self { file: None, line: Some(line), cause: cause.into() }
    }

    /// For text that is not TOML.
    pub(super) fn from_toml(text: &str, error: &toml::de::Error) -> Self {
        let mut error = Self::at(text, error.span().map_or(0, |span| span.start), error.message());
        let line = error.text(text).trim_start().to_ascii_lowercase();
        let is_frr = |it: &str| it.starts_with("router bgp ") || it.starts_with("frr version ");
        if text.lines().any(is_frr) {
            error.cause =
                "this is FRR's configuration; `weir init --from-frr FILE` translates it".into();
        } else if line.starts_with("password") && error.cause != "duplicate key" {
            error.cause = "put the password in quotes".into();
        } else if line.starts_with(['!', ';']) || line.starts_with("//") {
            error.cause = "a comment begins with `#`".into();
        } else if error.cause.starts_with("key with no value") {
            error.cause = "write `KEY = VALUE`".into();
        }
        error.with_hints(text)
    }

    /// For a value that does not suit its key.
    pub(super) fn from_reader(text: &str, error: reader::Error) -> Self {
        let cause = match error.cause {
            Cause::UnknownKey(key, known) => advice::for_unknown_key(&key, known),
            Cause::Other(cause) => cause,
        };
        Self::at(text, error.offset.unwrap_or(0), cause).with_hints(text)
    }

    fn text<'a>(&self, text: &'a str) -> &'a str {
        text.lines().nth(self.line.unwrap_or(1) - 1).unwrap_or_default()
    }

    fn with_hints(mut self, text: &str) -> Self {
        let line = self.text(text);
        let name = line.trim().strip_prefix("[interface.").and_then(|rest| rest.split(']').next());
        if let Some(name) = name.filter(|name| name.contains('.') && !name.contains(['"', '\''])) {
            self.cause = format!("a name with a dot needs quotes: `[interface.\"{name}\"]`");
        }
        // What a word processor or a web page puts in, and an editor does not show.
        let looks_plain =
            |c: &char| !c.is_ascii() && c.is_whitespace() || "\u{200b}‘’“”".contains(*c);
        if let Some(impostor) = line.chars().find(looks_plain) {
            self.cause += &format!(
                "; this line has U+{:04X}, which is not a plain space or quote",
                u32::from(impostor)
            );
        }
        self
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(file) = &self.file {
            write!(f, "{}: ", file.display())?;
        }
        if let Some(line) = self.line {
            write!(f, "line {line}: ")?;
        }
        f.write_str(&self.cause)
    }
}

impl std::error::Error for ConfigError {}
