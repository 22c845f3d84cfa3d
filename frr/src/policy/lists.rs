//! Prefix lists, access lists, AS-path lists and community lists.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use weir_bgp::AnyCommunity;
use weir_routing::config::IpVersion;
use weir_routing::policy::{Communities, Line as Item, Pattern, PrefixRange};

use crate::document::{Document, Line};

/// The kinds of list. Each has names of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Prefix(IpVersion),
    Access(IpVersion),
    AsPath,
    Standard,
    Large,
    Extended,
}

/// Why a list cannot be used.
#[derive(Clone, Copy, PartialEq)]
pub enum Flaw {
    /// The file does not have it, so it matches nothing.
    Undefined,
    /// One of its lines has not been translated.
    Broken,
}

impl Flaw {
    pub fn describe(self, name: &str) -> String {
        match self {
            Self::Undefined => format!("the file has no list {name}"),
            Self::Broken => format!("the list {name} is not translated"),
        }
    }
}

type Shelf<'a, T> = BTreeMap<(Kind, &'a str), BTreeMap<u64, Item<T>>>;

/// All lists.
#[derive(Default)]
pub struct Lists<'a> {
    prefixes: Shelf<'a, PrefixRange>,
    paths: Shelf<'a, Pattern>,
    communities: Shelf<'a, Communities>,
    /// The lists that have a line which cannot be read. Without a kind, any list or route map of that name.
    broken: BTreeSet<(Option<Kind>, &'a str)>,
}

/// The other names that FRR has for well-known communities.
const WELL_KNOWN: [(&str, &str); 8] = [
    ("accept-own", "65535:1"),
    ("route-filter-translated-v4", "65535:2"),
    ("route-filter-v4", "65535:3"),
    ("route-filter-translated-v6", "65535:4"),
    ("route-filter-v6", "65535:5"),
    ("llgr-stale", "65535:6"),
    ("no-llgr", "65535:7"),
    ("accept-own-nexthop", "65535:8"),
];

/// Communities as FRR writes them. An extended one is `rt` or `soo`, and then values of that kind.
pub fn communities(kind: Kind, words: &[&str]) -> Option<Vec<AnyCommunity>> {
    let (mut all, mut tag) = (Vec::new(), "");
    for &word in words {
        let community = match (kind, word) {
            (Kind::Extended, "rt" | "soo") => {
                tag = word;
                continue;
            }
            (Kind::Extended, _) => format!("{tag}:{word}").parse(),
            _ => WELL_KNOWN.iter().find(|it| it.0 == word).map_or(word, |it| it.1).parse(),
        };
        all.push(community.ok().filter(|it| match it {
            AnyCommunity::Standard(_) => kind == Kind::Standard,
            AnyCommunity::Large(_) => kind == Kind::Large,
            AnyCommunity::Extended(_) => kind == Kind::Extended,
        })?);
    }
    Some(all).filter(|it| !it.is_empty())
}

/// The line that every route fits.
pub fn anything() -> Option<Pattern> {
    ".*".parse().ok()
}

/// A POSIX regular expression, unless it would mean something else to Weir.
fn pattern(words: &[&str], kind: Kind) -> Option<Pattern> {
    let mut text = words.join(" ");
    // Weir's name for FRR's `local-AS` begins with `no-export`.
    if !text.contains('(') {
        text = format!("{text}|").replace("no-export|", "no-export_|");
        text.pop();
    }
    // FRR parts the members of an AS_SET with commas, and has other names for some communities.
    let has_bare_comma = text.split(['{', '[']).any(|part| {
        part.rsplit(['}', ']'])
            .next()
            .is_some_and(|it| it.contains(',') && (it.len() < part.len() || text.starts_with(part)))
    });
    let has_other_name =
        ["local", "internet", "accept", "llgr", "route-"].iter().any(|it| text.contains(it));
    let escapes_letter = text.split('\\').skip(1).any(|it| it.starts_with(char::is_alphanumeric));
    let is_foreign = kind == Kind::Extended || text.contains(['"', '/']) || text.contains("(?");
    (!has_bare_comma && !has_other_name && !escapes_letter && !is_foreign && !text.is_empty())
        .then(|| text.parse().ok())?
}

fn range(kind: Kind, words: &[&str]) -> Option<PrefixRange> {
    let (Kind::Prefix(version) | Kind::Access(version)) = kind else { return None };
    let (&first, rest) = words.split_first()?;
    let within = if first == "any" {
        version.default_prefix()
    } else {
        first.parse::<IpNet>().ok()?.trunc()
    };
    let range = match (kind, rest) {
        (Kind::Access(_), ["exact-match"]) => within.to_string().parse().ok()?,
        (_, []) if first == "any" || matches!(kind, Kind::Access(_)) => PrefixRange::within(within),
        (Kind::Prefix(_), _) => format!("{within} {}", rest.join(" ")).parse().ok()?,
        _ => return None,
    };
    (IpVersion::of(within.addr()) == version).then_some(range)
}

fn put<'a, T: PartialEq>(
    shelf: &mut Shelf<'a, T>,
    key: (Kind, &'a str),
    place: Option<u64>,
    item: Item<T>,
) {
    let list = shelf.entry(key).or_default();
    list.insert(place.unwrap_or(list.last_key_value().map_or(0, |it| it.0 / 5 * 5) + 5), item);
}

impl<'a> Lists<'a> {
    pub fn new(document: &'a Document<'a>) -> Self {
        let mut lists = Self::default();
        for line in document.heads() {
            let (version, is_expanded) = (
                if line.words[0] == "ipv6" { IpVersion::V6 } else { IpVersion::V4 },
                line.words.get(2) == Some(&"expanded"),
            );
            let (kind, words) = match line.words[..] {
                ["ip" | "ipv6", "prefix-list", ref rest @ ..] => (Kind::Prefix(version), rest),
                ["access-list", ref rest @ ..] | ["ipv6", "access-list", ref rest @ ..] => {
                    (Kind::Access(version), rest)
                }
                ["bgp" | "ip", "as-path", "access-list", ref rest @ ..] => (Kind::AsPath, rest),
                ["bgp" | "ip", list, ref rest @ ..] => {
                    let rest = rest
                        .strip_prefix(&["standard"])
                        .or(rest.strip_prefix(&["expanded"]))
                        .unwrap_or(rest);
                    match list {
                        "community-list" => (Kind::Standard, rest),
                        "large-community-list" => (Kind::Large, rest),
                        "extcommunity-list" => (Kind::Extended, rest),
                        _ => continue,
                    }
                }
                _ => continue,
            };
            let Some((&name, words)) = words.split_first() else { continue };
            let is_numbered =
                line.words.get(2) == Some(&name) && name.parse::<u32>().is_ok_and(|it| it >= 100);
            if lists.read((kind, name), words, is_expanded || is_numbered).is_some() {
                line.take();
            } else {
                line.note(format!("Weir cannot read it, so each use of the list {name} lets no route through that the list could have stopped"));
                lists.broken.insert((Some(kind), name));
            }
        }
        // A line that is not even known for a list's may still be one.
        let all = document.blocks.iter().flat_map(|it| it.lines.iter().chain([&it.head]));
        let is_suspect = |it: &&Line<'_>| {
            let is_removal = it.words[0] == "no"
                && it.words.iter().take(4).any(|it| it.ends_with("-list") || *it == "route-map");
            let is_rule =
                it.words.iter().skip(1).any(|it| {
                    it.len() >= 3 && ("deny".starts_with(it) || "permit".starts_with(it))
                });
            let is_known = matches!(
                it.command().0.first(),
                Some(&("neighbor" | "description" | "match" | "set"))
            ) || it.words[0] == "route-map";
            !it.is_taken() && !is_known && (is_removal || is_rule)
        };
        lists
            .broken
            .extend(all.filter(is_suspect).flat_map(|it| &it.words).map(|&word| (None, word)));
        lists
    }

    fn read(
        &mut self,
        key @ (kind, _): (Kind, &'a str),
        words: &[&str],
        is_expanded: bool,
    ) -> Option<()> {
        let (place, words) = match words {
            ["description" | "remark", ..] => {
                self.prefixes.entry(key).or_default();
                return Some(());
            }
            ["seq", place, rest @ ..] => (Some(place.parse::<u32>().ok()?.into()), rest),
            _ => (None, words),
        };
        let (is_denied, words) = match words {
            [action @ ("permit" | "deny"), rest @ ..] => (*action == "deny", rest),
            _ => return None,
        };
        match kind {
            Kind::Prefix(_) | Kind::Access(_) => {
                put(&mut self.prefixes, key, place, Item { is_denied, item: range(kind, words)? })
            }
            Kind::AsPath => {
                put(&mut self.paths, key, place, Item { is_denied, item: pattern(words, kind)? })
            }
            _ => {
                let item = match is_expanded {
                    true => Communities::Like(pattern(words, kind)?),
                    false if words.is_empty() || words.contains(&"internet") => {
                        Communities::Like(anything()?)
                    }
                    false => Communities::These(communities(kind, words)?),
                };
                put(&mut self.communities, key, place, Item { is_denied, item });
            }
        }
        Some(())
    }

    /// Whether a line that could not be read names a list or a route map.
    pub fn is_suspect(&self, name: &str) -> bool {
        self.broken.contains(&(None, name))
    }

    /// Marks every AS-path list as one that cannot be translated.
    pub fn give_up_paths(&mut self) {
        self.broken.extend(self.paths.keys().map(|&(kind, name)| (Some(kind), name)));
    }

    fn get<T: Clone>(
        &self,
        shelf: &Shelf<'a, T>,
        kind: Kind,
        name: &'a str,
    ) -> Result<Vec<Item<T>>, Flaw> {
        if self.is_suspect(name) || self.broken.contains(&(Some(kind), name)) {
            return Err(Flaw::Broken);
        }
        Ok(shelf.get(&(kind, name)).ok_or(Flaw::Undefined)?.values().cloned().collect())
    }

    /// A prefix list or an access list. A prefix list without a line permits everything.
    pub fn prefixes(&self, kind: Kind, name: &'a str) -> Result<Vec<Item<PrefixRange>>, Flaw> {
        Ok(match (self.get(&self.prefixes, kind, name)?, kind) {
            (lines, Kind::Prefix(version)) if lines.is_empty() => {
                vec![PrefixRange::within(version.default_prefix()).into()]
            }
            (lines, _) => lines,
        })
    }

    pub fn paths(&self, name: &'a str) -> Result<Vec<Item<Pattern>>, Flaw> {
        self.get(&self.paths, Kind::AsPath, name)
    }

    pub fn communities(&self, kind: Kind, name: &'a str) -> Result<Vec<Item<Communities>>, Flaw> {
        self.get(&self.communities, kind, name)
    }
}
