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
    /// The output of `weir status`.
    status: report::Status,
    /// The output of `weir show fib`.
    fib: Vec<report::FibRoute>,
    /// The output of `weir show neighbors`.
    neighbors: Vec<report::Neighbor>,
    /// The output of `weir show routes`.
    routes: Vec<report::Route>,
    /// The output of `weir show received`.
    received: Vec<report::Route>,
    /// The output of `weir show advertised`.
    advertised: Vec<report::Advertised>,
    /// The output of `weir show groups`.
    groups: Vec<report::Group>,
    /// The output of `weir show counters`.
    counters: report::Counters,
    /// The output of `weir show segments`.
    segments: Vec<tenants::Segment>,
    /// The output of `weir show macs`.
    macs: Vec<tenants::MacEntry>,
    /// The output of `weir show tenant-routes`.
    tenant_routes: Vec<tenants::TenantRoute>,
    /// The output of `weir show evpn-routes`.
    evpn_routes: Vec<tenants::Route>,
    /// The output of `weir explain`.
    explain: report::Explanation,
    /// The output of `weir explain` for a tenant's address, a MAC address or a segment.
    explain_tenant: tenants::Explanation,
    /// The output of `weir doctor`.
    doctor: Vec<Finding>,
}

pub fn schema() -> Result<String> {
    let generator = SchemaSettings::draft2020_12().for_serialize().into_generator();
    let mut schema = generator.into_root_schema_for::<Outputs>();
    // An output is checked alone, under its own name.
    schema.remove("required");
    pretty(&schema)
}
