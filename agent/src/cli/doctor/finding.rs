//! The outcome of one of the checks of `weir doctor`.

use anyhow::Result;
use schemars::JsonSchema;
use serde::Serialize;
use weir_bgp::keywords;

use crate::api::report::{Bypass, BypassKind};

keywords! {
    /// How bad a finding is.
    pub enum Severity {
        /// Nothing needs doing.
        Ok = "ok",
        /// Weir runs, but not as well as it could, or not as one might expect.
        Warning = "warning",
        /// Weir does not start, or loses traffic.
        Failure = "failure",
    }
}

/// The outcome of one check.
#[derive(Debug, Serialize, JsonSchema)]
pub struct Finding {
    /// The name of the check: `kernel`, `privileges`, `program`, `bpffs`, `forwarding`, `reverse-path`,
    /// `firewall`, `routing-rules`, `ipsec`, `encapsulation`, `routes`, `source`, `neighbor-table`,
    /// `networkd`, `interface`, `xdp`, `redirect`, `mtu`, `offloads`, `tc-filters`, `qdisc`, `queues`,
    /// `restart`, `refusals`, `isolation` or `bridge-netfilter`.
    pub check: &'static str,
    /// The interface that the finding concerns, if there is one.
    pub interface: Option<String>,
    /// How bad the finding is.
    pub severity: Severity,
    /// What the check found, in words.
    pub found: String,
    /// What the operator can do about a warning or a failure.
    pub cure: Option<String>,
}

impl Finding {
    pub fn ok(check: &'static str, found: impl Into<String>) -> Self {
        Self { check, interface: None, severity: Severity::Ok, found: found.into(), cure: None }
    }

    pub fn warning(check: &'static str, found: impl Into<String>, cure: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, cure: Some(cure.into()), ..Self::ok(check, found) }
    }

    pub fn failure(check: &'static str, found: impl Into<String>, cure: impl Into<String>) -> Self {
        Self { severity: Severity::Failure, ..Self::warning(check, found, cure) }
    }

    /// The finding of a check that `weir run` makes too, whose errors end in their cure.
    pub fn of(check: &'static str, outcome: Result<()>, fine: impl Into<String>) -> Self {
        let Err(error) = outcome else { return Self::ok(check, fine) };
        let text = format!("{error:#}");
        let (found, cure) = text.split_once("; ").unwrap_or((&text, "see the cause"));
        Self::failure(check, found, cure)
    }

    pub fn on(self, interface: &str) -> Self {
        Self { interface: Some(interface.into()), ..self }
    }
}

impl From<Bypass> for Finding {
    fn from(Bypass { kind, interface, found, cure }: Bypass) -> Self {
        let check = match kind {
            BypassKind::Netfilter | BypassKind::Flowtable | BypassKind::Ipvs => "firewall",
            BypassKind::TcFilter => "tc-filters",
            BypassKind::Qdisc => "qdisc",
            BypassKind::Encapsulation => "encapsulation",
        };
        Self { interface, ..Self::warning(check, found, cure) }
    }
}
