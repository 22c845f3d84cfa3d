use proptest::prelude::*;

use super::*;
use crate::fib::sequence::interleave;
use crate::testing::seeded;

type Shares = Vec<(NextHopId, f64)>;

fn shares(weights: &[f64]) -> Shares {
    let sum: f64 = weights.iter().sum();
    let all = (0..).map(NextHopId).zip(weights.iter().map(|weight| weight / sum));
    all.filter(|(_, share)| *share > 0.0).collect()
}

fn change(old: &[NextHopId], before: &Wanted, wanted: &Wanted) -> Vec<NextHopId> {
    assign(old, before, wanted, resolution(wanted))
}

fn share_in(table: &[NextHopId], id: NextHopId) -> f64 {
    table.iter().filter(|&&bucket| bucket == id).count() as f64 / table.len() as f64
}

fn worst_error(table: &[NextHopId], wanted: &Wanted) -> f64 {
    wanted.iter().map(|&(id, share)| (share_in(table, id) - share).abs()).fold(0.0, f64::max)
}

/// The flows that any change from one set of shares to another has to move.
fn least(before: impl Fn(NextHopId) -> f64, after: impl Fn(NextHopId) -> f64) -> f64 {
    (0..16).map(NextHopId).map(|id| (before(id) - after(id)).max(0.0)).sum()
}

fn wanted_share(of: &Wanted) -> impl Fn(NextHopId) -> f64 {
    |id| of.iter().find(|(other, _)| *other == id).map_or(0.0, |(_, share)| *share)
}

/// Port speeds, small whole numbers, and rates over six orders of magnitude.
fn weight() -> impl Strategy<Value = f64> {
    prop_oneof![
        prop::sample::select(vec![1.0, 10.0, 25.0, 100.0, 400.0, 800.0]),
        (1..20u32).prop_map(f64::from),
        (0.0..6.0).prop_map(|power| 10f64.powf(power)),
    ]
}

/// Up to 16 paths, and then changes to one or two of them at a time. Zero withdraws.
fn history() -> impl Strategy<Value = (Vec<f64>, Vec<Vec<(usize, f64)>>)> {
    let edit = (0..16usize, prop_oneof![1 => Just(0.0), 2 => weight()]);
    let edits = prop::collection::vec(prop::collection::vec(edit, 1..3), 1..12);
    (prop::collection::vec(weight(), 1..=16), edits)
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn any_history_keeps_shares_exact_and_moves_the_least((mut weights, steps) in history()) {
        weights.resize(16, 0.0);
        let mut before = shares(&weights);
        let mut table = change(&[], &[], &before);
        for edits in steps {
            let old_weights = weights.clone();
            edits.into_iter().for_each(|(path, weight)| weights[path] = weight);
            let wanted = shares(&weights);
            if wanted.is_empty() {
                break;
            }
            let new = change(&table, &before, &wanted);
            prop_assert!(worst_error(&new, &wanted) <= 0.001, "{}", worst_error(&new, &wanted));
            prop_assert!(wanted.iter().all(|&(id, _)| share_in(&new, id) > 0.0));

            // Against the shares that were and are programmed, not one flow too many moves.
            let moved = moved(&table, &new);
            prop_assert!(moved <= least(|id| share_in(&table, id), |id| share_in(&new, id)) + 1e-9);
            // Against the weights themselves, whole buckets can tell only in a tiny change.
            let ideal = least(wanted_share(&before), wanted_share(&wanted));
            prop_assert!(moved <= (1.05 * ideal).max(ideal + 0.002), "{moved} for {ideal}");

            if weights.iter().zip(&old_weights).all(|(new, old)| new == old || *new == 0.0) {
                let gone = (0..).zip(&weights).filter(|(_, weight)| **weight == 0.0);
                let theirs: f64 = gone.map(|(id, _)| share_in(&table, NextHopId(id))).sum();
                prop_assert!(moved <= theirs + 1e-9, "a withdrawal moved {moved}, not {theirs}");
            }
            (table, before) = (new, wanted);
        }
    }

    #[test]
    fn every_run_of_packets_is_within_two_of_each_share(
        weights in prop::collection::vec(weight(), 1..=16),
        run in 1..300usize,
    ) {
        let wanted = shares(&weights);
        let round = interleave(&wanted, resolution(&wanted));
        prop_assert!(worst_error(&round, &wanted) <= 0.001);
        for &(id, _) in &wanted {
            let so_far = round.iter().cycle().take(round.len() + run).scan(0, |count, &next| {
                *count += usize::from(next == id);
                Some(*count)
            });
            let so_far: Vec<_> = so_far.collect();
            let due = share_in(&round, id) * run as f64;
            prop_assert!(so_far.iter().zip(&so_far[run..]).all(|(from, to)| ((to - from) as f64 - due).abs() < 2.0));
        }
    }
}

#[test]
fn simple_ratios_are_exact_in_short_tables() {
    for (weights, length) in
        [(&[100.0, 400.0, 800.0][..], 13), (&[1.0, 400.0], 401), (&[3.0; 4], 4)]
    {
        let table = change(&[], &[], &shares(weights));
        assert_eq!(table.len(), length);
        assert!(worst_error(&table, &shares(weights)) < 1e-12);
    }
}

#[test]
fn fifteen_tiny_paths_keep_a_bucket_and_cost_the_large_one_under_a_tenth_of_a_point() {
    let wanted = shares(&[[1e9].as_slice(), &[1.0; 15]].concat());
    let table = change(&[], &[], &wanted);
    assert!(wanted.iter().all(|&(id, _)| share_in(&table, id) > 0.0));
    assert!(worst_error(&table, &wanted) < 0.001);
}

#[test]
fn paths_that_arrive_one_by_one_up_to_256_end_within_three_percent_of_each_other() {
    let (mut table, mut before) = (Vec::new(), Vec::new());
    for count in 1..=256 {
        let wanted = shares(&vec![1.0; count]);
        table = change(&table, &before, &wanted);
        before = wanted;
    }
    assert!(worst_error(&table, &before) * 256.0 < 0.03, "{}", worst_error(&table, &before));
}

#[test]
fn a_table_that_may_not_grow_is_still_rid_of_a_dead_path() {
    let before = shares(&[1.0, 1.0]);
    let table = assign(&change(&[], &[], &before), &before, &shares(&[0.0, 1.0, 1.0, 1.0]), 2);
    assert_eq!((table.len(), share_in(&table, NextHopId(0))), (2, 0.0));
}

#[test]
fn movement_is_measured_across_tables_of_different_lengths() {
    let [a, b] = [NextHopId(0), NextHopId(1)];
    assert_eq!(moved(&[a, b], &[a, a, b, b]), 0.0);
    assert_eq!(moved(&[a, b], &[a, b, b]), 1.0 / 6.0);
}
