//! Which routes are installed, and which may be advertised because they are.

use std::rc::Rc;

use ipnet::IpNet;

use crate::config::Config;
use crate::host::Host;
use crate::net::PrefixMap;
use crate::policy::Policy;
use crate::route::{Outcomes, Route};
use crate::work::Work;

/// The rules of `[kernel]`, and what the kernel has confirmed.
#[derive(Default)]
pub struct Installation {
    /// `None` if every route is installed.
    policy: Option<Policy>,
    /// The metric of BGP's routes, if only those that the kernel uses are advertised.
    metric: Option<u32>,
    /// Whether the kernel has a prefix's route, as far as it has answered.
    answers: PrefixMap<bool>,
}

impl Installation {
    /// Returns whether every prefix has to be decided again.
    pub fn configure(&mut self, config @ Config { kernel, .. }: &Config) -> bool {
        let policy = (kernel.install != "all").then(|| config.policy(&kernel.install));
        let metric = kernel.advertise_only_installed.then_some(kernel.metric.0);
        let has_changed = (&policy, metric) != (&self.policy, self.metric);
        (self.policy, self.metric) = (policy, metric);
        if metric.is_none() {
            self.answers = PrefixMap::new();
        }
        has_changed
    }

    /// Whether a prefix with this best route is installed.
    #[inline]
    pub fn admits(
        &self,
        prefix: IpNet,
        best: &Rc<Route>,
        outcomes: &Outcomes,
        work: &Work,
    ) -> bool {
        self.policy
            .as_ref()
            .is_none_or(|it| outcomes.evaluate(it, prefix.into(), best, work).is_some())
    }

    /// Whether routes wait for the kernel before they are advertised.
    pub fn is_awaited(&self) -> bool {
        self.metric.is_some()
    }

    /// Takes the kernel's answer, or forgets it. Returns whether that is news.
    pub fn set(&mut self, prefix: IpNet, is_installed: Option<bool>) -> bool {
        self.is_awaited() && put!(self.answers, prefix, is_installed) != is_installed
    }

    /// Whether the kernel uses a route that it has been given. Until it answers, things stay as they `were`.
    pub fn is_in_use(&self, prefix: IpNet, host: &Host, were: bool) -> bool {
        let is_overruled =
            host.routes.get(&prefix).is_some_and(|it| Some(it.metric) <= self.metric);
        !is_overruled && self.answers.get(&prefix).copied().unwrap_or(were)
    }
}
