//! What is wrong with a configuration, and where.

use std::fmt;
use std::path::PathBuf;

/// The first problem in a configuration. It never quotes the file, which may hold passwords.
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

    pub(super) fn from_toml(text: &str, error: &toml::de::Error) -> Self {
        let message = error.message();
        let cause = suggest_key(message).unwrap_or_else(|| message.replace(" field ", " key "));
        let mut error = Self::at(text, error.span().map_or(0, |span| span.start), cause);
        // What a word processor or a web page puts in, and an editor does not show.
        let line = text.lines().nth(error.line.unwrap_or(1) - 1).unwrap_or_default();
        let name = line.trim().strip_prefix("[interface.").and_then(|rest| rest.split(']').next());
        if let Some(name) = name.filter(|name| name.contains('.') && !name.contains(['"', '\''])) {
            error.cause = format!("a name with a dot needs quotes: `[interface.\"{name}\"]`");
        }
        let looks_plain =
            |c: &char| !c.is_ascii() && c.is_whitespace() || "\u{200b}‘’“”".contains(*c);
        if let Some(impostor) = line.chars().find(looks_plain) {
            error.cause += &format!(
                "; this line has U+{:04X}, which is not a plain space or quote",
                u32::from(impostor)
            );
        }
        error
    }
}

/// Rewrites serde's "unknown field `x`, expected one of `a`, `b`" to name the nearest key.
fn suggest_key(message: &str) -> Option<String> {
    let mut quoted = message.strip_prefix("unknown field ")?.split('`').skip(1).step_by(2);
    let unknown = quoted.next()?;
    let lower = unknown.to_ascii_lowercase();
    let similarity = |key: &&str| strsim::jaro_winkler(&lower, key);
    // `group` is taken out before serde sees the rest, so serde does not list it.
    let known = quoted.chain(message.contains("`neighbor`").then_some("group"));
    let known = known.chain(message.contains("`remote-asn`").then_some("group"));
    let nearest = known.max_by(|a, b| similarity(a).total_cmp(&similarity(b)))?;
    Some(format!("unknown key `{}`; the nearest valid key is `{nearest}`", unknown.escape_debug()))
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
