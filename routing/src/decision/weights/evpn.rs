//! The weights of a set of PEs (draft-ietf-bess-evpn-unequal-lb-22 sections 4.1, 5.2 and 8).

use weir_bgp::{Attributes, EvpnWeight, Units, keywords};

use crate::net::FINEST;

keywords! {
    /// Why PEs have the weights that they have.
    #[derive(Default)]
    pub enum PeBasis {
        /// They are what the PEs advertise.
        Weighted = "weighted",
        /// No PE advertises a weight.
        #[default]
        NoWeights = "no-weights",
        /// Some PE does not, or uses unknown units.
        Missing = "missing-weight",
        /// Some route has several.
        Repeated = "repeated-weight",
        /// They are in different units, or in the wrong ones.
        MixedUnits = "mixed-units",
        /// Some PE has zero.
        Zero = "zero-weight",
        /// They are too far apart to be programmed.
        Skewed = "too-skewed",
    }
}

impl PeBasis {
    /// What is wrong with the weights, if they are ignored.
    pub fn fault(self) -> Option<&'static str> {
        Some(match self {
            Self::Weighted | Self::NoWeights => return None,
            Self::Missing => "a PE has no valid EVPN link bandwidth",
            Self::Repeated => "a route has more than one EVPN link bandwidth",
            Self::MixedUnits => "the EVPN link bandwidths are in different or wrong units",
            Self::Zero => "an EVPN link bandwidth is zero",
            Self::Skewed => "the EVPN link bandwidths are too far apart to be programmed",
        })
    }
}

/// What one route says of its PE's weight.
pub type Claim = Result<EvpnWeight, PeBasis>;

/// The weight that a route's attributes give its PE.
pub fn claim(attributes: &Attributes) -> Claim {
    let mut all = attributes.evpn_weights();
    match (all.next(), all.next()) {
        (None, _) => Err(PeBasis::NoWeights),
        (Some(weight), None) => weight.ok_or(PeBasis::Missing),
        _ => Err(PeBasis::Repeated),
    }
}

/// The weights, if every PE has a sound one and all are in the same units, or in `required`.
pub fn agree(claims: &[Claim], required: Option<Units>) -> Result<Vec<u64>, PeBasis> {
    if claims.iter().all(|claim| *claim == Err(PeBasis::NoWeights)) {
        return Err(PeBasis::NoWeights);
    }
    let weights = claims.iter().map(|claim| {
        claim.map_err(|fault| if fault == PeBasis::NoWeights { PeBasis::Missing } else { fault })
    });
    let weights: Vec<_> = weights.collect::<Result<_, _>>()?;
    if weights.iter().any(|weight| weight.units != required.unwrap_or(weights[0].units)) {
        Err(PeBasis::MixedUnits)
    } else if weights.iter().any(|weight| weight.value == 0) {
        Err(PeBasis::Zero)
    } else {
        Ok(weights.iter().map(|weight| weight.value).collect())
    }
}

/// The weights that `count` PEs are programmed with, in their lowest terms.
pub fn settle(agreed: Result<Vec<u64>, PeBasis>, count: usize) -> (Vec<u64>, PeBasis) {
    let fits = |weights: &[u64]| {
        weights.iter().min().is_none_or(|least| least * FINEST as u64 >= weights.iter().sum())
    };
    match agreed {
        Ok(weights) if fits(&weights) => (lowest_terms(weights), PeBasis::Weighted),
        Ok(_) => (vec![1; count], PeBasis::Skewed),
        Err(basis) => (vec![1; count], basis),
    }
}

/// Divides positive numbers by their highest common factor.
pub fn lowest_terms(mut weights: Vec<u64>) -> Vec<u64> {
    fn factor(a: u64, b: u64) -> u64 {
        if b == 0 { a } else { factor(b, a % b) }
    }
    let common = weights.iter().copied().fold(0, factor);
    weights.iter_mut().for_each(|weight| *weight /= common);
    weights
}
