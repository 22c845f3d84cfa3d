//! The JSON Schema of what the commands print.

use anyhow::Result;
use schemars::JsonSchema;
use schemars::generate::SchemaSettings;

use super::show::pretty;
use crate::api::report::{self, evpn as tenants};
use crate::cli::doctor::Finding;

/// What each command prints with `--json`. Rates are bits a second, and shares are fractions of
/// one. A later release may add fields.
#[derive(JsonSchema)]
#[schemars(title = "Weir", rename_all = "kebab-case")]
#[expect(dead_code, reason = "only its schema is used")]
struct Outputs {
    /// `weir show neighbors`
    neighbors: Vec<report::Neighbor>,
    /// `weir show routes`
    routes: Vec<report::Route>,
    /// `weir show received`
    received: Vec<report::Route>,
    /// `weir show advertised`
    advertised: Vec<report::Advertised>,
    /// `weir show groups`
    groups: Vec<report::Group>,
    /// `weir show counters`
    counters: report::Counters,
    /// `weir show segments`
    segments: Vec<tenants::Segment>,
    /// `weir show macs`
    macs: Vec<tenants::Station>,
    /// `weir show tenant-routes`
    tenant_routes: Vec<tenants::TenantRoute>,
    /// `weir show evpn-routes`
    evpn_routes: Vec<tenants::Route>,
    /// `weir explain`
    explain: report::Explanation,
    /// `weir explain` for a tenant's address, a MAC address or a segment
    explain_tenant: tenants::Explanation,
    /// `weir doctor`
    doctor: Vec<Finding>,
}

pub fn schema() -> Result<String> {
    let mut schema = SchemaSettings::draft2020_12()
        .for_serialize()
        .into_generator()
        .into_root_schema_for::<Outputs>();
    // An output is checked alone, under its own name.
    schema.remove("required");
    pretty(&schema)
}
