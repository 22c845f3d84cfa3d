//! What the checks have in common.

/// A cause, and the keys that lead to the value at fault.
pub struct Problem {
    pub path: Vec<String>,
    pub cause: String,
}

/// Returns a [`Problem`] at a path unless the condition holds.
macro_rules! require {
    ($condition:expr, [$($step:expr),*], $($cause:tt)*) => {
        let holds: bool = $condition;
        if !holds {
            return Err(Problem { path: vec![$($step.to_string()),*], cause: format!($($cause)*) });
        }
    };
}

pub(super) use require;

/// The kernel's rule, with the length of an alternative name.
pub fn is_interface_name(name: &str) -> bool {
    let forbidden = |c: char| c == '/' || c == ':' || c.is_whitespace() || c.is_control();
    (1..128).contains(&name.len()) && !name.contains(forbidden) && !matches!(name, "." | "..")
}
