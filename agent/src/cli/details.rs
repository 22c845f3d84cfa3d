//! What `weir explain` says about a path's label, legs, characteristics and record.

use weir_bgp::Nhc;
use weir_bgp::text::join;
use weir_routing::route::LegState;

use super::table::{notes, percent};
use crate::api::report::{Leg, Path};

/// A paragraph on those details, or nothing for a path that has none.
pub fn of(path: &Path) -> String {
    let mut lines = Vec::from_iter(path.label.map(|label| format!("label {}", label.get())));
    lines.extend(path.legs.iter().map(leg));
    lines.extend(path.mnh_problem.iter().map(|problem| format!("MultiNexthop: {problem}")));
    lines.extend(path.nhc.iter().flat_map(characteristics));
    if !path.path_record.is_empty() {
        lines.push(format!("next hops from the origin: {}", join(&path.path_record, ", ")));
    }
    let body: String = lines.iter().map(|line| format!("  {line}\n")).collect();
    if body.is_empty() { body } else { format!("\nFrom {}:\n{body}", path.neighbor) }
}

fn leg(Leg { state, share, instruction: leg }: &Leg) -> String {
    let labels = || format!("labels {}", join(leg.labels.iter().map(|label| label.get()), "/"));
    let arguments = [
        Some(format!("preference {}", leg.preference)),
        leg.factor.map(|factor| format!("factor {factor}")),
        leg.bandwidth.map(|rate| format!("bandwidth {rate}")),
        leg.proximity.map(|proximity| proximity.to_string()),
        leg.color.map(|color| format!("colour {color}")),
        leg.sr_index.map(|index| format!("SR index {index}")),
        (!leg.labels.is_empty()).then(labels),
        leg.entropy_label.then(|| "entropy label".into()),
        leg.sid.map(|sid| format!("SID {sid}")),
        leg.dscp.map(|dscp| format!("DSCP {}", dscp.0)),
    ];
    let metrics = leg.metrics.iter().map(|metric| {
        let reach = if metric.from_egress { " to the egress" } else { "" };
        format!("metric {} of type {}{reach}", metric.value, metric.kind)
    });
    let role = if leg.repair { "repair" } else { "primary" };
    let share = notes([(*state <= LegState::Standby, &format!(" at {}", percent(*share)))]);
    let endpoint = leg.endpoint.map(|address| format!(" to {address}")).unwrap_or_default();
    let arguments = join(arguments.into_iter().flatten().chain(metrics), ", ");
    format!("{role} leg, {state}{share}: {}{endpoint} ({arguments})", leg.action)
}

fn characteristics(nhc: &Nhc) -> Vec<String> {
    let mut lines = Vec::from_iter(nhc.entropy_labels.then(|| "takes entropy labels".into()));
    if let Some(nnhn) = &nhc.next_next_hops {
        lines.push(format!("next-next hops of {}: {}", nnhn.sender, join(&nnhn.nodes, ", ")));
    }
    for it in &nhc.metrics {
        let notes = notes([(it.normalized, ", normalised"), (it.discontinuous, ", discontinuous")]);
        lines.push(format!("accumulated metric {} of type {}{notes}", it.value, it.kind));
    }
    lines.extend(nhc.others.iter().map(|(code, _)| format!("unknown characteristic {code}")));
    lines
}
