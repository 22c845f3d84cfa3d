//! Making TOML of a file that is none, but can mean only one thing. Every line keeps its number.

use std::sync::LazyLock;

use regex::bytes::{Captures, Regex, RegexBuilder};
use toml::de::DeValue;

fn regex(pattern: &str) -> Option<Regex> {
    RegexBuilder::new(pattern).unicode(false).case_insensitive(true).build().ok()
}

/// The heading, with single brackets, of a section that there can be several of.
static LISTED: LazyLock<Option<Regex>> = LazyLock::new(|| {
    let names = r"neighbou?r|static|aggregate|tunnel|policy\.[\w-]+|forwarding\.rule";
    regex(&format!(
        r"^\s*\[\s*({names}|evpn\.(?:ip-vrf|mac-vrf|segment|ip-vrf\.(?:route|leak)))\s*\]"
    ))
});

/// What stands where a value does, up to the end of that.
static BARE: LazyLock<Option<Regex>> =
    LazyLock::new(|| regex(r#""(?:\\.|[^"\\])*"|'[^']*'|#.*|([\w:][\w:./%@+ -]*)(=)?"#));

/// Doubles the brackets of such headings, and puts quotes around the values that lack them.
pub fn repair(text: &str) -> Option<String> {
    let (listed, bare) = (LISTED.as_ref()?, BARE.as_ref()?);
    // A string of several lines could hold anything.
    if text.contains(r#"""""#) || text.contains("'''") {
        return None;
    }
    let (mut repaired, mut depth) = (Vec::new(), 0);
    for line in text.split_inclusive('\n').map(str::as_bytes) {
        if depth == 0 && line.trim_ascii_start().starts_with(b"[") {
            repaired.extend(&*listed.replace(line, b"[[$1]]"));
            continue;
        }
        let is_value = |at: usize| depth > 0 || line[..at].contains(&b'=');
        // Where a password ends is anybody's guess.
        let is_secret = line.to_ascii_lowercase().windows(8).any(|it| it == b"password");
        let quoted = bare.replace_all(line, |found: &Captures<'_>| {
            let word = found
                .get(1)
                .filter(|it| found.get(2).is_none() && is_value(it.start()) && !is_secret);
            let word = word.and_then(|it| str::from_utf8(it.as_bytes()).ok()).map(str::trim_end);
            match word.filter(|it| DeValue::parse(it).is_err()) {
                Some(word) => format!("\"{word}\" ").into_bytes(),
                None => found[0].into(),
            }
        });
        repaired.extend(&*quoted);
        let brackets = bare.replace_all(line, b"");
        let count = |wanted| brackets.iter().filter(|&&it| it == wanted).count();
        depth = (depth + count(b'[')).saturating_sub(count(b']'));
    }
    String::from_utf8(repaired).ok()
}
