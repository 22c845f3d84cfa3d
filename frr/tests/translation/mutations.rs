//! A damaged file gives a configuration that Weir runs, or an error that names the cause.

use crate::tenants::{LEAF, leaf};
use crate::*;

const ODD: [&str; 12] = [
    "no",
    "0",
    "4294967295",
    "4294967296",
    "-1",
    "::",
    "::/0",
    "0.0.0.0/0",
    "fe80::1",
    "\"",
    "é",
    "none",
];

#[test]
fn no_damage_to_a_file_makes_a_configuration_that_weir_refuses() {
    let samples = Vec::from_iter(SAMPLES.into_iter().chain([LEAF]));
    let words = Vec::from_iter(samples.iter().flat_map(|it| it.split_whitespace()));
    let (hosts, mut refusals) = ([host(), leaf()], std::collections::BTreeMap::new());
    for seed in 0..3000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let lines = random.choice(&samples).unwrap().lines();
        let mut lines = Vec::from_iter(lines.map(|it| Vec::from_iter(it.split_whitespace())));
        for _ in 0..random.usize(1..6) {
            let [at, other] = [(); 2].map(|()| random.usize(..lines.len()));
            let (place, word) =
                (random.usize(..=lines[at].len()), if random.bool() { &ODD[..] } else { &words });
            let word = *random.choice(word).unwrap();
            match random.u8(..5) {
                0 => lines[at].truncate(place),
                1 => lines[at].insert(place, word),
                2 => lines[at].iter_mut().skip(place).take(1).for_each(|it| *it = word),
                3 => lines.swap(at, other),
                _ => lines.insert(at, lines[other].clone()),
            }
        }
        let text = String::from_iter(lines.iter().map(|it| it.join(" ") + "\n"));
        if let Err(cause) = translate(&text, &hosts[seed as usize % 2]) {
            let is_about_router =
                cause.starts_with("line ") || cause.starts_with("the file has no");
            refusals.extend((!is_about_router).then_some((cause, seed)));
        }
    }
    assert!(refusals.is_empty(), "{refusals:#?}");
}
