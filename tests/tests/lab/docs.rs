//! The reference pages, held against the program.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use serde_json::Value;
use weir::linux::preflight::FEATURES;
use weir_common::reason::Reason;
use weir_lab::{Host, Star, workspace};
use weir_routing::config::Config;

/// The README and every page under `docs/`, each with its text.
pub fn pages() -> BTreeMap<PathBuf, String> {
    let (mut pages, mut rest) = (BTreeMap::new(), vec![workspace().join("README.md")]);
    rest.push(workspace().join("docs"));
    while let Some(path) = rest.pop() {
        if let Ok(entries) = path.read_dir() {
            rest.extend(entries.map(|entry| entry.unwrap().path()));
        } else if path.extension() == Some("md".as_ref()) {
            pages.insert(path.clone(), std::fs::read_to_string(path).unwrap());
        }
    }
    pages
}

fn page(name: &str) -> String {
    std::fs::read_to_string(workspace().join(format!("docs/reference/{name}.md"))).unwrap()
}

/// The cells of each row of a page's tables.
fn rows(page: &str) -> impl Iterator<Item = Vec<&str>> {
    let rows = page.lines().filter_map(|line| line.strip_prefix("| ")?.strip_suffix(" |"));
    rows.map(|row| row.split('|').map(str::trim).collect())
}

/// What a text has between backticks.
fn names(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

/// The names in the first column of the table under a heading.
fn listed<'a>(page: &'a str, heading: &str) -> BTreeSet<&'a str> {
    let section = page.split(heading).nth(1).unwrap().split("\n#").next().unwrap();
    rows(section).skip(1).flat_map(|row| names(row[0])).collect()
}

#[test]
fn the_reasons_and_the_metrics_are_those_that_are_listed() {
    let reasons: BTreeSet<_> = Reason::ALL.iter().map(|reason| reason.name()).collect();
    assert_eq!(listed(&page("forwarding"), "## Punt and drop reasons"), reasons);

    let mut star = Star::new(1);
    star.forwarding =
        "[bmp]\naddress = '127.0.0.1'\nport = 1790\n[sflow]\naddress = '127.0.0.1'".into();
    star.neighbors[0] = "bfd = true".into();
    let (weir, _speakers) = star.start_with(&[1.0]);
    let metrics = weir.cli("metrics");
    let served =
        metrics.lines().filter_map(|line| line.strip_prefix("# TYPE weir_")?.split(' ').next());
    assert_eq!(listed(&page("metrics"), "# Metrics"), served.collect());
}

#[test]
fn the_oldest_kernel_of_each_feature_is_the_one_that_the_agent_asks_for() {
    let page = page("ports");
    let table =
        page.split("| Feature | Oldest kernel").nth(1).unwrap().split("\n\n").next().unwrap();
    assert_eq!(rows(table).count(), FEATURES.len());
    for (name, _, oldest) in FEATURES {
        let row = rows(table).find(|row| row[0].trim_start_matches('`').starts_with(name));
        assert_eq!(row.unwrap()[1], oldest.to_string());
    }
}

#[test]
fn each_command_and_flag_is_documented() {
    let host = Host::new("laptop");
    let text = page("commands");
    let mut commands = vec![String::new()];
    let mut count = 0;
    while let Some(command) = commands.pop() {
        let help = host.weir("", &format!("{command} -h")).unwrap();
        for flag in help.split_whitespace().filter(|word| word.starts_with("--")) {
            let is_standard = ["--help", "--version"].contains(&flag);
            assert!(is_standard || text.contains(flag), "{command} {flag}");
        }
        let list = help.split("Commands:\n").skip(1).flat_map(str::lines);
        for name in
            list.map_while(|line| line.split_whitespace().next()).filter(|name| *name != "help")
        {
            let mention =
                if command.is_empty() { format!("`weir {name}") } else { format!("`{name}") };
            assert!(text.contains(&mention), "{command} {name}");
            commands.push(format!("{command} {name}"));
            count += 1;
        }
    }
    assert!(count > 20, "only {count} commands were found");
}

/// Every section, with only the keys that its type requires.
const EVERY_SECTION: &str = r#"{
    "router": { "asn": 1, "id": "192.0.2.1" }, "forwarding": { "rule": [{}] },
    "neighbor": [{}], "interface": { "NAME": {} }, "confederation": { "id": 2 },
    "policy": { "NAME": [{ "set": { "mnh": [{ "metrics": [{}] }] } }] },
    "metrics": {}, "bmp": { "address": "::1", "port": 1 }, "sflow": { "address": "::1" },
    "fare": { "sub-type": 33 }, "path-record": { "code": 254 },
    "ametric": { "normalize": [{ "type": 1, "factor": 2 }] },
    "tunnel": [{ "color": 1, "to": "::/0", "via": "::1" }],
    "static": [{ "prefix": "::/0" }], "aggregate": [{ "prefix": "::/0" }],
    "evpn": { "vtep": "192.0.2.1",
        "ip-vrf": [{ "name": "a", "vni": 1, "route": [{ "prefix": "::/0", "via": "::1" }],
            "leak": [{ "from": "c" }], "neighbor": [{}] }],
        "mac-vrf": [{ "name": "b", "vni": 2, "router-advertisements": {} }],
        "segment": [{ "interfaces": [] }] } }"#;

/// The keys of the table that this start of a JSON text opens, or `None` if no table belongs there.
/// The configuration's types list their keys when they are given one that they do not know.
fn accepted_keys(start: &str) -> Option<Vec<String>> {
    let error = serde_json::from_str::<Config>(&format!(r#"{start}"?":0"#)).unwrap_err();
    Some(names(error.to_string().strip_prefix("unknown field `?`")?).map(String::from).collect())
}

/// A line for each key of the section at `pointer` and of those inside it, with the key's default.
fn defaults(config: &Value, start: &str, pointer: &str) -> Vec<String> {
    let path = pointer.replace("/0", "").trim_start_matches('/').replace('/', ".");
    let heading = if pointer.ends_with("/0") { format!("[[{path}]]") } else { format!("[{path}]") };
    let describe = |key: String| {
        for (open, step) in
            [("{", ""), ("[{", "/0"), (r#"{"":{"#, "/NAME"), (r#"{"":[{"#, "/NAME/0")]
        {
            let start = format!(r#"{start}"{key}":{open}"#);
            if accepted_keys(&start).is_some() {
                return defaults(config, &start, &format!("{pointer}/{key}{step}"));
            }
        }
        let mut rest = config.clone();
        let section = rest.pointer_mut(pointer).and_then(Value::as_object_mut);
        let value = section.expect("a section that EVERY_SECTION has").remove(&key);
        let default = match value.unwrap_or_default().to_string() {
            _ if serde_json::from_value::<Config>(rest).is_err() => "required".into(),
            value if value == "null" || value == "[]" => "unset".into(),
            value => format!("`{}`", value.replace(',', ", ")),
        };
        vec![format!("{heading} {key}: {default}")]
    };
    accepted_keys(start).unwrap().into_iter().flat_map(describe).collect()
}

#[test]
fn each_section_lists_exactly_its_keys_with_their_defaults() {
    let config: Config = serde_json::from_str(EVERY_SECTION).unwrap();
    let mut real = BTreeSet::from_iter(defaults(&serde_json::to_value(config).unwrap(), "{", ""));
    // The parser resolves peer groups before the types see the file.
    real.insert("[[neighbor]] group: unset".into());
    // A tenant's neighbour is of the same type as any other.
    real.retain(|line| !line.starts_with("[[evpn.ip-vrf.neighbor]]"));
    assert!(real.len() > 200, "only {} keys were found", real.len());

    let (text, mut documented) = (page("configuration") + &page("policy"), BTreeSet::new());
    for (heading, section) in text.split("\n## `").skip(1).filter_map(|it| it.split_once('`')) {
        for row in rows(section.split("\n## ").next().unwrap()) {
            // A key without a value of its own says in words what applies instead.
            let is_value = row[1] == "required" || row[1].starts_with('`');
            let default = if is_value { row[1] } else { "unset" };
            documented.extend(names(row[0]).map(|key| format!("{heading} {key}: {default}")));
        }
    }
    let (missing, wrong) = (&real - &documented, &documented - &real);
    assert!(real == documented, "the pages lack {missing:#?}, and wrongly have {wrong:#?}");
}

/// A heading as a link names it.
fn anchor(heading: &str) -> String {
    let title = heading.trim_start_matches('#').trim();
    let kept = title.chars().filter(|c| c.is_alphanumeric() || " -_".contains(*c));
    kept.collect::<String>().to_lowercase().replace(' ', "-")
}

fn assert_links_lead_somewhere((file, text): (&PathBuf, &String)) -> usize {
    let links: Vec<_> =
        text.split("](").skip(1).filter_map(|rest| rest.split(')').next()).collect();
    for link in &links {
        let (path, heading) = link.split_once('#').unwrap_or((link, ""));
        let target = if path.is_empty() { file.into() } else { file.with_file_name(path) };
        let has_heading = || {
            let text = std::fs::read_to_string(&target).unwrap();
            let mut prose = text.split("```").step_by(2).flat_map(str::lines);
            prose.any(|line| line.starts_with('#') && anchor(line) == heading)
        };
        assert!(target.exists() && (heading.is_empty() || has_heading()), "{file:?}: {link}");
    }
    links.len()
}

#[test]
fn each_link_leads_somewhere() {
    assert!(pages().iter().map(assert_links_lead_somewhere).sum::<usize>() > 50);
}
