//! The defaults of the FRR that a file was written for, which depend on its version and its profile.

use crate::document::Document;

/// What `frr version` and `frr defaults` say.
#[derive(Clone, Copy)]
pub struct Dialect {
    /// The major and the minor version. A file without one is taken to be the newest.
    version: Option<(u32, u32)>,
    pub is_datacenter: bool,
}

impl Dialect {
    /// Also takes the lines that are about FRR as a program, and have no bearing on routes.
    pub fn new(document: &Document<'_>) -> Self {
        let mut dialect = Self { version: None, is_datacenter: false };
        for block in &document.blocks {
            match block.head.command().0 {
                ["frr", "version", text, ..] => {
                    let mut numbers =
                        text.split(|c: char| !c.is_ascii_digit()).map(|it| it.parse().ok());
                    dialect.version = numbers.next().flatten().zip(numbers.next().flatten());
                }
                ["frr", "defaults", profile] => dialect.is_datacenter = *profile == "datacenter",
                ["hostname" | "domainname" | "service" | "banner", ..]
                | [
                    "log",
                    "stdout" | "syslog" | "timestamp" | "facility" | "record-priority" | "monitor",
                    ..,
                ]
                | ["zebra", "nexthop", ..]
                | ["bgp", "route-map", "delay-timer", _]
                | ["line", "vty"] => {}
                ["password" | "enable" | "username", ..] => {
                    block
                        .head
                        .note("Weir has no vty; its commands need access to the run directory");
                }
                ["log" | "debug", ..] => {
                    block.head.note("Weir logs to standard error; see `weir run --log-level`")
                }
                ["agentx"] => block.head.note("Weir has no SNMP; `[metrics]` serves Prometheus"),
                _ => continue,
            }
            block.head.take();
            block.note_rest("Weir has no vty");
        }
        if dialect.version.is_none() {
            document.advise(
                "the file has no `frr version`, so the defaults are those of FRR 10".into(),
            );
        }
        dialect
    }

    /// Whether the file is for this version or a later one.
    pub fn is_since(self, major: u32, minor: u32) -> bool {
        self.version.is_none_or(|it| it >= (major, minor))
    }
}
