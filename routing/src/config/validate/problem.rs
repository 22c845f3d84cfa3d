//! What the checks have in common.

use std::fmt::Display;

use crate::config::{Config, nearest};

/// A cause, and the keys that lead to the value at fault.
pub struct Problem {
    pub path: Vec<String>,
    pub cause: String,
}

/// The outcome of a check.
pub type Checked = Result<(), Problem>;

/// A place in the file, as the keys and indexes that lead to it.
pub struct Place(Vec<String>);

/// The place of a section.
pub fn section(name: &str) -> Place {
    Place(vec![name.into()])
}

impl Place {
    /// A key or an item within this place.
    pub fn at(&self, step: impl Display) -> Self {
        Self([&self.0[..], &[step.to_string()]].concat())
    }

    /// A problem here.
    pub fn problem(&self, cause: impl Display) -> Problem {
        Problem { path: self.0.clone(), cause: cause.to_string() }
    }

    /// Requires a policy to exist.
    pub fn require_policy(&self, name: &str, config: &Config) -> Checked {
        if config.has_policy(name) {
            return Ok(());
        }
        let cure = match nearest(name, config.policies.keys().map(String::as_str)) {
            Some(other) => format!("did you mean {other:?}?"),
            None => format!("write \"all\" or \"none\", or add `[[policy.{name}]]`"),
        };
        Err(self.problem(format_args!("there is no policy {name:?}; {cure}")))
    }

    /// Gives a problem here, unless a condition holds.
    pub fn require(&self, holds: bool, cause: impl Display) -> Checked {
        if holds { Ok(()) } else { Err(self.problem(cause)) }
    }

    /// Requires a name to meet the kernel's rule, with the length of an alternative name.
    pub fn require_interface(&self, name: &str) -> Checked {
        let forbidden = |c: char| c == '/' || c == ':' || c.is_whitespace() || c.is_control();
        let is_word = !name.contains(forbidden) && !matches!(name, "." | "..");
        let cause = format_args!("{name:?} is not an interface name");
        self.require(is_word && (1..128).contains(&name.len()), cause)
    }
}
