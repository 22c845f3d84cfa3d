//! The program's lookups, held against a list of prefixes.

use std::net::{Ipv4Addr, Ipv6Addr};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use weir_lab::prefixes::edges;

use super::*;

/// Prefixes that nest and nearly collide: each is one of three addresses with a few bits flipped.
fn prefix() -> impl Strategy<Value = IpNet> {
    let bases = [
        0x2001_0db8_1234_5678_9abc_def0_1234_5678u128,
        0x2001_0db8_1234_5600_0000_0000_0000_0001,
        0x0a63 << 112,
    ];
    let flips = prop::collection::vec(0..128u32, 0..3);
    (prop::sample::select(bases.to_vec()), flips, 0..=128u8, any::<bool>()).prop_map(
        |(base, flips, length, ipv4)| {
            let flipped =
                |scale: u32| flips.iter().fold(base, |bits, flip| bits ^ 1 << (127 - flip / scale));
            match ipv4 {
                true => IpNet::new_assert(
                    Ipv4Addr::from_bits((flipped(4) >> 96) as u32).into(),
                    length.div_ceil(4),
                ),
                false => IpNet::new_assert(Ipv6Addr::from_bits(flipped(1)).into(), length),
            }
            .trunc()
        },
    )
}

/// Applies random additions, replacements and removals, and holds the program against a list.
/// Returns how many lookups found a region that had overflowed.
fn compare_with_a_list(nodes: u32, cases: u32) -> usize {
    let edit = (prefix(), 0..GROUPS, prop::option::weighted(0.4, any::<prop::sample::Index>()));
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 200,
        ..Config::default()
    };
    let overflowed = std::cell::Cell::new(0);
    let property = |edits: Vec<(IpNet, u8, Option<prop::sample::Index>)>| {
        let mut rig = Rig::new(OBJECT, nodes);
        let mut list = Vec::<(IpNet, u8)>::new();
        let mut seen = Vec::new();
        let check = |rig: &mut Rig, list: &[(IpNet, u8)], prefixes: &[IpNet]| {
            for address in prefixes.iter().flat_map(|&prefix| edges(prefix)) {
                let longest = list
                    .iter()
                    .filter(|(p, _)| p.contains(&address))
                    .max_by_key(|(p, _)| p.prefix_len());
                match rig.lookup(address) {
                    Err(Reason::TableFull) if rig.trie.overflowed() > 0 => {
                        overflowed.update(|count| count + 1)
                    }
                    found => prop_assert_eq!(
                        found,
                        longest.map(|(_, group)| *group).ok_or(Reason::NoRoute),
                        "{}",
                        address
                    ),
                }
            }
            Ok(())
        };
        for (step, (new, group, victim)) in edits.into_iter().enumerate() {
            let (prefix, group) = match victim.filter(|_| !list.is_empty()) {
                Some(victim) => (victim.get(&list).0, Some(group).filter(|group| group % 4 == 0)),
                None => (new, Some(group)),
            };
            list.retain(|(other, _)| *other != prefix);
            list.extend(group.map(|group| (prefix, group)));
            seen.push(prefix);
            rig.set(prefix, group);
            if step % 16 == 0 {
                rig.trie.retry();
            }
            check(&mut rig, &list, if step % 50 == 49 { &seen } else { &seen[step..] })?;
        }
        if nodes > 1000 {
            let mut fresh = Rig::new(OBJECT, nodes);
            for &(prefix, group) in list.iter().rev() {
                assert!(fresh.set(prefix, Some(group)));
            }
            prop_assert_eq!(
                rig.trie.usage(),
                fresh.trie.usage(),
                "the trie depends on its history"
            );
        }
        while let Some((prefix, _)) = list.pop() {
            rig.set(prefix, None);
            if list.len() == 5 {
                rig.trie.retry();
                prop_assert_eq!(rig.trie.overflowed(), 0, "five prefixes should fit");
                check(&mut rig, &list, &seen)?;
            }
        }
        rig.trie.retry();
        prop_assert_eq!((rig.trie.usage().used, rig.trie.overflowed()), (0, 0));
        Ok(())
    };
    TestRunner::new(config).run(&prop::collection::vec(edit, 1..250), property).unwrap();
    overflowed.get()
}

#[test]
fn the_trie_matches_a_list_and_frees_every_node() {
    assert_eq!(Host::new("rig").enter(|| compare_with_a_list(4096, 40)), 0);
}

#[test]
fn a_full_trie_passes_what_does_not_fit_and_never_misroutes() {
    assert!(Host::new("rig").enter(|| compare_with_a_list(40, 12)) > 100);
}
