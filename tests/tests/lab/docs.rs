//! The reference pages, held against the program.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde_json::Value;
use weir::linux::preflight::FEATURES;
use weir_common::reason::Reason;
use weir_lab::{Host, Star, Weir, parse, workspace};

fn page(name: &str) -> String {
    std::fs::read_to_string(workspace().join(format!("docs/{name}.md"))).unwrap()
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
    assert_eq!(listed(&page("forwarding"), "## What goes to the kernel"), reasons);

    let mut star = Star::new(1);
    star.forwarding =
        "[bmp]\naddress = '127.0.0.1'\nport = 1790\n[sflow]\naddress = '127.0.0.1'".into();
    star.neighbors[0] = "bfd = true".into();
    let (weir, _speakers) = star.start_with(&[1.0]);
    let metrics = weir.cli("metrics");
    let served =
        metrics.lines().filter_map(|line| line.strip_prefix("# TYPE weir_")?.split(' ').next());
    assert_eq!(listed(&page("monitoring"), "## Metrics"), served.collect());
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
    let text = page("commands") + &page("monitoring");
    let mut commands = vec![String::new()];
    let mut count = 0;
    while let Some(command) = commands.pop() {
        let help = host.weir("", &format!("{command} -h")).unwrap();
        for flag in help.split_whitespace().filter(|word| word.starts_with("--")) {
            assert!(
                ["--help", "--version"].contains(&flag) || text.contains(flag),
                "{command} {flag}"
            );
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

/// Every section, with only the keys that it must have.
const EVERY_SECTION: &str = "
    router = { asn = 1, id = '192.0.2.1' }
    neighbor = [{ address = '192.0.2.2', remote-asn = 2 }]
    interface.a = {}
    metrics = {}
    bmp = { address = '192.0.2.3', port = 1 }
    sflow.address = '192.0.2.3'
    ametric = {}
    path-record.code = 254
    [evpn]
    vtep = '192.0.2.1'
    ip-vrf = [{ name = 'red', vni = 1, route-target = '1:1' }]
    mac-vrf = [{ name = 'blue', vni = 2, route-target = '1:2', interfaces = ['a'] }]
    segment = [{ esi = '00:11:22:33:44:55:66:77:88:99', interfaces = ['a'] }]";

/// The keys of a configuration that hold no table, with their values.
fn settings<'a>(table: &'a Value, found: &mut Vec<(&'a str, &'a Value)>) {
    for (key, value) in table.as_object().unwrap() {
        match value.get(0).unwrap_or(value) {
            inner if inner.is_object() => settings(inner, found),
            _ => found.push((key, value)),
        }
    }
}

#[test]
fn each_key_is_documented_with_its_default() {
    let host = Host::new("laptop");
    host.write(Weir::CONFIG, EVERY_SECTION);
    let config = parse(&host.weir("", &format!("check --json -c {}", Weir::CONFIG)).unwrap());
    let mut all = Vec::new();
    settings(&config, &mut all);
    assert!(all.len() > 150, "only {} keys were found", all.len());

    let page = page("configuration");
    for (key, value) in all {
        let is_it = |name: &str| name.trim_matches(['[', ']']).rsplit('.').next() == Some(key);
        assert!(names(&page).any(is_it), "`{key}` is not documented");
        // Several sections may have a key of one name.
        let cells = rows(&page)
            .filter(|row| names(row[0]).any(is_it))
            .map(|row| row[1].replace([',', '"'], ""));
        let defaults: Vec<_> = cells.collect();
        let printed = value.to_string().replace('"', "");
        let has_it = |cell: &String| {
            cell.split(['`', ' ']).any(|word| word == printed || word == "required")
        };
        let has_default = !value.is_null() && !value.is_array() && key != "range-limit";
        assert!(
            !has_default || defaults.iter().any(has_it),
            "`{key}` is {value}, not {defaults:?}"
        );
    }
}

/// A heading as a link names it.
fn anchor(heading: &str) -> String {
    let kept = heading
        .trim_start_matches('#')
        .trim()
        .chars()
        .filter(|c| c.is_alphanumeric() || " -".contains(*c));
    kept.collect::<String>().to_lowercase().replace(' ', "-")
}

fn assert_links_lead_somewhere(file: &Path) -> usize {
    let text = std::fs::read_to_string(file).unwrap();
    let links: Vec<_> =
        text.split("](").skip(1).filter_map(|rest| rest.split(')').next()).collect();
    for link in &links {
        let (path, heading) = link.split_once('#').unwrap_or((link, ""));
        let target = if path.is_empty() { file.into() } else { file.with_file_name(path) };
        let has_heading = || {
            let text = std::fs::read_to_string(&target).unwrap();
            text.lines().any(|line| line.starts_with('#') && anchor(line) == heading)
        };
        assert!(target.exists() && (heading.is_empty() || has_heading()), "{file:?}: {link}");
    }
    links.len()
}

#[test]
fn each_link_leads_somewhere() {
    let docs =
        std::fs::read_dir(workspace().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = docs.filter(|path| path.extension() == Some("md".as_ref()));
    let files: Vec<PathBuf> = pages.chain([workspace().join("README.md")]).collect();
    assert!(files.iter().map(|file| assert_links_lead_somewhere(file)).sum::<usize>() > 50);
}
