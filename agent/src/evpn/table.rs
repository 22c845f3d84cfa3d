//! The EVPN paths that routing has chosen.

use std::collections::BTreeMap;

use weir_bgp::EvpnKey;
use weir_routing::rib::EvpnPath;

/// The chosen paths of each route.
pub type EvpnTable = BTreeMap<EvpnKey, Vec<EvpnPath>>;
