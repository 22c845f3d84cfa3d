//! What `weir explain` says about a path's label, legs, characteristics and record.

use weir_bgp::Nhc;
use weir_bgp::text::join;
use weir_routing::route::LegState;

use super::render::percent;
use crate::api::report::{Leg, Path};

/// A paragraph, or nothing for a path that has none of those.
pub fn of(path: &Path) -> String {
    let mut lines: Vec<_> =
        path.label.iter().map(|label| format!("label {}", label.get())).collect();
    lines.extend(path.legs.iter().map(leg));
    lines.extend(path.mnh_problem.iter().map(|problem| format!("MultiNexthop: {problem}")));
    lines.extend(path.nhc.iter().flat_map(characteristics));
    if !path.path_record.is_empty() {
        lines.push(format!("next hops from the origin: {}", join(&path.path_record, ", ")));
    }
    if lines.is_empty() {
        String::new()
    } else {
        format!("\nFrom {}:\n  {}\n", path.neighbor, lines.join("\n  "))
    }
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
    format!(
        "{} leg, {state}{}: {}{} ({})",
        if leg.repair { "repair" } else { "primary" },
        if *state <= LegState::Standby {
            format!(" at {}", percent(*share))
        } else {
            String::new()
        },
        leg.action,
        leg.endpoint.map(|address| format!(" to {address}")).unwrap_or_default(),
        join(arguments.into_iter().flatten().chain(metrics), ", "),
    )
}

fn characteristics(nhc: &Nhc) -> Vec<String> {
    let mut lines: Vec<_> =
        nhc.entropy_labels.then(|| "takes entropy labels".into()).into_iter().collect();
    lines.extend(
        nhc.next_next_hops
            .iter()
            .map(|nnhn| format!("next-next hops of {}: {}", nnhn.sender, join(&nnhn.nodes, ", "))),
    );
    lines.extend(nhc.metrics.iter().map(|metric| {
        let notes =
            [(metric.normalized, ", normalised"), (metric.discontinuous, ", discontinuous")];
        let notes = notes.into_iter().filter_map(|(is_set, note)| is_set.then_some(note));
        format!("accumulated metric {} of type {}{}", metric.value, metric.kind, join(notes, ""))
    }));
    lines.extend(nhc.others.iter().map(|(code, _)| format!("unknown characteristic {code}")));
    lines
}
