//! The agent's log, on standard error.

use std::io::{self, IsTerminal};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::debug_fn;
use tracing_subscriber::prelude::*;

use super::arguments::LogFormat;

pub fn start(level: LevelFilter, format: LogFormat, packets: bool) {
    let forwarder = if packets { LevelFilter::DEBUG } else { LevelFilter::OFF };
    let targets = Targets::new().with_target("weir", level).with_target("forwarder", forwarder);
    let layer = tracing_subscriber::fmt::layer().log_internal_errors(false).with_writer(io::stderr);
    // A message already names what the other fields hold.
    let fields = debug_fn(|out, field, value| match field.name() {
        "message" => write!(out, "{value:?}"),
        "suppressed" => write!(out, " ({value:?} like it were not logged)"),
        _ => Ok(()),
    });
    let is_ansi = io::stderr().is_terminal();
    let layer = match format {
        LogFormat::Text => layer.with_target(false).with_ansi(is_ansi).fmt_fields(fields).boxed(),
        LogFormat::Json => {
            layer.json().flatten_event(true).with_current_span(false).with_span_list(false).boxed()
        }
    };
    tracing_subscriber::registry().with(layer).with(targets).init();
}
