//! All that selection and weights take from the configuration.

use crate::config::{Ametric, Config, MissingBandwidth, Multipath, ZeroBandwidth};

/// The rules of the decision process. When they change, every destination is decided again.
#[derive(Clone, Debug, PartialEq)]
pub struct Rules {
    pub(super) multipath: Multipath,
    pub(crate) ametric: Option<Ametric>,
    /// The sub-type of the path bandwidth community, if FARE is on.
    pub(crate) fare: Option<u8>,
    pub(super) zero: ZeroBandwidth,
    pub(super) missing: MissingBandwidth,
}

impl From<&Config> for Rules {
    fn from(config: &Config) -> Self {
        Self {
            multipath: config.multipath.clone(),
            ametric: config.ametric.clone(),
            fare: config.fare.map(|fare| fare.sub_type),
            zero: config.bandwidth.zero,
            missing: config.bandwidth.missing,
        }
    }
}
