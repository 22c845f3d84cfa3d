//! FRR's configuration as lines in blocks, and what has become of each line.
//!
//! Indentation means nothing to vtysh. A line belongs to the open block unless it is a command of an outer
//! one, which then closes the block.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt;

use weir_bgp::Family;

/// A line that has not been translated as it stands, or a step that the operator has to take.
#[derive(Debug, PartialEq)]
pub struct Note {
    /// The line's number, counted from one; `None` for a step.
    pub line: Option<usize>,
    /// The line, without any password.
    pub text: String,
    /// Why, and what has been written in the line's place.
    pub reason: String,
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "line {line}: `{}`: {}", self.text, self.reason),
            None => f.write_str(&self.reason),
        }
    }
}

/// The address family that a line of `router bgp` is in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scope {
    /// None. A command of a family then means IPv4 unicast.
    Router,
    Family(Family),
    /// The block of one VNI in the EVPN family.
    Vni(u32),
    /// The block of a BMP target.
    Bmp,
    /// A family, or another block, that Weir does not have.
    Foreign,
}

/// One command.
pub struct Line<'a> {
    pub number: usize,
    pub words: Vec<&'a str>,
    pub scope: Scope,
    /// Nothing until a module has taken the line, and then any reasons why that was not all.
    fate: RefCell<Option<Vec<String>>>,
}

impl Line<'_> {
    /// Marks the line as translated, or as needing no translation.
    pub fn take(&self) {
        self.fate.borrow_mut().get_or_insert_default();
    }

    /// Marks the line as not translated as it stands.
    pub fn note(&self, reason: impl Into<String>) {
        let (mut fate, reason) = (self.fate.borrow_mut(), reason.into());
        let reasons = fate.get_or_insert_default();
        if !reasons.contains(&reason) {
            reasons.push(reason);
        }
    }

    pub fn is_taken(&self) -> bool {
        self.fate.borrow().is_some()
    }

    /// The family that a command of a family is for.
    pub fn family(&self) -> Option<Family> {
        match self.scope {
            Scope::Router => Some(Family::Ipv4Unicast),
            Scope::Family(family) => Some(family),
            _ => None,
        }
    }

    /// The words without a leading `no`, and whether there was none.
    pub fn command(&self) -> (&[&str], bool) {
        self.words.strip_prefix(&["no"]).map_or((&self.words, true), |rest| (rest, false))
    }

    fn into_note(self, otherwise: &str) -> Option<Note> {
        let reasons = self.fate.into_inner().unwrap_or(vec![otherwise.into()]);
        let is_secret = |word: &&str| {
            ["pass", "secret", "key", "auth"].iter().any(|it| word.contains(it))
                && *word != "passive"
        };
        let shown = self.words.iter().position(is_secret).map_or(self.words.len(), |at| at + 1);
        let text =
            self.words[..shown].join(" ") + if shown < self.words.len() { " ..." } else { "" };
        let text = text.chars().take(200).map(|c| if c.is_control() { '?' } else { c }).collect();
        (!reasons.is_empty()).then(|| Note {
            line: Some(self.number),
            text,
            reason: reasons.join("; "),
        })
    }
}

/// A command of the top level, with those inside it if it opens a block.
pub struct Block<'a> {
    pub head: Line<'a>,
    pub lines: Vec<Line<'a>>,
}

impl Block<'_> {
    /// Notes the block's head and each of its lines that nothing has taken.
    pub fn note_rest(&self, reason: &str) {
        self.lines
            .iter()
            .chain([&self.head])
            .filter(|it| !it.is_taken())
            .for_each(|it| it.note(reason));
    }
}

/// A whole configuration.
pub struct Document<'a> {
    pub blocks: Vec<Block<'a>>,
    /// The lines that end in a comment.
    commented: Vec<Line<'a>>,
    steps: RefCell<Vec<String>>,
}

/// The first words of the commands that open a block.
const OPENERS: [&str; 15] = [
    "router",
    "interface",
    "vrf",
    "route-map",
    "bfd",
    "line",
    "key",
    "rpki",
    "segment-routing",
    "pbr-map",
    "nexthop-group",
    "l2vpn",
    "pseudowire",
    "mpls",
    "affinity-map",
];

/// How the commands begin that are about a neighbour's session, and not about one of its families.
const SESSION_COMMANDS: &str = "remote-as interface description pass port shutdown update-source ebgp-multihop \
    ttl-security timers bfd local- enforce- graceful- advertisement-interval disable-connected-check disable-link-bw \
    extended- solo aigp oad sender-as-path tcp-mss strict-capability dont-capability override-capability path-attribute";

/// The keywords that people shorten, each with the least of it that vtysh takes.
const SHORTENED: [(&str, usize); 7] = [
    ("neighbor", 3),
    ("interface", 3),
    ("address-family", 3),
    ("route-map", 7),
    ("network", 3),
    ("redistribute", 3),
    ("match", 3),
];

impl<'a> Document<'a> {
    pub fn new(text: &'a str) -> Self {
        let (mut blocks, mut is_open, mut scope) = (Vec::<Block<'_>>::new(), false, Scope::Router);
        let mut commented = Vec::new();
        for (number, words, has_comment) in commands(text) {
            let line =
                |scope| Line { number, words: words.clone(), scope, fate: RefCell::default() };
            if has_comment {
                // What only says who is who cannot open a filter.
                let is_kept = is_exit(&words)
                    || is_router_level(&words)
                    || matches!(words[0], "router" | "interface" | "address-family");
                let outcome = if is_kept { "Weir has it all the same" } else { "it is left out" };
                commented
                    .push_mut(line(scope))
                    .note(format!("FRR refuses a line that ends in a comment; {outcome}"));
                if !is_kept {
                    continue;
                }
            }
            let open = blocks.last_mut().filter(|it| is_open && belongs(&words, &it.head.words));
            let Some(block) = open else {
                is_open =
                    OPENERS.contains(&words[0]) && !matches!(words[..], ["mpls", "label", ..]);
                blocks.extend(
                    (!is_exit(&words))
                        .then(|| Block { head: line(Scope::Router), lines: Vec::new() }),
                );
                scope = Scope::Router;
                continue;
            };
            let is_bgp = block.head.words.starts_with(&["router", "bgp"]);
            let in_evpn = matches!(scope, Scope::Family(Family::Evpn) | Scope::Vni(_));
            match words[..] {
                ["exit-vni"] | ["exit" | "quit"] if matches!(scope, Scope::Vni(_)) => {
                    scope = Scope::Family(Family::Evpn)
                }
                ["exit-address-family"] => scope = Scope::Router,
                ["exit" | "quit"] if scope != Scope::Router => scope = Scope::Router,
                ["exit" | "quit"] if block.head.words[0] == "bfd" => {}
                ["exit" | "quit" | "exit-vrf" | "end"] => is_open = false,
                ["address-family", ref name @ ..] if is_bgp => {
                    scope = family(name).map_or(Scope::Foreign, Scope::Family)
                }
                ["vni", number] if in_evpn => {
                    scope = number.parse().map_or(Scope::Foreign, Scope::Vni);
                    block.lines.push(line(scope));
                }
                ["bmp", "targets", ..] if is_bgp => {
                    scope = Scope::Bmp;
                    block.lines.push(line(scope));
                }
                _ => {
                    scope = match (scope, words.strip_prefix(&["no"]).unwrap_or(&words).first()) {
                        _ if is_router_level(&words) => Scope::Router,
                        (Scope::Bmp, first) if first != Some(&"bmp") => Scope::Router,
                        (Scope::Vni(_), Some(&("neighbor" | "advertise-all-vni"))) => {
                            Scope::Family(Family::Evpn)
                        }
                        _ => scope,
                    };
                    block.lines.push(line(scope));
                }
            }
        }
        Self { blocks, commented, steps: RefCell::default() }
    }

    /// The commands of the top level.
    pub fn heads(&self) -> impl Iterator<Item = &Line<'a>> {
        self.blocks.iter().map(|block| &block.head)
    }

    /// The blocks whose heads begin with some words.
    pub fn blocks<'d>(&'d self, start: &'d [&str]) -> impl Iterator<Item = &'d Block<'a>> {
        self.blocks.iter().filter(move |block| block.head.words.starts_with(start))
    }

    /// The commands of the default VRF that may stand at the top level or in a `vrf` block.
    pub fn in_default_vrf(&self) -> impl Iterator<Item = &Line<'a>> {
        let blocks = self.blocks(&["vrf", "default"]).inspect(|block| block.head.take());
        self.heads().chain(blocks.flat_map(|block| &block.lines))
    }

    /// Adds a step that the operator has to take, or something to check.
    pub fn advise(&self, step: String) {
        self.steps.borrow_mut().push(step);
    }

    pub fn into_notes(self) -> Vec<Note> {
        let commented = self.commented.into_iter().filter_map(|it| it.into_note(UNKNOWN));
        let mut notes = BTreeMap::from_iter(commented.map(|note| (note.line, note)));
        for Block { head, lines } in self.blocks {
            let otherwise = match head.words[..] {
                ["router", "bgp", ..] => UNKNOWN,
                ["router", ..] => {
                    "Weir speaks only BGP; leave this protocol's daemon and zebra running"
                }
                _ => UNKNOWN,
            };
            for line in lines.into_iter().chain([head]) {
                let otherwise = if line.scope == Scope::Foreign {
                    "Weir does not have this address family"
                } else {
                    otherwise
                };
                notes.extend(line.into_note(otherwise).map(|note| (note.line, note)));
            }
        }
        let steps = self.steps.into_inner().into_iter().map(|reason| Note {
            line: None,
            text: String::new(),
            reason,
        });
        notes.into_values().chain(steps).collect()
    }
}

/// The reason for a line that no module knows.
pub const UNKNOWN: &str = "Weir has nothing like it";

/// The family that some words name.
pub fn family(words: &[&str]) -> Option<Family> {
    match words {
        [version, kind] if kind.len() >= 3 && "unicast".starts_with(kind) => version.parse().ok(),
        _ => words.join(" ").parse().ok(),
    }
}

fn is_exit(words: &[&str]) -> bool {
    words.len() == 1 && (words[0].starts_with("exit") || matches!(words[0], "end" | "quit"))
}

/// Whether a line is in the block that is open.
fn belongs(words: &[&str], head: &[&str]) -> bool {
    let is_opener = OPENERS.contains(&words[0]);
    match (head, words.strip_prefix(&["no"]).unwrap_or(words)) {
        (["vrf", ..], ["ip" | "ipv6", "route" | "protocol" | "nht" | "router-id", ..]) => true,
        (
            ["router", "bgp", ..],
            ["bgp", "graceful-shutdown" | "suppress-fib-pending" | "update-delay", ..],
        ) => true,
        (
            ["router", "bgp", ..],
            ["route-map" | "mpls", _, "import" | "export" | "forwarding", ..],
        ) => true,
        (["interface", ..], ["mpls", "enable" | "bgp", ..] | ["ip" | "ipv6", "router", ..]) => true,
        (["bfd"], ["bfd", ..]) => true,
        (["mpls" | "l2vpn" | "segment-routing", ..], ["interface", _]) => true,
        (_, ["interface" | "vrf", ..]) if !is_opener => false,
        _ if is_opener => false,
        (
            _,
            [
                "ip" | "ipv6",
                "prefix-list" | "route" | "protocol" | "nht" | "forwarding" | "access-list",
                ..,
            ],
        ) => false,
        (
            _,
            [
                "ip" | "bgp",
                "as-path" | "community-list" | "large-community-list" | "extcommunity-list",
                ..,
            ],
        ) => false,
        (
            _,
            ["bgp", "community" | "route-map" | "no-rib", ..]
            | ["ip", "router-id", ..]
            | ["route-map", ..],
        ) => false,
        (["interface" | "route-map" | "vrf" | "bfd" | "line", ..], ["bgp" | "router-id", ..]) => {
            false
        }
        (["interface", ..], ["evpn", "mh", kind, ..]) => {
            kind.starts_with("es-") || matches!(*kind, "uplink" | "bypass")
        }
        (_, [first, ..]) => {
            let global = [
                "access-list",
                "frr",
                "hostname",
                "log",
                "debug",
                "service",
                "zebra",
                "fpm",
                "agentx",
                "evpn",
            ];
            !global.contains(first)
        }
        (_, []) => true,
    }
}

/// Whether a line is a command of `router bgp` that no address family has, so that it closes any that is open.
fn is_router_level(words: &[&str]) -> bool {
    match words.strip_prefix(&["no"]).unwrap_or(words) {
        ["neighbor", _, "peer-group"] => true,
        ["neighbor", _, "capability", kind, ..] => *kind != "orf",
        ["neighbor", _, first, ..] => SESSION_COMMANDS.split(' ').any(|it| first.starts_with(it)),
        ["bgp", first, ..] => {
            !matches!(*first, "dampening" | "retain")
                && !first.ends_with("-list")
                && *first != "as-path"
        }
        ["timers" | "coalesce-time" | "update-delay" | "write-quanta" | "read-quanta", ..] => true,
        _ => false,
    }
}

/// The words of each line that is a command, with its number and with whether a comment follows them.
fn commands(text: &str) -> Vec<(usize, Vec<&str>, bool)> {
    let start = text
        .lines()
        .position(|line| line.trim_start().starts_with("Current configuration"))
        .map_or(0, |at| at + 1);
    let (mut all, mut banner_end) = (Vec::new(), None);
    for (number, line) in (1..).zip(text.lines()).skip(start) {
        if let Some(end) = banner_end {
            banner_end = Some(end).filter(|&it| !line.contains(it));
            continue;
        }
        let mut words =
            Vec::from_iter(line.rsplit("--More--").next().unwrap_or(line).split_whitespace());
        let is_prose =
            words.iter().take(4).any(|it| matches!(*it, "description" | "message" | "remark"));
        let is_comment = |&at: &usize| {
            words[at].starts_with(['!', '#'])
                && (at == 0 || !is_prose && words[at - 1] != "password")
        };
        let comment = (0..words.len()).find(is_comment);
        words.truncate(comment.unwrap_or(words.len()));
        match words[..] {
            [] | ["Building", "configuration..."] | ["Hello,", ..] | ["Copyright", ..] => continue,
            ["configure" | "conf" | "config", ..] | ["write" | "wr" | "show" | "do", ..] => {
                continue;
            }
            // A prompt, or a rule of some sort.
            [first, ..]
                if first.ends_with(['#', '$']) || !first.contains(char::is_alphanumeric) =>
            {
                continue;
            }
            ["banner", _, first, ..] if !first.starts_with(char::is_alphanumeric) => {
                let end = if first.starts_with("^C") {
                    "^C"
                } else {
                    &first[..first.ceil_char_boundary(1)]
                };
                banner_end = (line.matches(end).count() < 2).then_some(end);
                continue;
            }
            _ => {}
        }
        let at = usize::from(words[0] == "no" && words.len() > 1);
        let whole = SHORTENED
            .iter()
            .find(|(whole, least)| words[at].len() >= *least && whole.starts_with(words[at]));
        words[at] = whole.map_or(words[at], |it| it.0);
        all.push((number, words, comment.is_some()));
    }
    all
}
