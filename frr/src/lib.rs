//! Translates FRR's configuration into Weir's.
//!
//! This library exists for Weir. It is not a stable API.
//!
//! The file is first sorted into the blocks that vtysh would put its lines in. Each other module then
//! reads the lines of one topic, and *takes* each that it understands or *notes* why it cannot. What nobody
//! has taken is noted at the end, so no line is lost in silence. Where a filter cannot be translated, what
//! is written in its place lets less through, and never more.

#![forbid(unsafe_code)]

mod dialect;
mod document;
mod evpn;
mod host;
mod interfaces;
mod kernel;
mod origination;
mod output;
mod peers;
mod policy;
mod router;
mod statics;

use dialect::Dialect;
use document::Document;
pub use document::Note;
pub use host::{Host, Link, LinkKind};
use interfaces::Interfaces;
use output::Output;
use policy::Policies;
use router::Router;
use weir_routing::config::Config;

/// What has come of a configuration of FRR's.
#[derive(Debug)]
pub struct Translation {
    /// Weir's configuration, which holds any passwords in clear.
    pub text: String,
    /// What has not been translated as it stands, by line.
    pub notes: Vec<Note>,
}

/// Translates a `frr.conf`, or the output of `show running-config`, for the host that FRR runs on.
pub fn translate(text: &str, host: &Host) -> Result<Translation, String> {
    // Bytes that were not UTF-8 do no harm in a description.
    let is_spoiled =
        |line: &str| line.contains(char::REPLACEMENT_CHARACTER) && line.contains(" password ");
    if let Some(at) = text.lines().position(is_spoiled) {
        return Err(format!(
            "line {}: the password is not UTF-8, which Weir's file must be; remove the line, and use `password-file`",
            at + 1
        ));
    }
    let text = text.replace(char::REPLACEMENT_CHARACTER, "?");
    let (document, mut output) = (Document::new(&text), Output::default());
    let dialect = Dialect::new(&document);
    let mut interfaces = Interfaces::new(&document, host);
    let router = Router::new(&document, dialect, &interfaces, &mut output)?;
    let mut policies = Policies::new(&document, dialect);
    let neighbors = peers::translate(&document, &router, &interfaces, &mut policies, &mut output);
    origination::translate(&document, &router, &mut policies, &mut output);
    kernel::translate(&document, &router, host, &mut policies, &mut output);
    evpn::translate(&document, &router, &mut interfaces, &mut policies, &mut output);
    let has_internal = neighbors.iter().any(|it| router.is_internal(it));
    // Only these neighbours' next hops resolve over BGP's routes.
    if neighbors.iter().any(|it| !it.connected_check) {
        output.set(&["multipath", "med-as-igp-cost"], true);
    }
    statics::translate(&document, has_internal, &mut interfaces, &mut output);
    interfaces.translate(&document, &neighbors, &mut output);
    policies.finish(&mut output);

    let notes = document.into_notes();
    let text = output.into_text(notes.iter().filter(|note| note.line.is_some()).count());
    match text.parse::<Config>() {
        Ok(_) => Ok(Translation { text, notes }),
        Err(error) => {
            Err(format!("Weir cannot run what this configuration asks for: {}", error.cause))
        }
    }
}
