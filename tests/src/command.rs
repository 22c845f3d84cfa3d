//! The `weir` command, with or without an agent.

use std::path::PathBuf;

use crate::Host;

/// The agent to test: the one that `WEIR_BINARY` names, from the workspace if the path is relative,
/// or else the one that was built with the running program.
pub fn weir_binary() -> PathBuf {
    let Some(path) = std::env::var_os("WEIR_BINARY") else { return built_binary() };
    let found = crate::workspace().join(&path).canonicalize();
    found.unwrap_or_else(|error| panic!("WEIR_BINARY is {path:?}: {error}"))
}

/// The agent of the last release, which an upgrade starts from.
pub fn released_binary() -> PathBuf {
    let built = built_binary();
    let target = built.ancestors().nth(2).expect("cargo's target directory");
    let path = target.join("released").join(include_str!("../released.txt").trim()).join("weir");
    assert!(path.is_file(), "{} is not built; use `cargo xtask test`", path.display());
    path
}

fn built_binary() -> PathBuf {
    let program = std::env::current_exe().expect("this program's path");
    let directories = program.ancestors().skip(1).take(2);
    let found = directories.map(|directory| directory.join("weir")).find(|path| path.is_file());
    found.expect("the weir binary is not built; use `cargo xtask`")
}

impl Host {
    /// Runs `weir` under a wrapper such as `setpriv`, which may be empty.
    pub fn weir(&self, wrapper: &str, arguments: &str) -> Result<String, String> {
        self.try_run(&format!("{wrapper} '{}' {arguments}", weir_binary().display()))
    }

    /// What `weir doctor` finds for a configuration file.
    pub fn findings(&self, config: &str) -> Vec<serde_json::Value> {
        let output = self.weir("", &format!("doctor --config {config} --json 2>/dev/null || true"));
        serde_json::from_str(&output.expect("a shell")).expect("a list of findings")
    }

    /// Checks that an agent fails to start with one line that has these words, and changes nothing.
    #[track_caller]
    pub fn assert_refuses(&self, wrapper: &str, config: &str, words: &[&str]) {
        self.write("/run/refused.toml", config);
        let before = self.snapshot();
        let arguments = "run --config /run/refused.toml --log-level warn 2>&1 && echo ran; true";
        let output = self.weir(&format!("timeout 30 {wrapper}"), arguments).expect("a shell");
        let has_all = words.iter().all(|word| output.contains(word));
        assert!(output.lines().count() == 1 && has_all, "{output}");
        assert_eq!(self.snapshot(), before);
    }
}
