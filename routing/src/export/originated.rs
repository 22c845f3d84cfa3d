//! The default routes that single peers are sent, whatever the RIB has (`default-originate`).

use std::collections::BTreeMap;
use std::rc::Rc;

use fixedbitset::FixedBitSet;
use ipnet::IpNet;
use weir_bgp::{Announcement, Label, Nlri, encode_withdrawals};

use super::advert::{Advert, AdvertRules};
use super::settings::{ExportSettings, Rewritten};
use crate::config::{Config, IpVersion, Versions};
use crate::decision::weights::with_weighing;
use crate::policy::{Accepted, Findings, Policy};
use crate::rib::Destination;
use crate::route::{DestinationId, Key, Outcomes, Peer, Route};
use crate::work::Work;

/// The prefixes that a policy accepts, by their IP version and the rules that they match, with their count.
type Witnesses = BTreeMap<(IpVersion, Accepted), (FixedBitSet, usize)>;

/// For each policy that makes a default depend on the RIB, the prefixes that it accepts.
#[derive(Default)]
pub struct Conditions {
    all: BTreeMap<[u64; 2], (Policy, Witnesses)>,
    /// Whether a policy has yet to see every prefix.
    pub is_new: bool,
    /// Whether a peer's default may have changed.
    pub has_changed: bool,
}

impl Conditions {
    /// Returns whether every prefix has to be decided again.
    pub fn configure(&mut self, config: &Config) -> bool {
        let (mut old, mut has_new) = (std::mem::take(&mut self.all), false);
        let senders =
            config.neighbors.iter().filter(|it| it.default_originate != Versions::default());
        let policies = senders.map(|it| config.policy(&it.default_originate_policy));
        for policy in policies.filter(|it| it.reads_route() || !it.is_blind_to_prefixes()) {
            self.all.entry(policy.digest()).or_insert_with(|| {
                has_new |= !old.contains_key(&policy.digest());
                old.remove(&policy.digest()).unwrap_or((policy, Witnesses::new()))
            });
        }
        self.is_new |= has_new;
        has_new
    }

    /// Follows the decision on a prefix.
    #[inline]
    pub fn note(
        &mut self,
        (id, to): (DestinationId, &Destination<IpNet>),
        outcomes: &Outcomes,
        work: &Work,
    ) {
        for (policy, witnesses) in self.all.values_mut() {
            let usable = to.current().filter(|path| path.verdict.is_usable());
            let rules = usable
                .filter_map(|it| outcomes.evaluate(policy, to.key.into(), &it.route, work))
                .min();
            let (new, at) = (rules.map(|it| (IpVersion::of(to.key.addr()), it)), id.0 as usize);
            work.add(1 + witnesses.len() / 8);
            witnesses.retain(|key, (all, count)| {
                if Some(key) != new.as_ref() && all.contains(at) {
                    all.remove(at);
                    *count -= 1;
                }
                self.has_changed |= *count == 0;
                *count > 0
            });
            if let Some((all, count)) = new.map(|key| witnesses.entry(key).or_default()) {
                self.has_changed |= *count == 0;
                *count += usize::from(!all.contains(at));
                all.grow_and_insert(at);
            }
        }
    }

    /// The rules whose changes a default gets; `None` if it is not to be sent.
    fn accepted(&self, policy: &Policy, version: IpVersion) -> Option<Accepted> {
        let Some((_, witnesses)) = self.all.get(&policy.digest()) else {
            let (topic, route) =
                (version.default_prefix().into(), (&Default::default(), Default::default()));
            return policy.evaluate(topic, route, &mut Findings::default(), &Work::default());
        };
        witnesses.keys().find(|it| it.0 == version).map(|it| it.1.clone())
    }

    /// The default that a peer is to have.
    pub(super) fn route(
        &self,
        to: &ExportSettings,
        version: IpVersion,
        rules: &AdvertRules,
    ) -> Option<Rewritten> {
        let (policy, family) = (&to.default_policy, to.family(version.default_prefix()));
        let is_wanted = to.defaults.has(version) && to.options.families.contains(family);
        let accepted = self.accepted(policy, version).filter(|_| is_wanted)?;
        let plain =
            Route::plain(Peer::local(rules.decision.router_id).into(), None, Default::default());
        let route = Rc::new(plain.originated(policy, &accepted, to.form, Default::default()));
        let advert = with_weighing([&*route].into_iter(), &rules.decision, |set, weighing| {
            Advert::new(&route, set, weighing, rules)
        });
        to.rewrite(&advert, family, &Accepted::default(), 1.0).map(|(route, _)| route)
    }
}

/// What one peer has of such a default.
#[derive(Clone, Default, PartialEq)]
pub(super) enum Sent {
    #[default]
    Nothing,
    /// It may have the RIB's default, which is not withdrawn while it is to have this one.
    Unknown,
    Route(Box<Rewritten>),
}

/// The path of such a default.
pub(super) fn path(to: &ExportSettings, version: IpVersion) -> Nlri {
    let prefix = version.default_prefix();
    prefix.join(0, to.family(prefix).is_labeled().then_some(Label::IMPLICIT_NULL), ())
}

/// Appends the UPDATE that announces or withdraws such a default.
pub(super) fn encode(
    out: &mut Vec<u8>,
    to: &ExportSettings,
    version: IpVersion,
    route: Option<&Rewritten>,
) {
    let (family, paths) = (to.family(version.default_prefix()), [path(to, version)]);
    match route.and_then(|it| Announcement::new::<Nlri>(&to.options, family, (it.0, &it.1)).ok()) {
        Some(announcement) => announcement.encode(out, &paths),
        None if to.options.families.contains(family) => {
            encode_withdrawals(out, &to.options, family, &paths)
        }
        None => {}
    }
}
