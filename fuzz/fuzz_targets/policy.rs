//! No policy and no route may panic the policy engine. Its trie and its memory of attributes must give what
//! trying each rule in turn gives.
#![no_main]

use bytes::BytesMut;
use weir_bgp::{
    Asn, Families, LinkBandwidthForm, Message, NegotiatedOptions, Relation, Transitivity,
};
use weir_routing::config::Config;
use weir_routing::policy::{Action, Findings, Policy, Rule, Topic};
use weir_routing::work::Work;

// The input is the length of the policy, the policy, and the body of an UPDATE.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((rules, body)) =
        input.split_first().and_then(|(&at, rest)| rest.split_at_checked(at.into()))
    else {
        return;
    };
    let text = format!("[router]\nasn = 1\nid = '192.0.2.9'\n[[policy.p]]\n{}", lines(rules));
    let length = (19 + body.len() as u16).to_be_bytes();
    let mut framed = BytesMut::from(&[&[0xff; 16][..], &length, &[2], body].concat()[..]);
    let (relation, families) = (Relation::Internal, Families::all());
    let options = NegotiatedOptions {
        relation,
        families,
        four_byte_as: true,
        ..NegotiatedOptions::default()
    };
    let (Ok(config), Ok(Some(Message::Update(update)))) =
        (text.parse::<Config>(), Message::take(&mut framed, &options))
    else {
        return;
    };
    let (policy, attributes, work) = (config.policy("p"), &update.attributes, &Work::default());
    let form = LinkBandwidthForm {
        asn: Asn(1),
        transitivity: Transitivity::Transitive,
        extended_type: None,
    };
    let prefixes = update
        .prefixes
        .named()
        .flat_map(|it| [Topic::Prefix(it.prefix), Topic::Evpn(5, Some(it.prefix))]);
    let mut findings = Findings::default();
    for topic in prefixes.chain([Topic::Evpn(3, None)]).take(20) {
        let outcome = |policy: &Policy, findings: &mut Findings| {
            let (accepted, mut changed) = (
                policy.evaluate(topic, (attributes, Default::default()), findings, work)?,
                attributes.clone(),
            );
            policy.apply(&accepted, &mut changed, form, None);
            Some((changed, policy.next_hop(&accepted)))
        };
        // After such a rule the others see another route, so they cannot be tried one by one.
        if policy.rules().iter().any(|it| it.call.is_some() || it.action == Action::Continue) {
            assert_eq!(outcome(&policy, &mut findings), outcome(&policy, &mut Findings::default()));
            continue;
        }
        // The rules that hold, without their conditions.
        let holding = policy
            .rules()
            .iter()
            .filter(|rule| rule.condition.holds(topic, attributes, Default::default()));
        let plain = Vec::from_iter(
            holding.map(|rule| Rule { condition: Default::default(), ..rule.clone() }),
        );
        let is_accepted = plain
            .iter()
            .find(|rule| rule.action != Action::Next)
            .is_some_and(|it| it.action == Action::Accept);
        let (found, expected) =
            (outcome(&policy, &mut findings), outcome(&plain.into(), &mut Findings::default()));
        assert_eq!((found.is_some(), &found), (is_accepted, &expected));
    }
});

/// A line of TOML for each three bytes. A key that its rule has already begins the next rule.
fn lines(bytes: &[u8]) -> String {
    const PATTERN: &[u8; 16] = b"_^$.*+?|()[]0165";
    let (mut text, mut used) = (String::new(), 0u32);
    for &[key, a, b] in bytes.as_chunks().0 {
        let prefix =
            |length: u8| format!("{}.0.0.0/{length}", u16::from(a) >> (8 - length) << (8 - length));
        let pattern =
            [a >> 4, a & 15, b >> 4, b & 15].map(|at| char::from(PATTERN[usize::from(at)]));
        let line = match key % 16 {
            0 => format!("action = '{}'", ["accept", "reject", "next"][usize::from(a % 3)]),
            1 => format!("match.prefix = ['{}', '{} le {}']", prefix(8), prefix(b % 9), 8 + b % 25),
            2 => format!("match.as-path = '{}'", String::from_iter(pattern)),
            3 => format!("match.community = ['{a}:{b}']"),
            4 => format!("match.evpn = {}", a & 1 == 1),
            5 => format!("match.has-bandwidth = {}", a & 1 == 1),
            6 => format!("match.min-bandwidth = '{a}G'"),
            7 => format!("match.max-bandwidth = '{a}G'"),
            8 => format!(
                "set.prepend = [{}]",
                format!("{},", u16::from(b) + 1).repeat(usize::from(a % 33))
            ),
            9 => format!("set.communities = ['{a}:{b}:1']"),
            10 => format!("set.remove-communities = ['{a}:{b}']"),
            11 => format!("set.bandwidth = '{a}G'"),
            12 => format!("set.bandwidth-transitive = {}", a & 1 == 1),
            13 => format!("set.next-hop = '192.0.2.{a}'"),
            14 => format!("set.color = {a}"),
            _ => format!("set.aigp = {a}"),
        };
        if used & 1 << (key % 16) != 0 {
            (text, used) = (text + "[[policy.p]]\n", 0);
        }
        (text, used) = (text + &line + "\n", used | 1 << (key % 16));
    }
    text
}
