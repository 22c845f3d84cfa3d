//! Electing a segment's designated forwarder: RFC 7432 section 8.5, RFC 8584, RFC 9785, and
//! section 6 of draft-ietf-bess-evpn-unequal-lb-22.

use std::cmp::Reverse;
use std::net::IpAddr;

use weir_bgp::{DfElection, Esi};
use weir_common::affinity::{Digest, MAX_TICKETS, Ticket, subject};
use weir_routing::config::DfAlgorithm;
use weir_routing::decision::weights::evpn::{Claim, PeBasis, agree, lowest_terms};

/// The numbers that IANA has assigned.
const NUMBERS: [(DfAlgorithm, u8); 4] = [
    (DfAlgorithm::Modulo, 0),
    (DfAlgorithm::Hrw, 1),
    (DfAlgorithm::Preference, 2),
    (DfAlgorithm::LowestPreference, 3),
];

/// An algorithm's number on the wire.
pub fn number_of(algorithm: DfAlgorithm, per_flow: u8) -> u8 {
    NUMBERS.iter().find(|(known, _)| *known == algorithm).map_or(per_flow, |(_, number)| *number)
}

/// A preference as a number of which the highest wins. The function is its own inverse.
pub fn merit(algorithm: DfAlgorithm, preference: u16) -> u16 {
    if algorithm == DfAlgorithm::LowestPreference { !preference } else { preference }
}

/// A PE, as its Ethernet segment route has it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Candidate {
    pub address: IpAddr,
    /// The DF election settings that the PE advertises.
    pub settings: DfElection,
    pub claim: Claim,
}

impl Candidate {
    pub fn dont_preempt(&self) -> bool {
        self.settings.capabilities & DfElection::DONT_PREEMPT != 0
    }
}

/// The candidates of one segment, and the rules that they come to.
#[derive(Clone, Debug, PartialEq)]
pub struct Election {
    esi: Esi,
    /// The candidates in the order of their addresses, each with its weight.
    pub candidates: Vec<(Candidate, u64)>,
    pub algorithm: DfAlgorithm,
    /// Whether the PEs ask for different rules, so that the default applies.
    pub is_disputed: bool,
    /// Whether all PEs ask that each stands only where it has the attachment circuit.
    pub is_ac_influenced: bool,
    /// What became of the weights, if all PEs ask for the election to follow them.
    pub basis: Option<PeBasis>,
}

impl Election {
    /// Holds an election. `per_flow` is the number of the algorithm that has none assigned.
    pub fn new(esi: Esi, mut candidates: Vec<Candidate>, per_flow: u8) -> Self {
        candidates.sort_by_key(|candidate| candidate.address);
        candidates.dedup_by_key(|candidate| candidate.address);
        let rules = |Candidate { settings, .. }: &Candidate| {
            (settings.algorithm, settings.capabilities & !DfElection::DONT_PREEMPT)
        };
        let (number, capabilities) = candidates.first().map(rules).unwrap_or_default();
        let mut all = NUMBERS.into_iter().chain([(DfAlgorithm::HrwPerFlow, per_flow)]);
        let named = all.find(|(_, known)| *known == number).map(|(algorithm, _)| algorithm);
        let agreed =
            named.filter(|_| candidates.iter().all(|other| rules(other) == (number, capabilities)));
        let algorithm = agreed.unwrap_or_default();

        let is_weighted = agreed.is_some() && capabilities & DfElection::BANDWIDTH != 0;
        let claims: Vec<_> = candidates.iter().map(|candidate| candidate.claim).collect();
        let weights = is_weighted.then(|| scale(algorithm, agree(&claims, None)?));
        let basis =
            weights.as_ref().map(|weights| *weights.as_ref().err().unwrap_or(&PeBasis::Weighted));
        let weights = weights.and_then(Result::ok).unwrap_or_else(|| vec![1; candidates.len()]);
        Self {
            esi,
            candidates: candidates.into_iter().zip(weights).collect(),
            algorithm,
            is_disputed: agreed.is_none(),
            is_ac_influenced: agreed.is_some() && capabilities & DfElection::AC_INFLUENCED != 0,
            basis,
        }
    }

    /// Every PE's tickets, by address. Those of `own` are marked.
    pub fn tickets(&self, own: IpAddr) -> impl Iterator<Item = (IpAddr, Ticket)> {
        self.candidates.iter().flat_map(move |&(Candidate { address, .. }, increments)| {
            // Only the low 31 bits bear on the outcome.
            let bits = match address {
                IpAddr::V4(address) => address.to_bits(),
                IpAddr::V6(address) => address.to_bits() as u32,
            };
            (1..=increments as u32)
                .map(move |increment| (address, Ticket::new(bits, increment, address == own)))
        })
    }

    /// The designated forwarder for an Ethernet tag.
    pub fn winner(&self, tag: u32) -> Option<IpAddr> {
        match self.algorithm {
            DfAlgorithm::Modulo => {
                let mut ordinal = u64::from(tag)
                    .checked_rem(self.candidates.iter().map(|(_, weight)| weight).sum())?;
                let is_it = |(_, weight): &&(_, u64)| {
                    ordinal.checked_sub(*weight).map(|rest| ordinal = rest).is_none()
                };
                self.candidates.iter().find(is_it).map(|(candidate, _)| candidate.address)
            }
            DfAlgorithm::Preference | DfAlgorithm::LowestPreference => {
                let rank = |(pe, weight): &&(Candidate, u64)| {
                    (
                        merit(self.algorithm, pe.settings.preference),
                        pe.dont_preempt(),
                        *weight,
                        Reverse(pe.address),
                    )
                };
                self.candidates.iter().max_by_key(rank).map(|(candidate, _)| candidate.address)
            }
            DfAlgorithm::Hrw | DfAlgorithm::HrwPerFlow => {
                let digest = Digest::EMPTY.finish(subject(tag, self.esi.0));
                self.tickets(std::net::Ipv4Addr::UNSPECIFIED.into())
                    .max_by_key(|&(address, ticket)| (ticket.affinity(digest), Reverse(address)))
                    .map(|(address, _)| address)
            }
        }
    }
}

/// Turns bandwidths into numbers of ordinals, or of increments.
fn scale(algorithm: DfAlgorithm, weights: Vec<u64>) -> Result<Vec<u64>, PeBasis> {
    if algorithm == DfAlgorithm::Modulo || algorithm.has_preference() {
        return Ok(lowest_terms(weights));
    }
    let least = weights.iter().copied().min().unwrap_or(1);
    let increments: Vec<_> = weights.iter().map(|weight| weight / least).collect();
    let fits = increments.iter().sum::<u64>() <= MAX_TICKETS.into();
    if fits { Ok(increments) } else { Err(PeBasis::Skewed) }
}

#[cfg(test)]
mod tests {
    use weir_bgp::{EvpnWeight, Units};

    use super::*;

    const ESI: Esi = Esi([0x00, 0x11, 0x22, 0x33, 0x44, 0x55, 0x66, 0x77, 0x88, 0x99]);
    const BW: u16 = DfElection::BANDWIDTH;
    const DP: u16 = DfElection::DONT_PREEMPT;

    /// PEs 10.0.0.1 and up, each with its algorithm, capabilities, preference and Mbit/s.
    fn election(pes: &[(u8, u16, u16, u64)]) -> Election {
        let candidates =
            (1..).zip(pes).map(|(number, &(algorithm, capabilities, preference, value))| {
                Candidate {
                    address: [10, 0, 0, number].into(),
                    settings: DfElection { algorithm, capabilities, preference },
                    claim: Ok(EvpnWeight { units: Units::Megabits, value }),
                }
            });
        Election::new(ESI, candidates.collect::<Vec<_>>().into_iter().rev().collect(), 4)
    }

    fn by_weights(algorithm: u8, weights: &[u64]) -> Election {
        election(&weights.iter().map(|&weight| (algorithm, BW, 0, weight)).collect::<Vec<_>>())
    }

    fn winners(election: &Election, tags: std::ops::Range<u32>) -> Vec<u8> {
        let number = |tag| match election.winner(tag) {
            Some(IpAddr::V4(address)) => address.octets()[3],
            other => panic!("{other:?}"),
        };
        tags.map(number).collect()
    }

    fn increments(election: &Election) -> Vec<u64> {
        election.candidates.iter().map(|(_, weight)| *weight).collect()
    }

    #[test]
    fn modulo_follows_the_drafts_candidate_list() {
        assert_eq!(winners(&by_weights(0, &[2000, 1000, 1000]), 0..8), [1, 1, 2, 3, 1, 1, 2, 3]);
        assert_eq!(winners(&election(&[(0, 0, 0, 2000), (0, 0, 0, 1000)]), 0..4), [1, 2, 1, 2]);
    }

    #[test]
    fn increments_are_the_drafts_and_round_down() {
        assert_eq!(increments(&by_weights(1, &[10, 10, 20])), [1, 1, 2]);
        assert_eq!(increments(&by_weights(4, &[10, 10, 10])), [1, 1, 1]);
        assert_eq!(increments(&by_weights(1, &[10, 29])), [1, 2]);
        let skewed = by_weights(1, &[1, EvpnWeight::MAX]);
        assert_eq!((increments(&skewed), skewed.basis), (vec![1, 1], Some(PeBasis::Skewed)));
    }

    #[test]
    fn affinities_match_the_vectors() {
        let digest = Digest::EMPTY.finish(subject(100, ESI.0));
        let election = by_weights(1, &[2, 1]);
        let tickets = election.tickets([10, 0, 0, 1].into()).take(2);
        assert_eq!(digest, 0x7995_f7c3);
        let affinities: Vec<_> = tickets.map(|(_, ticket)| ticket.affinity(digest)).collect();
        assert_eq!(affinities, [0x728c_763a, 0x2d89_9ac9]);
    }

    #[test]
    fn preference_then_dont_preempt_then_bandwidth_then_address() {
        for (first, second, winner) in [
            ((500, 0, 1000), (500, DP, 2000), 2),
            ((500, 0, 1000), (500, 0, 2000), 2),
            ((500, DP, 1000), (500, 0, 2000), 1),
            ((500, DP, 2000), (501, 0, 1000), 2),
            ((500, 0, 1000), (500, 0, 1000), 1),
        ] {
            let pes =
                [first, second].map(|(preference, flag, rate)| (2, BW | flag, preference, rate));
            assert_eq!(winners(&election(&pes), 7..8), [winner], "{pes:?}");
        }
        assert_eq!(winners(&election(&[(2, 0, 500, 1000), (2, 0, 500, 2000)]), 7..8), [1]);
    }

    #[test]
    fn the_lowest_preference_has_the_same_tie_breaks() {
        for (first, second, winner) in
            [((500, DP), (499, 0), 2), ((500, 0), (500, DP), 2), ((0, 0), (0, 0), 1)]
        {
            let pes = [first, second].map(|(preference, flag)| (3, flag, preference, 1));
            assert_eq!(winners(&election(&pes), 7..8), [winner], "{pes:?}");
        }
        assert!(election(&[(2, 0, 1, 1), (3, 0, 1, 1)]).is_disputed);
    }

    #[test]
    fn any_disagreement_brings_the_unweighted_default() {
        for other in [(0, BW, 0, 1), (1, 0, 0, 1), (1, BW | 0x4000, 0, 1), (9, BW, 0, 1)] {
            let election = election(&[(1, BW, 0, 3), other]);
            assert_eq!((election.is_disputed, winners(&election, 0..4)), (true, vec![1, 2, 1, 2]));
        }
    }
}
