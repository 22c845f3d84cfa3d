//! Import and export policies.
//!
//! A policy is a list of rules. Each rule that matches adds its changes; the first that accepts or
//! rejects decides. A route that no rule decides is rejected. Changes are made only afterwards, so the
//! outcome is just the list of rules that matched, and prefixes with the same outcome can share one
//! changed copy of their attributes.

mod changes;
mod condition;
mod link;
mod list;
mod matcher;
mod pattern;
#[cfg(test)]
mod tests;

pub use changes::{Changes, InUse, SetBandwidth, SetNextHop};
pub use condition::{Condition, Provenance, Source, Topic};
pub use link::{LinkError, link};
pub use list::{Line, Lines, permits};
pub use matcher::{Accepted, Findings, Policy};
pub use pattern::{AsnRange, Communities, Pattern, PrefixRange};
use weir_bgp::{Attributes, LinkBandwidthForm, keywords, section};

section! {
    /// One `[[policy.NAME]]`.
    pub struct Rule {
        /// What an earlier rule's `goto` knows this one by.
        name: Option<String> = None,
        /// What becomes of a route that matches.
        action: Action = Action::Accept,
        /// A policy that the route must pass first, with this rule's changes.
        call: Option<String> = None,
        /// The later rule at which `continue` goes on.
        goto: Option<String> = None,
        /// What a route must have.
        #[serde(rename = "match")]
        condition: Condition = Condition::default(),
        /// What is changed.
        set: Changes = Changes::default(),
    }
}

keywords! {
    /// What becomes of a route that matches a rule.
    pub enum Action {
        /// The route is accepted.
        Accept = "accept" | "permit" | "allow",
        /// The route is rejected.
        Reject = "reject" | "deny" | "drop",
        /// Later rules decide, and do not see this rule's changes.
        Next = "next",
        /// Later rules decide, and see the changes so far.
        Continue = "continue",
    }
}

impl Rule {
    /// Why the rule cannot mean what it says, if so.
    pub fn conflict(&self) -> Option<&'static str> {
        match self.action {
            Action::Reject if self.set != Changes::default() => {
                Some("a rule that rejects cannot also set")
            }
            Action::Reject | Action::Next if self.call.is_some() => {
                Some("a rule with `call` has the action \"accept\" or \"continue\"")
            }
            action if self.goto.is_some() && action != Action::Continue => {
                Some("`goto` needs action = \"continue\"")
            }
            _ => self.set.conflict().or(self.condition.conflict()),
        }
    }
}

impl Policy {
    fn changes<'a>(&'a self, accepted: &'a Accepted) -> impl Iterator<Item = &'a Changes> {
        accepted.places().map(|place| &self.rule_at(place).set)
    }

    /// The next hop that the matching rules ask for.
    pub fn next_hop(&self, accepted: &Accepted) -> Option<SetNextHop> {
        self.changes(accepted).filter_map(|changes| changes.next_hop).last()
    }

    /// The weight that the matching rules give.
    pub fn weight(&self, accepted: &Accepted) -> Option<u32> {
        self.changes(accepted).filter_map(|changes| changes.weight).last()
    }

    /// Whether the matching rules set or remove the bandwidth's value, on import.
    pub fn sets_bandwidth(&self, accepted: &Accepted) -> bool {
        self.changes(accepted)
            .any(|changes| changes.bandwidth.is_some_and(|it| !it.depends_on_paths()))
    }

    /// Makes the matching rules' changes to the attributes. A bandwidth is written in `form` as far as
    /// the rules do not say otherwise. Only export knows the `paths`.
    pub fn apply(
        &self,
        accepted: &Accepted,
        to: &mut Attributes,
        mut form: LinkBandwidthForm,
        paths: Option<InUse>,
    ) {
        for changes in self.changes(accepted) {
            changes.apply(to, &mut form, paths);
        }
    }
}
